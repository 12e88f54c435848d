"""An epoch of the default solver on any smooth loss: accelerated steps, and under `tol="auto"` a Newton step."""

import functools

import jax
import jax.numpy as jnp

from jaxprox._engines.default._accelerated import Pace, accelerate, equilibrate, fresh_pace, shortest_step
from jaxprox._engines.default._stopping import Rounding, refine
from jaxprox._numerics import (
    add_scaled,
    as_real,
    entrywise,
    epsilon,
    inner,
    largest,
    like,
    select,
    value_and_gradient,
)
from jaxprox._pytree import PyTree
from jaxprox.problems._problem import Problem

_STEPS = 100
_PRODUCTS = 200


def accelerated_epoch(
    problem: Problem, start: PyTree, loss: jax.Array, pace: Pace, judges: bool, typical: jax.Array | None
) -> tuple[PyTree, Pace, jax.Array, jax.Array]:
    """A point no worse than `start`, whose `loss` is given; the pace; a short prox step; and the verdict."""
    phi, eps = problem.regularizer, epsilon(start)
    oracle = functools.partial(value_and_gradient, problem._full_loss)

    def objective(x: PyTree) -> jax.Array:
        return as_real(problem._full_loss(x), x) + phi.value(x)

    near = equilibrate(oracle, start)
    metric = near.metric if phi._traits.is_elementwise else largest(near.metric)
    before = as_real(loss, start) + phi.value(start)
    x, pace = accelerate(oracle, phi, metric, start, pace, _STEPS, 1e-3)
    after, settled = objective(x), jnp.array(False)
    # The terms of a loss may cancel, so its rounding is judged by their size: that of the quadratic form.
    noise = 4 * eps * (jnp.abs(after) + inner(x, entrywise(near.metric, x)))

    if judges:
        near = equilibrate(oracle, x)
        value, pull_back = jax.vjp(problem._full_loss, x)
        # Three times the gradient has other rounding errors.
        errors = add_scaled(near.grads, -1 / 3, jax.tree.map(jnp.conj, pull_back(jnp.full_like(value, 3))[0]))
        size = jnp.abs(as_real(value, x)) + jnp.abs(phi.value(x))
        short = jax.tree.map(lambda d: 0.5 / (like(pace.curvature, d) * d), metric)
        rounding = Rounding(errors, size, size if typical is None else typical)
        new, settled = refine(near, phi, short, rounding, _PRODUCTS)
        # The momentum is lost, which only a step as good as the accelerated ones is worth.
        refined = objective(new)
        better = refined <= after + noise - jnp.where(
            jnp.isinf(before), 0, 0.1 * jnp.maximum(before - after, 0)
        )
        x, after, pace = select(better, (new, refined, _at_rest(pace, new)), (x, after, pace))

    worse = ~(after <= before + noise) & jnp.isfinite(before)
    x, pace = select(worse, (start, _at_rest(pace, start)), (x, pace))
    return x, pace, shortest_step(metric, pace), settled & ~worse


def _at_rest(pace: Pace, x: PyTree) -> Pace:
    return fresh_pace(x)._replace(curvature=pace.curvature)
