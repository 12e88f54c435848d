"""Pruning and quantisation of neural networks, as optax transformations on the normal map."""

from jaxprox.networks._prune import prune
from jaxprox.networks._quantize import integer_codes, quantize
from jaxprox.networks._summary import summary
from jaxprox.networks._trace import layout

__all__ = ["integer_codes", "layout", "prune", "quantize", "summary"]
