"""Sets given by linear equations and inequalities, and the second-order cone."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._checks import check_scalar, check_values, is_traced
from jaxprox._pytree import PyTree, Scalar
from jaxprox.prox._base import spread
from jaxprox.prox._operator import Set, check_columns, epsilon, length, number, ravel, store_array, with_value
from jaxprox.prox._spectral import dot, guarded, is_long

_HEAD = 1024
"""The norm of this many entries is a lower bound on that of a long vector, and costs nothing."""


def _settle(x: jax.Array, weigh: Callable[..., Any], along: Callable[..., jax.Array]) -> jax.Array:
    """Projects on a flat set, where `weigh(x)` gives multipliers and a distance, and `along` their move.

    If the move is long, its rounding errors are large for the point that remains. A second move removes
    them, so that the result is a member at its own scale.
    """
    multipliers, distance = weigh(x)
    head = jnp.linalg.norm(lax.stop_gradient(x[:_HEAD] - along(multipliers, _HEAD)))
    multipliers = with_value(multipliers, jnp.where(distance <= 2 * epsilon(x) * head, 0, multipliers))

    def once() -> jax.Array:
        return x - along(multipliers)

    def twice() -> jax.Array:
        first = once()
        noise = jnp.max(jnp.abs(first)) <= 32 * epsilon(x) * jnp.max(jnp.abs(x))
        start = lax.stop_gradient(jnp.where(noise, 0, first))
        return with_value(first, jnp.where(distance <= head, first, start - along(weigh(start)[0])))

    return twice() if x.size <= _HEAD else lax.cond(distance <= head, once, twice)


class _Plane(Set):
    a: PyTree
    b: Scalar
    _one_sided: ClassVar[bool]

    def __post_init__(self) -> None:
        check_values("a", self.a, np.isfinite, "finite")
        check_values("b", self.b, np.isfinite, "finite")
        check_scalar("b", self.b)
        if not is_traced(self.a) and not any(np.any(leaf) for leaf in jax.tree.leaves(self.a)):
            raise ValueError("`a` must have an entry that is not 0. For no constraint, use `Zero()`.")

    def _project(self, x: PyTree) -> PyTree:
        vector, unravel = ravel(x)
        pairs = zip(spread("a", self.a, x), jax.tree.leaves(x), strict=True)
        normal = ravel([jnp.broadcast_to(a, leaf.shape) for a, leaf in pairs])[0]
        size = length(normal)

        def weigh(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            # XLA sums in a tree. A dot product in jax 0.7 adds in sequence, which loses digits.
            gap = (jnp.sum(normal * point) - number(self.b, x)) / jnp.where(size == 0, 1, size)
            gap = jnp.where(gap < 0, 0, gap) if self._one_sided else gap
            return gap / jnp.where(size == 0, 1, size), jnp.abs(gap)

        return unravel(_settle(vector, weigh, lambda multiplier, stop=None: multiplier * normal[:stop]))


class Hyperplane(_Plane):
    """The set `<a, x> = b`.

    Args:
        a: The normal, not all 0: an array or a tree like `x`, or a scalar for every entry.
        b: A number.
    """

    _one_sided: ClassVar[bool] = False


class HalfSpace(_Plane):
    """The set `<a, x> <= b`.

    Args:
        a: The outward normal, not all 0: an array or a tree like `x`, or a scalar for every entry.
        b: A number.
    """

    _one_sided: ClassVar[bool] = True


class AffineSet(Set):
    """The set `matrix @ x = b`, for the whole tree as one vector. Rows may depend on each other.

    Args:
        matrix: A row for each equation, and a column for each entry.
        b: A number for each equation.
    """

    matrix: Any
    b: Any
    _as_vector: ClassVar[bool] = True
    _roundings: ClassVar[int] = 256

    def __post_init__(self) -> None:
        store_array(self, "matrix", 2)
        store_array(self, "b", 1)
        if len(self.b) != len(self.matrix):
            raise ValueError(
                f"`b` needs a number for each of the {len(self.matrix)} rows, got {len(self.b)}."
            )
        if not is_traced(self):
            matrix, b = np.asarray(self.matrix, float), np.asarray(self.b, float)
            if np.linalg.norm(matrix @ np.linalg.lstsq(matrix, b, rcond=None)[0] - b) > 1e-4 * np.linalg.norm(
                b
            ):
                raise ValueError("`matrix @ x = b` has no solution. Remove the rows that contradict others.")

    def _project(self, x: jax.Array) -> jax.Array:
        check_columns("matrix", self.matrix, x)
        matrix, b = number(self.matrix, x), number(self.b, x)

        def by_pseudoinverse() -> jax.Array:
            # Equal scales keep a row of small numbers from passing for a dependent one.
            scales = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
            scales = jnp.where(scales == 0, 1, scales)
            inverse = jnp.linalg.pinv((matrix / scales[:, None]).T, rtol=(10 + x.size**0.5) * epsilon(x))

            def weigh(point: jax.Array) -> tuple[jax.Array, jax.Array]:
                move = dot((dot(matrix, point) - b) / scales, inverse)
                return move, length(move)

            return _settle(x, weigh, lambda move, stop=None: move[:stop])

        if not is_long(matrix) or len(matrix) > x.size:
            return by_pseudoinverse()

        # The normal equations are faster, but square the condition number.
        gram = dot(matrix, matrix.T)
        values = guarded(jnp.linalg.eigvalsh, lax.stop_gradient(gram))
        sound = values[0] > 0.01 * values[-1]
        gram = jnp.where(sound, gram, jnp.eye(len(gram), dtype=x.dtype))

        def weigh(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            residual = dot(matrix, point) - b
            multipliers = jnp.linalg.solve(gram, residual)
            return multipliers, jnp.sqrt(dot(multipliers, residual))

        def along(multipliers: jax.Array, stop: int | None = None) -> jax.Array:
            return dot(multipliers, matrix[:, :stop])

        return lax.cond(sound, lambda: _settle(x, weigh, along), by_pseudoinverse)


class SecondOrderCone(Set):
    """The set `‖x[1:]‖₂ <= x[0]`, for the whole tree as one vector: pass `(t, v)` for `‖v‖₂ <= t`."""

    _as_vector: ClassVar[bool] = True

    def _project(self, x: jax.Array) -> jax.Array:
        height, size = x[0], length(x[1:])
        middle = (height + size) / 2
        middle = jnp.where(middle < 0, 0, middle)
        inside = size <= height
        factor = jnp.where(inside, 1, middle / jnp.where(size == 0, 1, size))
        return (x * factor).at[0].set(jnp.where(inside, height, middle))
