"""Ready-made problems."""

from jaxprox.problems._linear import linear_model

__all__ = ["linear_model"]
