"""Thresholds found by a few passes over a vector, where the textbook algorithms sort it.

Each search runs without derivatives. One last Newton step, which changes the value by no more than
rounding, carries them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox.prox._bounds import clip
from jaxprox.prox._operator import epsilon


def count(flags: jax.Array) -> jax.Array:
    return jnp.sum(flags, dtype=jnp.int32)


def excess_over_threshold(x: jax.Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`max(x - threshold, 0)` for the threshold at which that sums to `total`, and the threshold.

    Newton's method from below drops entries at every pass and ends exactly (Michelot, 1986). The threshold
    is an unevaluated sum `high + low`, since `total` can be far below the spacing of floats near `x`.
    """
    fixed, goal = lax.stop_gradient((x, total))
    top = jnp.max(fixed)

    def newton(gap: jax.Array, goal: jax.Array) -> tuple[jax.Array, jax.Array]:
        active = count(gap >= 0)
        return (jnp.sum(jnp.where(gap < 0, 0, gap)) - goal) / jnp.maximum(active, 1).astype(x.dtype), active

    def advance(state: Any) -> Any:
        high, low, before, _ = state
        move, active = newton((fixed - high) - low, goal)
        # Rounding must not carry the threshold past the largest entry.
        low += jnp.minimum(move, ((top - high) - low) - goal / x.size)
        moved = high + low
        return moved, low - (moved - high), active, (active < before) & jnp.isfinite(move)

    start = (top, -goal, jnp.int32(x.size + 1), jnp.bool_(True))
    high, low, _, _ = lax.while_loop(lambda state: state[-1], advance, start)
    gap = (x - high) - low
    move, _ = newton(gap, total)
    excess = jnp.where(gap < jnp.maximum(move, 0), 0, gap - move)
    return excess, high + (low + move)


def kth_largest(x: jax.Array, k: jax.Array) -> jax.Array:
    """The `k`-th largest entry, for `1 <= k <= x.size`, by bisection on the bits of a float."""
    bits = 8 * x.dtype.itemsize
    integer = jnp.dtype(f"int{bits}")

    def ordered(pattern: jax.Array) -> jax.Array:
        return jnp.where(pattern < 0, pattern ^ jnp.iinfo(integer).max, pattern)

    keys = ordered(lax.bitcast_convert_type(lax.stop_gradient(x), integer))

    def halve(state: Any) -> Any:
        low, high, _ = state
        middle = (low | high) - ((low ^ high) >> 1)  # The mean, rounded up, without overflow.
        above = count(keys >= middle)
        return jnp.where(above >= k, middle, low), jnp.where(above >= k, high, middle - 1), above != k

    high = jnp.max(keys)
    low, _, _ = lax.while_loop(lambda s: s[2] & (s[0] < s[1]), halve, (jnp.min(keys), high, jnp.bool_(True)))
    return lax.bitcast_convert_type(ordered(jnp.min(jnp.where(keys >= low, keys, high))), x.dtype)


def capped_excess(x: jax.Array, total: jax.Array) -> jax.Array:
    """`clip(x - threshold, 0, 1)` for the threshold at which that sums to `total`.

    The threshold is at most 1 below the `ceil(total)`-th largest entry. Measured from there it keeps its
    precision however large `x` is, and Newton's method, kept in that bracket, finds it.
    """
    x = x - kth_largest(x, jnp.clip(jnp.ceil(total).astype(jnp.int32), 1, x.size))
    fixed, goal = lax.stop_gradient((x, total))
    unit = 4 * epsilon(x)

    def surplus(gap: jax.Array, goal: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        full, empty = gap >= 1, gap <= 0
        partial = jnp.sum(jnp.where(full | empty, 0, gap))
        filled = count(full)
        return (filled.astype(x.dtype) - goal) + partial, (count(~empty) - filled).astype(x.dtype), partial

    def advance(state: Any) -> Any:
        at, low, high, passes, _ = state
        error, slope, partial = surplus(fixed - at, goal)
        low, high = jnp.where(error > 0, at, low), jnp.where(error > 0, high, at)
        newton = at + error / jnp.maximum(slope, 1)
        guess = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        going = (jnp.abs(error) > unit * (partial - slope * at)) & (guess != at) & (passes < 200)
        return jnp.where(going, guess, at), low, high, passes + 1, going

    lowest = -jnp.minimum(goal, 1)
    start = (lowest, lowest, jnp.zeros_like(lowest), jnp.int32(0), jnp.bool_(True))
    gap = x - lax.while_loop(lambda state: state[-1], advance, start)[0]
    error, slope, _ = surplus(gap, total)
    moved = clip(gap - error / jnp.maximum(slope, 1), 0, 1)
    return jnp.where(gap <= 0, 0, jnp.where(gap >= 1, 1, moved)) + jnp.where(jnp.isnan(error), error, 0)
