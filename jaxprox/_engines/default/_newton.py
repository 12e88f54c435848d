"""A proximal Newton step for a linear model, on a working set of features and a sample of rows.

The gradient is always exact, so the sample and the working set affect the speed but not the solution. A step
reads the data twice. Its quadratic model is a small dense matrix, on which many cheap steps can be taken.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._engines.default._accelerated import accelerate, fresh_pace, shortest_step
from jaxprox._engines.default._splitting import split
from jaxprox._numerics import like
from jaxprox._pytree import PyTree
from jaxprox.data._arrays import is_sparse
from jaxprox.data._sparse import gather
from jaxprox.problems._problem import Problem, scores_of
from jaxprox.prox import Regularizer


class Fit(NamedTuple):
    """The loss and its gradient at a point, and the score of each example."""

    loss: jax.Array
    grads: PyTree
    scores: jax.Array | None


class Scales(NamedTuple):
    """Each feature's mean square, and each row's squared length once the features are scaled by that."""

    features: jax.Array
    rows: jax.Array


def sample_size(rows: int, features: int) -> int:
    """Enough rows to get the Hessian right to about a third in every direction."""
    wanted = max(4096, min(32 * features, 16384))
    return rows if rows <= 1.25 * wanted else wanted


def measure_scales(problem: Problem) -> Scales:
    X = problem.data[0]
    if is_sparse(X):
        features = X.squared().transposed_times(jnp.ones(X.shape[0], X.dtype))
    else:
        features = jnp.einsum("nd,nd->d", X, X)
    features = jnp.where(features > 0, features / X.shape[0], 1)
    rows = X.squared() @ (1 / features) if is_sparse(X) else jnp.sum(X * X / features[None], axis=1)
    return Scales(features, rows + 1)


def evaluate(problem: Problem, params: PyTree) -> Fit:
    loss = scores_of(problem)
    X, *targets = problem.data
    scores = loss.predict(params, X)
    slopes = loss.slopes(scores, *targets) / len(scores)
    grads = X.transposed_times(slopes) if is_sparse(X) else jnp.matmul(slopes, X, precision="highest")
    return Fit(jnp.mean(loss.pointwise(scores, *targets)), loss.join(grads, slopes.sum()), scores)


def newton_step(
    problem: Problem, size: int, params: PyTree, fit: Fit, scales: Scales, damping: jax.Array, key: jax.Array
) -> tuple[PyTree, Fit, jax.Array, jax.Array]:
    """One step on `size` features. Returns the point, its fit, the next damping and a short prox step."""
    loss = scores_of(problem)
    X, *targets = problem.data
    coef, intercept = loss.split(params, X.shape[1])
    grads, intercept_grad = loss.split(fit.grads, X.shape[1])
    penalty = loss.coef_regularizer(problem.regularizer)
    assert fit.scores is not None and penalty is not None

    bends = loss.curvatures(fit.scores, *targets)
    # The damping stands in where the loss is flat, and the absolute value where it is concave.
    bends = (jnp.abs(bends) + damping * (targets[1] if len(targets) > 1 else 1)) / len(bends)
    chosen = jnp.arange(size, dtype=jnp.int32)
    if size < len(coef):
        chosen = _working_set(penalty, coef, grads, scales.features * bends.sum(), size)
        penalty = jax.tree.map(
            lambda field: field[chosen] if jnp.shape(field) == coef.shape else field, penalty
        )
    block, weights = _sample(X, chosen, bends, scales.rows, key)
    start, slope = coef[chosen], grads[chosen]
    if intercept is not None:
        # Minimising over the intercept first centres the features, whose means would spoil the conditioning.
        centre = weights @ block / weights.sum()
        block, slope = block - centre[None], slope - centre * intercept_grad
    block = block * jnp.sqrt(weights)[:, None]
    hessian = jnp.matmul(block.T, block, precision="highest")
    # A feature that the sample missed gets its typical curvature. The ridge covers the product's rounding.
    diagonal, typical = jnp.diagonal(hessian), scales.features[chosen] * bends.sum()
    eps = float(jnp.finfo(coef.dtype).eps)
    diagonal = jnp.where(diagonal > eps**2 * typical, diagonal * (1 + 8 * eps + damping), typical)
    hessian = jnp.where(jnp.eye(size, dtype=bool), diagonal[None], hessian)

    def model(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = slope + jnp.matmul(hessian, point - start, precision="highest")
        return jnp.vdot(point - start, slope + gradient) / 2, gradient

    metric, guess = diagonal, start
    if not penalty._traits.is_elementwise:
        metric, guess = diagonal.max(), split(hessian, slope, start, penalty)
    solution, pace = accelerate(model, penalty, metric, guess, fresh_pace(guess), 1000, 0.01)
    move = solution - start
    expected = jnp.vdot(move, hessian @ move)
    if intercept is not None:
        intercept = intercept - intercept_grad / bends.sum() - jnp.vdot(centre, move)
        expected += intercept_grad**2 / bends.sum()
    target = loss.join(coef.at[chosen].set(solution), intercept)
    params, fit, length = _search(problem, params, fit, target, expected, bends)
    damping = jnp.where(length == 1, damping / 4, jnp.maximum(damping, 1e-4) * 2 / jnp.maximum(length, 1e-3))
    return params, fit, jnp.clip(damping, eps**2, 1e6), shortest_step(metric, pace)


def _working_set(
    penalty: Regularizer, coef: jax.Array, grads: jax.Array, diagonal: jax.Array, size: int
) -> jax.Array:
    """The nonzero coefficients, then those that would move most, then those nearest to moving."""
    moves = jnp.abs(penalty.prox(coef - grads / diagonal, 1 / diagonal) - coef) * jnp.sqrt(diagonal)
    priority = jnp.where(moves > 0, moves, -1 / jnp.abs(grads))
    return jnp.sort(jax.lax.top_k(jnp.where(coef != 0, jnp.inf, priority), size)[1])


def _sample(
    X: Any, chosen: jax.Array, bends: jax.Array, lengths: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Dense rows on the chosen features, and weights under which their Gram matrix estimates the Hessian.

    A row's chance grows with its curvature and its scaled length, so that rare features are not missed.
    """
    count = sample_size(X.shape[0], len(chosen))
    rows, weights = jnp.arange(count, dtype=jnp.int32), bends
    if count < X.shape[0]:
        totals = jnp.cumsum(bends * lengths)
        spacing = totals[-1] / count
        marks = (like(rows, bends) + jax.random.uniform(key, (count,), bends.dtype)) * spacing
        rows = jnp.minimum(jnp.searchsorted(totals, marks, side="right"), X.shape[0] - 1)
        weights = spacing / gather(lengths, rows)
    if is_sparse(X):
        return X.take(rows).dense_columns(chosen), weights
    block = X if count == X.shape[0] else gather(X, rows)
    return (block if len(chosen) == X.shape[1] else jnp.take(block, chosen, axis=1, mode="clip")), weights


