"""Pruning and quantisation of neural networks, as optax transformations on the normal map."""

from jaxprox.networks._prune import prune
from jaxprox.networks._quantize import integer_codes, quantize
from jaxprox.networks._summary import summary

__all__ = ["integer_codes", "prune", "quantize", "summary"]
