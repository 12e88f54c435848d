"""What an engine may ask of a loss `h(c(x))`, whose kinks all lie in a function `h` with a prox."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxprox._numerics import as_real, epsilon, inner, like, subtract
from jaxprox._pytree import Node, PyTree, Scalar, replace
from jaxprox._tracing import with_value
from jaxprox.data._arrays import count_rows
from jaxprox.prox import Regularizer


class KinkedLoss(Node, abc.ABC):
    """`outer(batch).value(residuals(params, batch))` over the size of the batch.

    With `multipliers` `u` and a `smoothing` `mu` it is the smooth `envelope` at `residuals + mu * u` instead.
    That is the augmented Lagrangian, but for a constant, and it holds only for the whole of the data.
    """

    multipliers: PyTree = dataclasses.field(default=None, kw_only=True)
    smoothing: Scalar = dataclasses.field(default=None, kw_only=True)

    @property
    def has_kinks(self) -> bool:
        """Whether the other members apply."""
        return True

    @abc.abstractmethod
    def residuals(self, params: PyTree, batch: PyTree) -> PyTree:
        """`c`, which is smooth."""

    @abc.abstractmethod
    def outer(self, batch: PyTree) -> Regularizer:
        """`h`."""

    def stiffest(self, centre: PyTree, params: PyTree, batch: PyTree) -> jax.Array:
        """The smoothed loss of the whole batch near `centre`, as if every residual lay on a kink."""
        change = subtract(self.residuals(params, batch), self.residuals(centre, batch))
        rows = 1 if batch is None else count_rows(batch)
        return inner(change, change) / as_real(2 * rows * self.smoothing, change)

    def smoothed(self, multipliers: PyTree, smoothing: Scalar) -> Self:
        return replace(self, multipliers=multipliers, smoothing=smoothing)


def nearest_and_slopes(outer: Regularizer, shifted: PyTree, smoothing: Scalar) -> tuple[PyTree, PyTree]:
    """The prox of `outer` at `shifted`, and the envelope's gradient, which is a subgradient there."""
    nearest = outer.prox(shifted, smoothing)

    def slope(q: jax.Array, p: jax.Array, exact: jax.Array) -> jax.Array:
        # Far from a kink the difference has lost its digits, and the subgradient is the same number.
        rough, width = (q - p) / like(smoothing, q), 4 * epsilon(q) * jnp.abs(q) / as_real(smoothing, q)
        return with_value(rough, jnp.where(jnp.abs(rough - exact) <= width, exact, rough))

    return nearest, jax.tree.map(slope, shifted, nearest, outer.subgradient(jax.lax.stop_gradient(nearest)))


def envelope(outer: Regularizer, shifted: PyTree, smoothing: Scalar) -> jax.Array:
    """The Moreau envelope of `outer`. It can be differentiated twice, and only with respect to `shifted`."""
    return _envelope(*jax.lax.stop_gradient((outer, smoothing)), shifted)


@jax.custom_jvp
def _envelope(outer: Regularizer, smoothing: Scalar, shifted: PyTree) -> jax.Array:
    nearest, slopes = nearest_and_slopes(outer, shifted, smoothing)
    return outer.value(nearest) + as_real(smoothing, shifted) / 2 * inner(slopes, slopes)


@_envelope.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    outer, smoothing, shifted = primals
    return _envelope(*primals), inner(nearest_and_slopes(outer, shifted, smoothing)[1], tangents[2])