def _search(
    problem: Problem, params: PyTree, fit: Fit, target: PyTree, expected: jax.Array, bends: jax.Array
) -> tuple[PyTree, Fit, jax.Array]:
    """Backtracks from `target` until the objective falls. Returns the length taken, 0 if none would do.

    `expected` is the model's curvature along the step. Once the objective's change is lost in rounding, a
    step is good if the true curvature is not much larger.
    """
    before = fit.loss + problem.regularizer.value(params)
    noise = 16 * float(jnp.finfo(before.dtype).eps) * jnp.abs(before)

    def attempt(carry: tuple) -> tuple:
        length = carry[0] / 2 * jnp.where(carry[0] > 0.2, 1, 0.25)
        point = jax.tree.map(
            lambda old, new: jnp.where(length == 1, new, old + length * (new - old)), params, target
        )
        new = evaluate(problem, point)
        assert new.scores is not None and fit.scores is not None
        after = new.loss + problem.regularizer.value(point)
        bend = jnp.vdot(bends, (new.scores - fit.scores) ** 2)
        falls = after <= before - jnp.maximum(noise, 0.05 * length * expected)
        flat = (after <= before + noise) & (bend <= 1.5 * length * expected + noise * noise)
        return length, point, new, jnp.isfinite(after) & (jnp.isinf(before) | falls | flat)

    start = jnp.full((), 2, before.dtype), params, fit, jnp.array(False)
    length, point, new, good = jax.lax.while_loop(
        lambda carry: ~carry[-1] & (carry[0] > 1e-4), attempt, start
    )
    return jax.tree.map(lambda a, b: jnp.where(good, a, b), (point, new, length), (params, fit, 0 * length))
