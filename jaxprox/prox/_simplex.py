"""Sets of nonnegative vectors with a given sum."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._checks import check_values
from jaxprox._pytree import PyTree, Scalar
from jaxprox.prox._operator import Set, check_size, epsilon, number, with_value
from jaxprox.prox._thresholds import capped_excess, excess_over_threshold


def _keep_members(x: jax.Array, nearest: jax.Array, total: jax.Array, cap: jax.Array | float) -> jax.Array:
    """`nearest`, or `x` itself if only the rounding of its sum keeps it out of the set."""
    mass = jnp.sum(jnp.where((x < 0) | (x > cap), jnp.inf, x))
    return with_value(nearest, jnp.where(jnp.abs(mass - total) <= 2 * epsilon(x) * total, x, nearest))


class Simplex(Set):
    """The set `x >= 0, sum(x) = total`, for the whole tree as one vector.

    Args:
        total: A number, at least 0.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> print(jp.prox.Simplex().prox(jnp.array([1.0, 1.5, -4.0]), 1.0))
        [0.25 0.75 0.  ]
    """

    total: Scalar = 1.0
    _as_vector: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_size("total", self.total)

    def _project(self, x: jax.Array) -> jax.Array:
        total = number(self.total, x)
        return _keep_members(x, excess_over_threshold(x, total)[0], total, jnp.inf)


class CappedSimplex(Set):
    """The set `0 <= x <= 1, sum(x) = total`, for the whole tree as one vector.

    Args:
        total: A number between 0 and the number of entries.
    """

    total: Scalar
    _as_vector: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_size("total", self.total)

    def _check(self, x: PyTree) -> None:
        super()._check(x)
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(x))
        if size:
            check_values("total", self.total, lambda v: v <= size, f"at most the number of entries, {size}")

    def _project(self, x: jax.Array) -> jax.Array:
        total = number(self.total, x)
        return _keep_members(x, capped_excess(x, total), total, 1.0)
