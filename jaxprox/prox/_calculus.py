"""Rules that make a new regulariser from another, with a prox that costs one prox of the other."""

import jax
import jax.numpy as jnp

from jaxprox._checks import check_finite
from jaxprox._numerics import cast_like, widen
from jaxprox._pytree import PyTree, Scalar
from jaxprox.prox._base import Regularizer, check_regularizer, map_leaves
from jaxprox.prox._operator import epsilon, length, value_near, with_value


class Rule(Regularizer):
    """A regulariser made from another, whose traits it shares unless it says otherwise."""

    regularizer: Regularizer

    def __post_init__(self) -> None:
        check_regularizer("regularizer", self.regularizer)

    @property
    def weak_convexity(self) -> Scalar:
        return self.regularizer.weak_convexity

    @property
    def _is_set(self) -> bool:
        return self.regularizer._is_set

    @property
    def _is_finite(self) -> bool:
        return self.regularizer._is_finite

    @property
    def _is_elementwise(self) -> bool:
        return self.regularizer._is_elementwise


class Shifted(Rule):
    """`phi(x - center)`: a penalty on the distance from `center`, or a set around it.

    Args:
        regularizer: The `phi`.
        center: A scalar, an array, or a tree like `x`, such as pretrained weights.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> print(jp.prox.Shifted(jp.prox.L1(1.0), 2.0).prox(jnp.array([2.5, 5.0]), 1.0))
        [2. 4.]
    """

    center: PyTree

    def __post_init__(self) -> None:
        super().__post_init__()
        check_finite("center", self.center)

    def _offsets(self, x: PyTree) -> PyTree:
        return map_leaves(lambda leaf, center: leaf - center.astype(leaf.dtype), x, center=self.center)

    def value(self, x: PyTree) -> jax.Array:
        offsets = self._offsets(x)
        if self._is_finite:
            return self.regularizer.value(offsets)
        return value_near(self.regularizer, offsets, 2 * epsilon(x) * (length(x) + length(offsets)))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        offsets = self._offsets(x)
        moved = self.regularizer.prox(offsets, step)
        back = map_leaves(lambda leaf, center: leaf + center.astype(leaf.dtype), moved, center=self.center)

        def keep(old: jax.Array, offset: jax.Array, after: jax.Array, new: jax.Array) -> jax.Array:
            # Subtracting and adding the centre would round an entry that the prox left alone.
            return with_value(new, jnp.where(after == offset, old, new))

        return cast_like(jax.tree.map(keep, widen(x), offsets, moved, back), x)

    def subgradient(self, x: PyTree) -> PyTree:
        return cast_like(self.regularizer.subgradient(self._offsets(x)), x)
