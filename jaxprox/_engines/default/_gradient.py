"""An epoch on any smooth loss: accelerated steps, and under `tol="auto"` a Newton step."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._engines.default._accelerated import Pace, accelerate, equilibrate, fresh_pace, shortest_step
from jaxprox._engines.default._newton import Fit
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
    subtract,
    value_and_gradient,
)
from jaxprox._pytree import PyTree, Scalar
from jaxprox.problems._problem import Problem

_STEPS = 100
_PRODUCTS = 200


class _Visit(NamedTuple):
    x: PyTree
    loss: jax.Array
    penalty: jax.Array
    grads: PyTree


def accelerated_epoch(
    problem: Problem, start: PyTree, fit: Fit, pace: Pace, judges: bool, typical: jax.Array | None
) -> tuple[PyTree, Pace, jax.Array, jax.Array]:
    """A point no worse than `start`, whose `fit` is given; the pace; a short prox step; and the verdict."""
    phi, oracle = problem.regularizer, functools.partial(value_and_gradient, problem._full_loss)

    def visit(x: PyTree, loss: jax.Array, grads: PyTree) -> _Visit:
        return _Visit(x, as_real(loss, x), phi.value(x), grads)

    scales = equilibrate(oracle, start).metric
    metric = scales if phi._traits.is_elementwise else largest(scales)
    x, pace = accelerate(oracle, phi, metric, start, pace, _STEPS, 1e-3)
    first, last, settled = visit(start, fit.loss, fit.grads), visit(x, *oracle(x)), jnp.array(False)

    if judges:
        value, pull_back = jax.vjp(problem._full_loss, x)
        # Three times the gradient has other rounding errors.
        errors = add_scaled(last.grads, -1 / 3, jax.tree.map(jnp.conj, pull_back(jnp.full_like(value, 3))[0]))
        size = jnp.abs(last.loss) + jnp.abs(last.penalty)
        rounding = Rounding(errors, size, size if typical is None else typical)
        short = jax.tree.map(lambda d: 0.5 / (like(pace.curvature, d) * d), metric)
        x, settled = refine(equilibrate(oracle, x), phi, short, rounding, _PRODUCTS)
        refined = visit(x, *oracle(x))
        # The momentum is lost, which only a step that rivals the accelerated ones is worth.
        gain = jnp.nan_to_num(first.loss + first.penalty - last.loss - last.penalty, posinf=0)
        better = _falls(last, refined, scales, 0.1 * jnp.maximum(gain, 0))
        last, pace = select(better, (refined, _at_rest(pace, x)), (last, pace))

    kept = _falls(first, last, scales, 0)
    x, pace = select(kept, (last.x, pace), (start, _at_rest(pace, start)))
    return x, pace, shortest_step(metric, pace), settled


def _falls(old: _Visit, new: _Visit, metric: PyTree, least: Scalar) -> jax.Array:
    """Whether the objective falls by `least`, to rounding.

    The terms of a loss may cancel, and leave it a rounding error as large as that of its quadratic form.
    Within that, the gradients at both ends decide.
    """
    eps, size = epsilon(old.x), jnp.abs(old.loss) + jnp.abs(old.penalty)
    rest = new.penalty - old.penalty + least - 4 * eps * size
    rise, form = new.loss - old.loss + rest, inner(old.x, entrywise(metric, old.x))
    estimate = inner(subtract(new.x, old.x), add_scaled(old.grads, 1, new.grads)) / 2 + rest
    return jnp.isinf(size) | (rise <= 0) | ((rise <= 4 * eps * form) & (estimate <= 4 * eps**2 * form))


def _at_rest(pace: Pace, x: PyTree) -> Pace:
    return fresh_pace(x)._replace(curvature=pace.curvature)
