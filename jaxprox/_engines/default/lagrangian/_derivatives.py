"""Derivatives of a solution under split terms, from the conditions on the point and its multipliers together.

Their Jacobian is not symmetric, and singular where the multipliers are not unique. Conjugate gradients on its
normal equations cope with both, and need only products.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxprox._engines.default._accelerated import equilibrate
from jaxprox._hardware import full_precision
from jaxprox._numerics import (
    add_scaled,
    as_real,
    cast_like,
    descend,
    entrywise,
    epsilon,
    inner,
    largest,
    length,
    like,
    ratio,
    ravel,
    subtract,
    value_and_gradient,
)
from jaxprox._pytree import PyTree
from jaxprox._tracing import with_value
from jaxprox.problems._problem import Problem
from jaxprox.prox._sums._pieces import Split
from jaxprox.prox._sums._term import rough_slopes
from jaxprox.prox._sums._zeros import firm_shift

_MAX_ITERATIONS = 200_000


def as_saddle_point(
    problem: Problem, parts: Split, x: PyTree, multipliers: Sequence[PyTree], smoothing: Sequence[PyTree]
) -> PyTree:
    """`x`, with the derivatives of the solution that it is."""
    (base, terms), oracle = parts, functools.partial(value_and_gradient, problem._full_loss)
    x, multipliers, smoothing = jax.lax.stop_gradient((x, list(multipliers), list(smoothing)))
    metric = jax.lax.stop_gradient(equilibrate(oracle, x).metric)
    metric = metric if base._traits.is_elementwise else largest(metric)
    rho, margin = jax.lax.stop_gradient(as_real(base.weak_convexity, x)), 1e-3 if epsilon(x) < 1e-10 else 1e-2
    steps = jax.tree.map(lambda d: 1 / jnp.maximum(d, like(jnp.where(jnp.isinf(rho), 0, 2 * rho), d)), metric)

    def rescale(point: PyTree, pulls: Sequence[PyTree], power: float) -> PyTree:
        """Into units in which the entries of both are alike, or back."""
        return entrywise(steps, point, -power), [
            entrywise(mu, u, power) for mu, u in zip(smoothing, pulls, strict=True)
        ]

    start, unravel = ravel(rescale(x, multipliers, 0.5))

    def unpacked(vector: jax.Array) -> PyTree:
        point, pulls = cast_like(unravel(vector), (x, multipliers))
        return jax.tree.map(with_value, rescale(point, pulls, -0.5), (x, multipliers))

    @full_precision()
    def conditions(vector: jax.Array) -> jax.Array:
        point, pulls = unpacked(vector)
        grads, slopes = oracle(point)[1], []
        for term, width, pull in zip(terms, smoothing, pulls, strict=True):
            grads = add_scaled(grads, 1, term.linearize(point)[1](pull))
            slopes.append(rough_slopes(term.outer, firm_shift(term, point, width, pull, margin), width))
        # An entry on a kink of the base stays there, even if its multiplier barely holds it.
        target, inside = (descend(point, steps, add_scaled(grads, -share, grads)) for share in (0, margin))
        held = jax.lax.stop_gradient(base.prox(inside, steps))
        target = jax.tree.map(
            lambda t, r, p, v: with_value(t, jnp.where(p == v, r, t)), target, inside, held, x
        )
        return ravel(rescale(subtract(point, base.prox(target, steps)), subtract(pulls, slopes), 0.5))[0]

    invert = functools.partial(
        jax.lax.custom_linear_solve, solve=_least_squares, transpose_solve=_least_squares
    )
    return unpacked(jax.lax.custom_root(conditions, start, lambda _, vector: vector, invert))[0]


@full_precision()
def _least_squares(product: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
    """The shortest solution of `product(v) = right`, or NaN if there is none or the search cannot find it."""
    transposed, unit, eps = jax.vjp(product, right)[1], length(right), epsilon(right)
    right = right * like(ratio(jnp.ones_like(unit), unit), right)
    limit = min(1000 + 100 * right.size, _MAX_ITERATIONS)

    def iterate(carry: tuple) -> tuple:
        count, v, residual, direction, energy = carry
        slope = transposed(residual.conj())[0].conj()
        direction = add_scaled(slope, ratio(inner(slope, slope), energy), direction)
        image, energy = product(direction), inner(slope, slope)
        step = ratio(energy, inner(image, image))
        return (
            count + 1,
            add_scaled(v, step, direction),
            add_scaled(residual, -step, image),
            direction,
            energy,
        )

    def goes_on(carry: tuple) -> jax.Array:
        count, _, residual, _, energy = carry
        size = inner(residual, residual)
        # Past a residual that no direction lowers, the iterates would run away.
        return (
            (count < limit)
            & (size > max(eps, 1e-12) ** 2)
            & ((count == 0) | (energy > max(eps, 1e-11) ** 2 * size))
        )

    zeros = jnp.zeros_like(right)
    v = jax.lax.while_loop(goes_on, iterate, (jnp.int32(0), zeros, right, zeros, as_real(0, right)))[1]
    solved = length(right - product(v)) <= (1e-6 if eps < 1e-10 else 3e-4)
    return v * like(jnp.where(solved, unit, jnp.nan), v)
