"""Reading data."""

from jaxprox.data._libsvm import load_libsvm

__all__ = ["load_libsvm"]
