"""Regularisers: penalties and sets, each with a value and a proximal operator."""

from jaxprox.prox._base import Regularizer
from jaxprox.prox._bounds import Box, NonNegative
from jaxprox.prox._calculus import Shifted
from jaxprox.prox._elementwise import L1, ElasticNet, SquaredL2, Zero
from jaxprox.prox._groups import GroupL2, GroupMCP, SparseGroup
from jaxprox.prox._matrices import LowRank, Nuclear, NuclearBall, Orthonormal, PSDCone, SingularValues
from jaxprox.prox._nonconvex import L0, MCP, SCAD, CappedL1, LHalf, LogSum, StudentT
from jaxprox.prox._norms import L2, L1Ball, L2Ball, LInf, LInfBall, Sphere
from jaxprox.prox._simplex import CappedSimplex, Simplex
from jaxprox.prox._trees import Masked, Separable

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "Box",
    "CappedL1",
    "CappedSimplex",
    "ElasticNet",
    "GroupL2",
    "GroupMCP",
    "L1Ball",
    "L2Ball",
    "LHalf",
    "LInf",
    "LInfBall",
    "LogSum",
    "LowRank",
    "Masked",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Orthonormal",
    "PSDCone",
    "Regularizer",
    "Separable",
    "Shifted",
    "Simplex",
    "SingularValues",
    "SparseGroup",
    "Sphere",
    "SquaredL2",
    "StudentT",
    "Zero",
]
