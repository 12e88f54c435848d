"""The length of a linear model's Newton step, found from its scores."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._engines.default._centring import Frame
from jaxprox._numerics import select
from jaxprox._pytree import PyTree
from jaxprox._tracing import with_value
from jaxprox.data._arrays import transposed_times
from jaxprox.data._columns import combine
from jaxprox.problems._problem import Problem, scores_of


class Fit(NamedTuple):
    """The loss and its gradient at a point, in the frame's coordinates, and the score of each example."""

    loss: jax.Array
    grads: PyTree
    scores: Any


def fit_of(problem: Problem, scores: jax.Array) -> Fit:
    loss = scores_of(problem)
    X, *targets = problem.data
    slopes = loss.slopes(scores, *targets) / len(scores)
    grads = loss.join(transposed_times(X, slopes), slopes.sum(0))
    return Fit(jnp.mean(loss.pointwise(scores, *targets)), grads, scores)


def scores_at(frame: Frame, params: PyTree) -> jax.Array:
    loss, X, point = scores_of(frame.problem), frame.problem.data[0], frame.inward(params)
    if frame.columns is None:
        return loss.predict(point, X)
    coef, intercept = loss.split(point, X.shape[1])
    scores = combine(frame.columns, coef, X.shape[0])
    return with_value(loss.predict(point, X), scores if intercept is None else scores + intercept)


def line_search(
    frame: Frame,
    params: PyTree,
    fit: Fit,
    target: PyTree,
    expected: jax.Array,
    noise: jax.Array,
    floor: jax.Array,
) -> tuple[PyTree, Fit, jax.Array]:
    """Goes towards `target` while the objective falls. Returns the length taken, 0 if none would do.

    `expected` is the model's curvature along the step, and for a convex regulariser the objective starts to
    fall at least that fast. So the loss's slopes find the length, also once the values are lost in their
    `noise`. Scores change linearly along the step, and the search reads no features.
    """
    problem, loss = frame.problem, scores_of(frame.problem)
    targets, phi = problem.data[1:], problem.regularizer
    end = scores_at(frame, target)
    change, slopes = end - fit.scores, loss.slopes(fit.scores, *targets)
    penalty = phi.value(params)
    before = fit.loss + penalty
    drop = jnp.maximum(expected, penalty - phi.value(target) - jnp.mean(slopes * change) - noise)

    def point(length: jax.Array) -> PyTree:
        between = jax.tree.map(lambda old, new: old + length * (new - old), params, target)
        return select(length == 1, target, between)

    def objective(length: jax.Array) -> jax.Array:
        return jnp.mean(loss.pointwise(fit.scores + length * change, *targets)) + phi.value(point(length))

    def bend(length: jax.Array) -> jax.Array:
        return jnp.mean((loss.slopes(fit.scores + length * change, *targets) - slopes) * change)

    def shorter() -> tuple[jax.Array, jax.Array]:
        def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
            return select(bend(middle) <= drop, (middle, bounds[1]), (bounds[0], middle))

        length = jax.lax.fori_loop(0, 12, halve, (jnp.full_like(drop, 1e-20), one))[0]
        # Without convexity the slopes promise nothing.
        length = jax.lax.while_loop(
            lambda t: (t > 0) & ~(objective(t) <= before + noise),
            lambda t: jnp.where(t > 1e-4, t / 4, 0),
            length,
        )
        return length, scores_at(frame, point(length))

    one = jnp.ones_like(drop)
    after = objective(one)
    falls = after <= before - jnp.maximum(noise, 0.25 * expected)
    flat = (after <= before + noise) & (bend(one) <= 1.5 * drop + floor)
    whole = jnp.isfinite(after) & (jnp.isinf(before) | falls | flat)
    length, scores = jax.lax.cond(whole, lambda: (one, end), shorter)
    new = fit_of(problem, scores)
    good = (length > 0) & jnp.isfinite(new.loss)
    return select(good, (point(length), new, length), (params, fit, 0 * one))
