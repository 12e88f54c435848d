"""Regularisers made from a user's own functions."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._checks import check_scalar, check_values
from jaxprox._pytree import PyTree, Scalar, static
from jaxprox.prox._operator import Operator, Set


def _check_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, got {function!r}.")


def _shaped_like(name: str, result: PyTree, x: PyTree) -> PyTree:
    got, wanted = (jax.tree.map(np.shape, tree) for tree in (result, x))
    if jax.tree.flatten(got) != jax.tree.flatten(wanted):
        raise ValueError(f"`{name}` must return a tree with the shapes of `x`, {wanted}; got {got}.")
    return result


class Custom(Operator):
    """A regulariser from your own value and prox.

    To trace or differentiate their numbers, bind them with `jax.tree_util.Partial`.

    Args:
        value_fn: `value_fn(x)` gives `phi(x)`.
        prox_fn: `prox_fn(x, step)` gives a minimiser of `step * phi(y) + 0.5 * ‖y - x‖²`.
        subgradient_fn: `subgradient_fn(x)` gives a subgradient. By default it is the gradient of `value_fn`,
            with 0 where that is NaN.
        modulus: The weak convexity: 0 if `phi` is convex, `inf` if no quadratic makes it so.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> phi = jp.prox.Custom(jnp.sum, lambda x, step: x - step)
        >>> print(phi.prox(jnp.array([3.0, -4.0]), 0.5))
        [ 2.5 -4.5]
    """

    value_fn: Callable[[PyTree], Scalar]
    prox_fn: Callable[[PyTree, Scalar], PyTree]
    subgradient_fn: Callable[[PyTree], PyTree] | None = dataclasses.field(default=None, kw_only=True)
    modulus: float = static(0.0, kw_only=True)
    _takes_complex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_function("value_fn", self.value_fn)
        _check_function("prox_fn", self.prox_fn)
        if self.subgradient_fn is not None:
            _check_function("subgradient_fn", self.subgradient_fn)
        check_values("modulus", self.modulus, lambda v: v >= 0, "at least 0")
        check_scalar("modulus", self.modulus)
        object.__setattr__(self, "modulus", float(self.modulus))

    def _value(self, x: PyTree) -> jax.Array:
        value = self.value_fn(x)
        check_scalar("value_fn(x)", value)
        return jnp.asarray(value)

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        return _shaped_like("prox_fn", self.prox_fn(x, step), x)

    def _subgradient(self, x: PyTree) -> PyTree:
        if self.subgradient_fn is not None:
            return _shaped_like("subgradient_fn", self.subgradient_fn(x), x)
        return jax.tree.map(lambda g: jnp.where(jnp.isnan(g), 0, g.conj()), jax.grad(self._value)(x))

    @property
    def weak_convexity(self) -> Scalar:
        return self.modulus

    @property
    def _is_finite(self) -> bool:
        return False


class Projection(Set):
    """A set from your own projection, such as one of `optax.projections`.

    A point is a member if the projection moves it by no more than rounding.

    Args:
        projection_fn: `projection_fn(x)` gives a nearest point of the set. To trace or differentiate its
            other arguments, bind them with `jax.tree_util.Partial`.
        convex: Whether the set is convex.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp, optax
        >>> region = jp.prox.Projection(optax.projections.projection_non_negative)
        >>> print(region.prox(jnp.array([3.0, -4.0]), 1.0))
        [3. 0.]
    """

    projection_fn: Callable[[PyTree], PyTree]
    convex: bool = static(True, kw_only=True)
    _takes_complex: ClassVar[bool] = True
    _roundings: ClassVar[int] = 256

    def __post_init__(self) -> None:
        _check_function("projection_fn", self.projection_fn)

    def _project(self, x: PyTree) -> PyTree:
        nearest = _shaped_like("projection_fn", self.projection_fn(x), x)
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.isnan(old), old, new.astype(old.dtype)), nearest, x
        )

    @property
    def weak_convexity(self) -> Scalar:
        return 0.0 if self.convex else np.inf
