"""A class that pickles of version 0.1 name. `solve` starts such a run's state afresh from its point."""

from typing import Any, NamedTuple


class Stride(NamedTuple):
    curvature: Any
    bends: Any
    misses: Any
    origin: Any
    steps: Any
    previous: Any
    age: Any
