"""Reading data, and placing it on devices."""

from jaxprox.data._libsvm import load_libsvm
from jaxprox.data._placement import shard_rows

__all__ = ["load_libsvm", "shard_rows"]
