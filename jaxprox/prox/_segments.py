"""Piecewise constant fits: total variation and isotonic regression, exactly.

The running sum of either fit is a taut string in a tube around the running sum of the data. Between two
points of the string, the place where their chord leaves the tube by most is a point of the string too. So
the jumps can be found for all segments at once, in rounds, as quicksort finds its pivots.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox.prox._operator import epsilon, with_value


def _labels(cuts: jax.Array) -> jax.Array:
    """The number of each entry's segment, given a flag between each two entries."""
    return jnp.cumsum(jnp.pad(cuts, (1, 0)), dtype=jnp.int32)


def _means(x: jax.Array, labels: jax.Array) -> jax.Array:
    def sums(terms: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(terms, labels, x.size, indices_are_sorted=True)

    sizes = jnp.maximum(sums(jnp.ones_like(labels)), 1).astype(x.dtype)
    rough = lax.stop_gradient(sums(x) / sizes)
    # A scatter adds in sequence, so a long segment needs a second pass over what the first has missed.
    return (rough + sums(x - rough[labels]) / sizes)[labels]


def segment_means(x: jax.Array, cuts: jax.Array) -> jax.Array:
    """Replaces each entry by the mean of its segment. `cuts[i]` parts entry `i` from the next."""
    return _means(x, _labels(cuts))


def divergence(flow: jax.Array) -> jax.Array:
    """What each entry gains if `flow[i]` moves to entry `i` from the next."""
    return jnp.pad(flow, (0, 1)) - jnp.pad(flow, (1, 0))


def _find_jumps(x: jax.Array, rise: jax.Array, fall: jax.Array | None, known: jax.Array) -> jax.Array:
    """Completes the `known` signs of the jumps, when a unit jump up costs `rise` and one down `fall`."""

    def split(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        signs = state[0]
        labels = _labels(signs != 0)
        flow = jnp.where(signs > 0, rise, 0 if fall is None else jnp.where(signs < 0, -fall, 0))
        moved = x + divergence(flow)
        levels = _means(moved, labels)
        # The running sum returns to 0 at each jump. Measuring from there drops earlier rounding errors.
        running = jnp.cumsum(levels - moved)[:-1]
        starts = jnp.where(signs != 0, labels[1:], x.size)
        needed = running - jnp.zeros_like(x).at[starts].set(running, mode="drop")[labels[:-1]]
        excess = needed - rise if fall is None else jnp.maximum(needed - rise, -needed - fall)
        excess = jnp.where(signs == 0, excess, 0)
        worst = jax.ops.segment_max(excess, labels[:-1], x.size, indices_are_sorted=True)[labels[:-1]]
        new = (excess == worst) & (excess > epsilon(x) * jnp.abs(levels[:-1]))
        return jnp.where(new, jnp.sign(needed).astype(signs.dtype), signs), new.any()

    return lax.while_loop(lambda state: state[1], split, (known.astype(jnp.int8), jnp.bool_(True)))[0]


def denoise(x: jax.Array, weights: jax.Array) -> jax.Array:
    """The minimiser of `sum(weights * |diff(y)|) + 0.5 * ‖y - x‖²`."""
    if x.size < 2:
        return x
    weights = jnp.broadcast_to(weights, (x.size - 1,))
    fixed, costs = lax.stop_gradient((x, weights))
    # No entry moves further than its two weights, so larger differences keep their signs.
    reach = jnp.pad(costs, (0, 1)) + jnp.pad(costs, (1, 0))
    steps = jnp.diff(fixed)
    known = jnp.where(jnp.abs(steps) >= reach[:-1] + reach[1:], jnp.where(steps < 0, -1, 1), 0)
    signs = _find_jumps(fixed, costs, costs, known)
    return segment_means(x + divergence(signs.astype(x.dtype) * weights), signs != 0)


def increasing_fit(x: jax.Array) -> jax.Array:
    """The nearest vector that never decreases."""
    if x.size < 2:
        return x
    fixed = lax.stop_gradient(x)
    known = lax.cummax(fixed)[:-1] <= lax.cummin(fixed, reverse=True)[1:]
    fit = segment_means(x, _find_jumps(fixed, jnp.zeros((), x.dtype), None, known) != 0)
    # Rounding can leave two almost equal levels in the wrong order.
    return with_value(fit, lax.cummax(lax.stop_gradient(fit)))
