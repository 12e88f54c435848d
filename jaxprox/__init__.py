"""Stochastic and incremental proximal methods for JAX, as optax transformations."""

from jaxprox import prox
from jaxprox.methods._base import eval_params
from jaxprox.methods._normal_map import norm_prr, norm_sgd, normal_map
from jaxprox.methods._prox_rr import prox_rr
from jaxprox.methods._prox_sgd import prox_sgd

__version__ = "0.1.0"

__all__ = [
    "eval_params",
    "norm_prr",
    "norm_sgd",
    "normal_map",
    "prox",
    "prox_rr",
    "prox_sgd",
]
