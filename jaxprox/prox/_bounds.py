"""Sets that bound each entry on its own."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._checks import check_values, is_traced
from jaxprox._numerics import as_inexact
from jaxprox._pytree import PyTree
from jaxprox.prox._base import Elementwise, indicator, paired


def clip(x: jax.Array, lower: jax.Array | float, upper: jax.Array | float) -> jax.Array:
    """Like `jnp.clip`, but the derivative on a bound is that of the inside. NaN stays NaN."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


class ElementwiseSet(Elementwise):
    """A product of intervals. A subclass defines `_prox`, from which membership follows."""

    def value(self, x: PyTree) -> jax.Array:
        def inside(leaf: jax.Array, nearest: jax.Array) -> jax.Array:
            leaf = as_inexact(leaf)
            return jnp.abs(leaf - nearest) <= 4 * float(jnp.finfo(leaf.dtype).eps) * jnp.abs(nearest)

        return indicator(jax.tree.map(inside, x, self.prox(x, 1.0)), x)

    def _subgradient(self, x: jax.Array, **bounds: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)

    @property
    def _is_set(self) -> bool:
        return True

    @property
    def _is_finite(self) -> bool:
        return False


class NonNegative(ElementwiseSet):
    """The set `x >= 0`."""

    def _prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.where(x < 0, 0, x)


class Box(ElementwiseSet):
    """The set `lower <= x <= upper`.

    Args:
        lower: A scalar, an array, or a tree like `x`; `-inf` for no bound.
        upper: The same; `inf` for no bound.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> print(jp.prox.Box(-1.0, 2.0).prox(jnp.array([0.5, 3.0, -4.0]), 1.0))
        [ 0.5  2.  -1. ]
    """

    lower: PyTree
    upper: PyTree

    def __post_init__(self) -> None:
        check_values("lower", self.lower, lambda v: v < np.inf, "a number, or -inf for no bound")
        check_values("upper", self.upper, lambda v: v > -np.inf, "a number, or inf for no bound")
        _check_order(self.lower, self.upper)

    def _prox(self, x: jax.Array, step: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return clip(x, lower, upper)


def _check_order(lower: PyTree, upper: PyTree) -> None:
    """Compares the bounds, of which either may be a prefix of the other."""
    if is_traced((lower, upper)):
        return
    for low, high in paired(lower, upper):
        if np.any(np.asarray(low, float) > np.asarray(high, float)):
            raise ValueError(f"`lower` must not exceed `upper`, got {low} and {high}. Swap them.")
