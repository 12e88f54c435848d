"""`jax.jit` for arguments that contain functions, with a cache that lets go of them.

A static argument of `jax.jit` stays alive in its cache, with the executable, long after the caller has
dropped it. A loop that builds a new optax optimiser for each run would grow without end. Here each
combination of functions has its own jitted wrapper, which is dropped when any of them dies.
"""

import contextvars
import enum
import functools
import numbers
import os
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType

from jaxprox._explicit import Adapt, with_automatic_axes
from jaxprox._hardware import full_precision, platform_of, traced_for
from jaxprox._pytree import Function
from jaxprox._sharding import mesh_of

# A function that its own trace refers to never dies, so there is also a plain limit.
_MAX_ENTRIES = 64
_entries: OrderedDict[Any, tuple[Callable[..., Any], list[Any]]] = OrderedDict()
_rebuild: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("rebuild")


class Effort(enum.Flag):
    """`LESS` spares XLA's slowest code generator. `LEAST` does not optimise, which suits tiny arrays.

    `SHORT_SUMS` may be added to either. A sum is then one kernel and not a tree of several, and rounds more.
    """

    FULL = 0
    LESS = enum.auto()
    LEAST = enum.auto()
    SHORT_SUMS = enum.auto()


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number | jax.ShapeDtypeStruct)


def _hold(thing: Any, key: Any) -> Any:
    """A reference that keeps the `id` in `key` valid, by evicting the entry or by keeping `thing` alive."""
    try:
        return weakref.ref(thing, lambda _, entries=_entries: entries.pop(key, None))  # type: ignore[misc]
    except TypeError:
        return thing


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `function`. Arrays and numbers are traced; other leaves and all keywords are static.

    It is traced at full precision, for the platform that its arrays are on, and with any mesh's axes made
    automatic. The keyword `effort` is not passed on. It says how hard XLA tries, and must be `FULL` under
    another `jit`.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, Function))
        fixed = {i: leaf for i, leaf in enumerate(leaves) if not _is_array(leaf)}
        things = [
            t for f in fixed.values() for t in (f if isinstance(f, Function) else Function(f)).identity()
        ]
        home = platform_of(leaves), mesh_of(leaves, AxisType.Explicit) is not None
        key = (function, structure, tuple(fixed), tuple(map(id, things)), tuple(options.items()), home)
        entry = _entries.pop(key, None)
        if entry is None:
            entry = _jit(function, options, *home), [_hold(thing, key) for thing in things]
        _entries[key] = entry
        if len(_entries) > _MAX_ENTRIES:
            _entries.popitem(last=False)

        def rebuild(arrays: list[Any], adapt: Adapt) -> Any:
            own = {i: Function(adapt(f.function)) for i, f in fixed.items() if isinstance(f, Function)}
            return jax.tree.unflatten(structure, (dict(enumerate(arrays)) | fixed | own).values())

        token = _rebuild.set(rebuild)
        try:
            return entry[0]([None if i in fixed else leaf for i, leaf in enumerate(leaves)])
        finally:
            _rebuild.reset(token)

    return call


def result_shapes(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """What `compiled(function)` would return, as shapes. The arguments may hold shapes in place of arrays."""
    leaves, structure = jax.tree.flatten(args)
    wanted = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)}

    def call(arrays: dict[int, Any]) -> Any:
        filled = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | arrays).values())
        return compiled(function)(*filled, **options)

    return jax.eval_shape(call, wanted)


def _jit(
    function: Callable[..., Any], options: dict[str, Any], platform: str, explicit: bool
) -> Callable[..., Any]:
    options = dict(options)
    effort = options.pop("effort", Effort.FULL)

    def jaxprox_solve(arrays: list[Any]) -> Any:
        with full_precision(), traced_for(platform):
            return with_automatic_axes(lambda *given: function(*_rebuild.get()(*given), **options), arrays)

    flags = _compiler_options(effort) if platform == "cpu" else None
    # An array that the program does not read may be the only one that names the mesh's devices.
    return jax.jit(jaxprox_solve, keep_unused=explicit, compiler_options=flags)


def _compiler_options(effort: Effort) -> dict[str, Any] | None:
    if effort == Effort.FULL:
        return None
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if Effort.LEAST in effort else 1}
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        # Each part has a fixed cost, and XLA would make 32 for any number of cores.
        options["xla_cpu_parallel_codegen_split_count"] = min(2 * (os.cpu_count() or 1), 32)
        if Effort.SHORT_SUMS in effort:
            options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options
