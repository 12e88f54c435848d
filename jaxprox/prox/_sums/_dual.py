"""The prox of a convex sum `base(y) + sum of h(c(y))` with affine `c`, by FISTA on the dual problem.

For the multipliers `u`, the point is `y = prox of base at x - sum of Jᵀ u`. A step on the dual then sets each
`u` to the slopes of its term's envelope (Beck and Teboulle, A fast dual proximal gradient algorithm, 2014).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._numerics import (
    add_scaled,
    as_real,
    count_entries,
    entrywise,
    epsilon,
    inner,
    length,
    ratio,
    scaled,
    subtract,
    total,
)
from jaxprox._pytree import PyTree, Scalar
from jaxprox._tracing import scale_derivative
from jaxprox.prox._routines._dykstra import default_accuracy, repeat, with_derivatives
from jaxprox.prox._sums._pieces import Split
from jaxprox.prox._sums._term import leeway, rough_slopes, shift
from jaxprox.prox._sums._zeros import firm_shift, snapped

# Steps between two tests, which cost more than a step.
_BLOCK = 10
# By default it works down to rounding for this many steps, but for no more entries in all than that many.
_PATIENCE, _ENTRIES = 1000, 10**6


@functools.partial(jax.jit, static_argnames="limit")
def dual_prox(
    parts: Split, x: PyTree, step: jax.Array, tolerance: Scalar | None, limit: int
) -> tuple[PyTree, jax.Array]:
    """The prox at `x`, which is in its working dtypes, and whether it reached the tolerance."""
    base, terms = parts
    fixed, at = lax.stop_gradient((terms, x))
    accuracy = lax.stop_gradient(as_real(default_accuracy(x) / 16 if tolerance is None else tolerance, x))
    enough = jnp.maximum(accuracy, leeway(x) / 4 if epsilon(x) < 1e-10 else leeway(x))
    patience = min(_PATIENCE, _ENTRIES // max(count_entries(x), 1))
    widths = [scaled(as_real(len(terms), x), term.stiffness(at)) for term in fixed]

    def point(pulls: list[PyTree]) -> PyTree:
        moves = [term.linearize(x)[1](pull) for term, pull in zip(terms, pulls, strict=True)]
        return base.prox(functools.reduce(subtract, moves, x), step)

    def advance(pulls: list[PyTree], margin: Any = None) -> list[PyTree]:
        y, new = point(pulls), []
        for term, width, pull in zip(terms, widths, pulls, strict=True):
            shifted = shift(term.residuals(y), width, pull)
            if margin is not None:
                shifted = firm_shift(term, y, width, pull, margin, step)
            new.append(rough_slopes(term.outer, shifted, width, step))
        return new

    def error(old: list[PyTree], new: list[PyTree]) -> jax.Array:
        """The larger of the relative duality gap, and the residuals' relative distance from their proxes."""
        y, errors, gaps, sizes = point(old), [], [], []
        grain = 2 * epsilon(x) * length([x, y])
        for term, width, before, after in zip(terms, widths, old, new, strict=True):
            residuals, change = term.residuals(y), subtract(after, before)
            miss = as_real(length(entrywise(width, change, 0.5)), x)
            errors.append(ratio(jnp.maximum(miss - grain, 0), jnp.maximum(length(y), grain)))
            excess = add_scaled(after, -step, term.outer.subgradient(residuals))
            gap = as_real(jnp.abs(inner(excess, entrywise(width, change))), x)
            gaps.append(jnp.maximum(gap - grain * as_real(length(entrywise(width, excess, 0.5)), x), 0))
            sizes.append(jnp.abs(inner(after, residuals)))
        size = total(sizes, x) + length(subtract(y, x)) ** 2 / 2
        return jnp.max(jnp.stack([*errors, ratio(total(gaps, x), size)]))

    def solve(zeros: list[PyTree]) -> tuple[list[PyTree], jax.Array]:
        def turn(pulls: list[PyTree]) -> tuple[list[PyTree], jax.Array, Any]:
            new = advance(pulls)
            found = error(pulls, new)
            return new, found, lambda count: found > jnp.where(count < patience, accuracy, enough)

        return repeat(turn, zeros, as_real(0, x), limit, block=_BLOCK)

    zeros = [jax.tree.map(jnp.zeros_like, term.residuals(at)) for term in fixed]
    margin = epsilon(x) ** 0.4
    pulls, found = with_derivatives(
        functools.partial(advance, margin=margin),
        zeros,
        solve,
        jnp.maximum(accuracy, default_accuracy(x)),
        limit,
    )
    y, reached = point(pulls), found <= 4 * enough
    slip = jnp.clip(found, 4 * epsilon(x), leeway(x))
    y = snapped(parts, y, widths, pulls, 64 * slip, 4 * slip, step)
    known = jnp.where(reached, 1, jnp.nan)
    return jax.tree.map(
        lambda leaf: scale_derivative(leaf, known.astype(leaf.dtype)), y
    ), reached | jnp.isnan(found)
