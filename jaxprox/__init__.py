"""Stochastic and incremental proximal methods for JAX, as optax transformations."""

from jaxprox import data, measures, problems, prox
from jaxprox.data._stream import Stream
from jaxprox.methods._base import eval_params
from jaxprox.methods._normal_map import norm_prr, norm_sgd, normal_map
from jaxprox.methods._prox_rr import prox_rr
from jaxprox.methods._prox_sgd import prox_sgd
from jaxprox.problems._problem import Problem
from jaxprox.solver._result import Result, Status
from jaxprox.solver._solve import solve

__version__ = "0.1.0"

__all__ = [
    "Problem",
    "Result",
    "Status",
    "Stream",
    "data",
    "eval_params",
    "measures",
    "norm_prr",
    "norm_sgd",
    "normal_map",
    "problems",
    "prox",
    "prox_rr",
    "prox_sgd",
    "solve",
]
