"""Regularisers: penalties and sets, each with a value and a proximal operator."""

from jaxprox.prox._base import Regularizer
from jaxprox.prox._bounds import Box, NonNegative
from jaxprox.prox._elementwise import L1, ElasticNet, SquaredL2, Zero
from jaxprox.prox._trees import Masked, Separable

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "Masked",
    "NonNegative",
    "Regularizer",
    "Separable",
    "SquaredL2",
    "Zero",
]
