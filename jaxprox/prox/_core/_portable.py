"""What lets an operator give the same answer on any device and on any mesh."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jaxprox._hardware import full_precision
from jaxprox._sharding import on_any_mesh

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def portable(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Runs `function(owner, x, ...)` with exact products, a user's included, and `on_any_mesh`.

    Within `jax.jit` it costs nothing once it is traced.
    """

    @functools.wraps(function)
    def precise(*args: Any, **options: Any) -> Any:
        with full_precision():
            return function(*args, **options)

    return on_any_mesh(precise)
