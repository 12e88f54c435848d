"""Compiles a whole solver: at full precision, for its arrays' devices, and with a fitting effort."""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType

from jaxprox._compilation._programs import call_cached
from jaxprox._explicit import with_automatic_axes
from jaxprox._hardware import full_precision, platform_of, traced_for
from jaxprox._sharding import mesh_of


class Effort(enum.Flag):
    """`LESS` spares XLA's slowest code generator. `LEAST` does not optimise, which suits tiny arrays.

    `SHORT_SUMS` may be added to either. A sum is then one kernel and not a tree of several, and rounds more.
    """

    FULL = 0
    LESS = enum.auto()
    LEAST = enum.auto()
    SHORT_SUMS = enum.auto()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `function`. Arrays and numbers are traced; other leaves and all keywords are static.

    It is traced at full precision, for the platform that its arrays are on, and with any mesh's axes made
    automatic. The keyword `effort` is not passed on. It says how hard XLA tries, and must be `FULL` under
    another `jit`.
    """

    @functools.wraps(function)
    def call(*args: Any, effort: Effort = Effort.FULL, **options: Any) -> Any:
        return _call(function, args, options, effort, only_shapes=False)

    return call


def result_shapes(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """What `compiled(function)` would return, as shapes. The arguments may hold shapes in place of arrays."""
    return _call(function, args, options, Effort.FULL, only_shapes=True)


def _call(
    function: Callable[..., Any], args: Any, options: dict[str, Any], effort: Effort, only_shapes: bool
) -> Any:
    leaves = jax.tree.leaves(args)
    platform = platform_of(leaves)
    with traced_for(platform):
        return call_cached(
            _solver,
            args,
            options | {"function": function},
            only_shapes=only_shapes,
            # An array that the program does not read may be the only one that names the mesh's devices.
            keep_unused=mesh_of(leaves, AxisType.Explicit) is not None,
            compiler_options=tuple(_compiler_options(effort).items()) if platform == "cpu" else (),
        )


@full_precision()
def _solver(*args: Any, function: Callable[..., Any], **options: Any) -> Any:
    return with_automatic_axes(functools.partial(function, **options), args)


def _compiler_options(effort: Effort) -> dict[str, Any]:
    if effort == Effort.FULL:
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if Effort.LEAST in effort else 1}
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        # Each part has a fixed cost, and XLA would make 32 for any number of cores.
        options["xla_cpu_parallel_codegen_split_count"] = min(2 * (os.cpu_count() or 1), 32)
        if Effort.SHORT_SUMS in effort:
            options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options
