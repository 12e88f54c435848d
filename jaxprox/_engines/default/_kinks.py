"""The parts `h(c(x))` of an objective that multipliers smooth: a loss with kinks, or a regulariser's term."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._numerics import (
    as_real,
    count_entries,
    entrywise,
    epsilon,
    inner,
    jitter,
    mean_size,
    scaled,
    subtract,
    typical_size,
)
from jaxprox._pytree import PyTree
from jaxprox.prox._sums._term import Term, nearest_and_slopes, shift

_SHRINK = 0.3
# The kinks are rounded off over at least this many roundings of a residual.
_LEAST_WIDTH = 1000
_EASY = 3
_FINEST = 1e-9


class Tangent(NamedTuple):
    """The plane of the slopes `v`, which touches `h` near the residuals.

    Attributes:
        gap: A bound on how far the part lies above it.
        gain: About twice what the dual objective gains if the multipliers become the slopes.
        sensitivity: A bound on the part's change, if the residuals change by 1 on average.
        share: The size of the slopes over that of a subgradient at the residuals.
    """

    residuals: PyTree
    slopes: PyTree
    gap: jax.Array
    gain: jax.Array
    sensitivity: jax.Array
    share: jax.Array


class Kinks(NamedTuple):
    """`term` over `rows`."""

    term: Term
    rows: int = 1

    def grain(self, point: PyTree, rounded: PyTree) -> jax.Array:
        """The mean error of a residual at `point`, from rounding it and parameters as large as `rounded`."""
        residuals, changes = jax.jvp(self.term.residuals, (point,), (jitter(rounded),))
        return max(epsilon(point), _FINEST) * as_real(mean_size(changes) + typical_size(residuals), point)

    def smoothing_of_width(self, point: PyTree, wide: bool) -> jax.Array:
        """One that rounds the kinks off over the mean residual if `wide`, or else over a typical one."""
        residuals = self.term.residuals(point)
        size = mean_size(residuals) if wide else typical_size(residuals)
        size = jnp.maximum(as_real(size, point), _LEAST_WIDTH * self.grain(point, point))
        smoothing = size / as_real(typical_size(self.term.outer.subgradient(residuals)), point)
        return self._allowed(jnp.where(jnp.isfinite(smoothing) & (smoothing > 0), smoothing, 1), point)

    def smoothing_of_curvature(self, point: PyTree, curvature: jax.Array) -> PyTree:
        """One under which the envelope bends at most by `curvature`."""
        return self._allowed(scaled(1 / curvature, self.term.stiffness(point)), point)

    def _allowed(self, smoothing: PyTree, point: PyTree) -> PyTree:
        rho = as_real(self.term.outer.weak_convexity, point)
        widest = 0.5 / jnp.where(jnp.isinf(rho), 0, rho)
        return jax.tree.map(lambda one: jnp.minimum(as_real(one, point), widest), smoothing)

    def tangent(self, residuals: PyTree, multipliers: PyTree, smoothing: PyTree) -> Tangent:
        outer = self.term.outer
        _, slopes = nearest_and_slopes(outer, shift(residuals, smoothing, multipliers), smoothing)
        # The gap is bounded by convexity. A difference of values would drown in a large residual's rounding.
        exact, change = outer.subgradient(residuals), subtract(slopes, multipliers)
        miss = entrywise(smoothing, change)
        gap, gain, pull, steep = (
            as_real(value, smoothing)
            for value in (
                inner(subtract(exact, slopes), miss),
                inner(change, miss),
                mean_size(slopes),
                mean_size(exact),
            )
        )
        steepness = jnp.maximum(steep, pull)
        sensitivity = 4 * steepness * (count_entries(slopes) / self.rows)
        return Tangent(
            residuals, slopes, jnp.abs(gap) / self.rows, gain / self.rows, sensitivity, pull / steepness
        )

    def next_smoothing(self, old: PyTree, found: Tangent, grain: jax.Array, steps: Any) -> PyTree:
        """A narrow smoothing closes the gap faster, and takes more `steps` between two updates."""
        factor = as_real(jnp.array([_SHRINK, _SHRINK**0.5, 1]), old)[jnp.minimum((steps - 1) // _EASY, 2)]
        # Slopes far below those of `h` show one that is far too wide.
        factor = jnp.where(found.share < _SHRINK, jnp.maximum(found.share, 1e-2), factor)
        width = as_real(typical_size(entrywise(old, found.slopes)), old)
        return scaled(jnp.clip(jnp.nan_to_num(_LEAST_WIDTH * grain / width, nan=jnp.inf), factor, 1), old)
