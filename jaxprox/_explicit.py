"""Runs a whole solver with a mesh's explicit axes made automatic, and the user's functions as they need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, reshard, use_abstract_mesh

from jaxprox._pytree import PyTree
from jaxprox._sharding import mesh_of

Adapt = Callable[[Callable[..., Any]], Callable[..., Any]]


def with_automatic_axes(function: Callable[[PyTree, Adapt], PyTree], arrays: PyTree) -> PyTree:
    """`function(arrays, adapt)` within a trace, where `adapt` is for the functions that a user wrote.

    On explicit axes, a result is sharded like the last of `arrays` that has its shape, or else replicated.
    """
    mesh = mesh_of(arrays, AxisType.Explicit) or jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return function(arrays, lambda own: own)
    free = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    specs = {leaf.shape: jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(arrays)}

    def loose(tree: PyTree) -> PyTree:
        def move(leaf: Any) -> Any:
            return reshard(leaf, NamedSharding(free, PartitionSpec())) if mesh_of(leaf, *AxisType) else leaf

        return jax.tree.map(move, tree)

    def fixed(tree: PyTree, spec_of: Callable[[tuple[int, ...]], PartitionSpec]) -> PyTree:
        def move(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array)
            return reshard(leaf, NamedSharding(mesh, spec_of(leaf.shape))) if is_array else leaf

        return jax.tree.map(move, tree)

    def spec_of(shape: tuple[int, ...]) -> PartitionSpec:
        return specs.get(shape, PartitionSpec())

    def spec_of_batch(shape: tuple[int, ...]) -> PartitionSpec:
        if shape in specs or not shape or shape[0] % mesh.size:
            return spec_of(shape)
        taller = [other for other in specs if other and other[1:] == shape[1:] and other[0] > shape[0]]
        return spec_of(max(taller, default=shape))

    def adapted(own: Callable[..., Any], *args: Any, **options: Any) -> Any:
        try:
            return own(*args, **options)
        except ValueError as error:
            if "AxisType" not in str(error) and "Explicit" not in str(error):
                raise
        # It names an explicit axis, or closes over an array on one, as is any made under `set_mesh`.
        with use_abstract_mesh(mesh):
            args, options = fixed((args, options), spec_of_batch)
            result = own(*args, **options)
        return loose(result)

    try:
        with use_abstract_mesh(free):
            result = function(loose(arrays), lambda own: functools.partial(adapted, own))
    except Exception as refusal:
        # Such code may also be where `adapt` does not reach, as in a subclass. Plain steps can still run it.
        try:
            return function(arrays, lambda own: own)
        except Exception as error:
            raise refusal from error
    return fixed(result, spec_of)
