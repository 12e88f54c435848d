"""Runs a whole solver with a mesh's explicit axes made automatic, and the user's functions as they need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec, explicit_axes

from jaxprox._pytree import PyTree
from jaxprox._sharding import either_way, mesh_of, on_automatic_axes

Adapt = Callable[[Callable[..., Any]], Callable[..., Any]]


def with_automatic_axes(function: Callable[[PyTree, Adapt], PyTree], arrays: PyTree) -> PyTree:
    """`function(arrays, adapt)` within a trace, where `adapt` is for the functions that a user wrote.

    On explicit axes, a result is sharded like the last of `arrays` that has its shape, or else replicated.
    """
    mesh = mesh_of(arrays, AxisType.Explicit) or jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return function(arrays, lambda own: own)
    specs = {leaf.shape: jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(arrays)}

    def spec_of(leaf: Any) -> PartitionSpec:
        return specs.get(leaf.shape, PartitionSpec())

    def spec_of_batch(leaf: jax.Array) -> PartitionSpec:
        if leaf.shape in specs or not leaf.ndim or len(leaf) % mesh.size:
            return spec_of(leaf)
        taller = [shape for shape in specs if shape[1:] == leaf.shape[1:] and shape > leaf.shape]
        return specs[max(taller)] if taller else PartitionSpec()

    def explicitly(own: Callable[..., Any], *args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, options))
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def call(traced: dict[int, jax.Array]) -> Any:
            args, options = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | traced).values())
            return own(*args, **options)

        placed = jax.tree.map(spec_of_batch, traced)
        return explicit_axes(call, axes=mesh.explicit_axes, in_sharding=(placed,))(traced)

    def adapt(own: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *a, **k: either_way(lambda: own(*a, **k), lambda: explicitly(own, *a, **k))

    def automatic() -> PyTree:
        placed = functools.partial(jax.tree.map, spec_of)
        return on_automatic_axes(mesh, lambda given: function(given, adapt), (arrays,), placed)(arrays)

    # A user's code may also be where `adapt` does not reach, as in a subclass. Plain steps can still run it.
    return either_way(automatic, lambda: function(arrays, lambda own: own))
