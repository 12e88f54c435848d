"""Helpers for looking into traced programs and for writing derivative rules."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.interpreters import ad

from jaxprox._checks import dtype_of
from jaxprox._pytree import PyTree


def bodies(equation: Any) -> Iterator[Any]:
    """The programs within an equation of a jaxpr."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if hasattr(item, "eqns"):
                yield getattr(item, "jaxpr", item)


def hoist(function: Callable[..., Any], *examples: PyTree) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with all the arrays that it closes over as a new first argument, and those arrays.

    `jax.closure_convert` would leave traced integers behind, and a derivative rule outlives their trace.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def call(constants: list[Any], *args: PyTree) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return call, list(closed.consts)


def partial_jvp(function: Callable[..., Any], inputs: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` with respect to just the leaves whose tangents are not symbolic zeros."""
    zero = ad.Zero | jax.custom_derivatives.SymbolicZero
    leaves, structure = jax.tree.flatten(inputs)
    changes = jax.tree.leaves(tangents, is_leaf=lambda tangent: isinstance(tangent, zero))
    moving = {
        i: change
        for i, change in enumerate(changes)
        if not isinstance(change, zero) and dtype_of(change) != jax.dtypes.float0
    }

    def restricted(values: dict[int, Any]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(restricted, ({i: leaves[i] for i in moving},), (moving,))
