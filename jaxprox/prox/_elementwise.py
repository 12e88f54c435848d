"""Convex penalties that act entry by entry."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxprox._checks import check_nonnegative
from jaxprox._numerics import safe_sqrt, squared_magnitude
from jaxprox._pytree import PyTree
from jaxprox.prox._base import Elementwise


def magnitude(x: jax.Array) -> jax.Array:
    """`|x|`, with a finite gradient at a complex 0."""
    return safe_sqrt(squared_magnitude(x)) if jnp.iscomplexobj(x) else jnp.abs(x)


def times(x: jax.Array, factor: jax.Array) -> jax.Array:
    """A real or complex array times a real one, without implicit promotion."""
    return x * factor.astype(x.dtype)


def direction(x: jax.Array) -> jax.Array:
    """`x / |x|`, and 0 at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.sign(x)
    size = magnitude(x)
    return times(x, 1 / jnp.where(size == 0, 1, size))


def with_magnitude(x: jax.Array, change: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Changes the magnitudes of the entries, and keeps their signs or phases."""
    if jnp.iscomplexobj(x):
        size = magnitude(x)
        new = change(size)
        return jnp.where(size == 0, x + new.astype(x.dtype), times(x, new / jnp.where(size == 0, 1, size)))
    # Selects, since `sign(x) * change(abs(x))` would have derivative 0 at 0 whatever `change` is.
    new = change(jnp.where(x < 0, -x, x))
    return jnp.where((x < 0) & (new != 0), -new, new)


def soft_threshold(x: jax.Array, threshold: jax.Array) -> jax.Array:
    """Moves each entry towards 0 by `threshold`, and stops at exactly 0."""
    if jnp.iscomplexobj(x):
        return times(direction(x), jnp.maximum(magnitude(x) - threshold, 0))
    # A select, not a clip: at threshold 0 the derivative of a clip at 0 would be split between its ties.
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.where(x < 0, -threshold, threshold))


class Zero(Elementwise):
    """No penalty: `phi(x) = 0`, the indicator of the whole space."""

    _takes_complex: ClassVar[bool] = True

    def _value(self, x: jax.Array) -> jax.Array:
        return jnp.zeros(())

    def _prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return x

    def _subgradient(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)

    @property
    def _is_set(self) -> bool:
        return True


class L1(Elementwise):
    """The lasso penalty `strength * ‖x‖₁`. Complex entries shrink in modulus.

    Args:
        strength: At least 0: a scalar, an array, or a tree like `x`.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> print(jp.prox.L1(2.0).prox(jnp.array([0.5, 3.0, -4.0]), 0.5))
        [ 0.  2. -3.]
    """

    strength: PyTree
    _takes_complex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_nonnegative("strength", self.strength)

    def _value(self, x: jax.Array, strength: jax.Array) -> jax.Array:
        return strength * magnitude(x)

    def _prox(self, x: jax.Array, step: jax.Array, strength: jax.Array) -> jax.Array:
        return soft_threshold(x, step * strength)

    def _subgradient(self, x: jax.Array, strength: jax.Array) -> jax.Array:
        return times(direction(x), strength)


class SquaredL2(Elementwise):
    """The ridge penalty `strength / 2 * ‖x‖²`.

    Args:
        strength: At least 0: a scalar, an array, or a tree like `x`.
    """

    strength: PyTree
    _takes_complex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_nonnegative("strength", self.strength)

    def _value(self, x: jax.Array, strength: jax.Array) -> jax.Array:
        return strength / 2 * squared_magnitude(x)

    def _prox(self, x: jax.Array, step: jax.Array, strength: jax.Array) -> jax.Array:
        return times(x, 1 / (1 + step * strength))

    def _subgradient(self, x: jax.Array, strength: jax.Array) -> jax.Array:
        return times(x, strength)


class ElasticNet(Elementwise):
    """The penalty `l1 * ‖x‖₁ + l2 / 2 * ‖x‖²`.

    Args:
        l1: At least 0: a scalar, an array, or a tree like `x`.
        l2: The same, for the squared term.
    """

    l1: PyTree
    l2: PyTree
    _takes_complex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_nonnegative("l1", self.l1)
        check_nonnegative("l2", self.l2)

    def _value(self, x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return l1 * magnitude(x) + l2 / 2 * squared_magnitude(x)

    def _prox(self, x: jax.Array, step: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return times(soft_threshold(x, step * l1), 1 / (1 + step * l2))

    def _subgradient(self, x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return times(direction(x), l1) + times(x, l2)
