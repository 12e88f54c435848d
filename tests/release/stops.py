"""Runs of the default solver that stop early, in each kind of state that it has, and their answers.

`record` pickles them, and writes them with Orbax. Never change a problem here: the stored runs are resumed
on it.
"""

import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxprox as jp
from tests.support import assert_trees_equal

# Records depend on all of this, so it draws no random numbers. Each problem has one solution.
X = np.sin(np.arange(360.0) ** 2).reshape(120, 3).astype(np.float32)
EXACT = X[:, 0] - 2 * X[:, 2]
NOISY = EXACT + np.cos(np.arange(120.0) ** 2).astype(np.float32)
SPOILT = EXACT + np.float32(5) * (np.arange(120) % 10 == 0)
ALIKE = X + np.float32(20)
WIDE = (np.sin(np.arange(8000.0) ** 2) * (np.arange(8000) % 13 == 0)).reshape(20, 400).astype(np.float32)
SIGNAL = np.cumsum(np.cos(np.arange(40.0) ** 2)).astype(np.float32)
DIFFERENCES = np.diff(np.eye(40), 2, axis=0)
START, L1 = np.full(3, 0.5, np.float32), jp.prox.L1(0.1)
# The stored runs stop at least 2e-2 from their solutions, and end within 1e-4. Other methods get room.
TOLERANCE = 5e-3


def residuals(w, batch):
    return batch[0] @ w - batch[1]


def deviation(w, batch):
    return jnp.mean(jnp.abs(residuals(w, batch)))


def least_deviations(X, y, penalty):
    """Minimises `mean |X w - y| + sum |penalty w|`, as a linear programme."""
    rows, targets = np.vstack([X.astype(float) / len(X), penalty]), np.r_[y / len(y), np.zeros(len(penalty))]
    free, eye = X.shape[1], np.eye(len(rows))
    costs, bounds = np.r_[np.zeros(free), np.ones(2 * len(rows))], [(None, None)] * free
    bounds += [(0, None)] * 2 * len(rows)
    return scipy.optimize.linprog(costs, A_eq=np.c_[rows, eye, -eye], b_eq=targets, bounds=bounds).x[:free]


def fused_deviations():
    penalty = np.c_[0.1 * np.diff(np.eye(3), axis=0), np.zeros(2)]
    found = least_deviations(np.c_[X + 1, np.ones(120)], NOISY, penalty)
    return {"coef": found[:3], "intercept": found[3]}


def ridge_of_unit_norm():
    def ridge(strength):
        return np.linalg.solve(X.T @ X + strength * np.eye(3), X.T @ NOISY)

    return ridge(scipy.optimize.brentq(lambda strength: np.linalg.norm(ridge(strength)) - 1, 0, 1e4))


def elastic_net():
    from sklearn.linear_model import ElasticNet

    model = ElasticNet(alpha=0.04, l1_ratio=0.5, fit_intercept=False, tol=1e-12, max_iter=100_000)
    return model.fit(WIDE.astype(float), NOISY[:20].astype(float)).coef_


class Stop(NamedTuple):
    """A run that stops after `epochs`. `solution` finds its answer without jaxprox."""

    problem: jp.Problem
    solution: Callable[[], Any]
    epochs: int = 1
    start: Any = START
    tol: str | None = "auto"


def trend(decades):
    """Trend filtering, with weights that span some decades. Its dual is least squares in a box."""
    weights = np.logspace(0, -decades, 40).astype(np.float32)
    y, rows, term = weights * SIGNAL, DIFFERENCES / weights, jp.prox.Composed(jp.prox.L1(0.5), DIFFERENCES)

    def solution():
        dual = scipy.optimize.lsq_linear(rows.T, y, (-20, 20), "bvls", tol=1e-14, max_iter=1000).x
        return (y - rows.T @ dual) / weights

    problem = jp.problems.linear_model(np.diag(weights), y, "squared", term)
    return Stop(problem, solution, start=np.zeros(40, np.float32))


def stops():
    p, linear, l1 = jp.prox, jp.problems.linear_model, 0.1 * np.eye(3)
    staged = Stop(
        jp.problems.composite(residuals, (ALIKE, NOISY), p.L1(1.0), L1),
        lambda: least_deviations(ALIKE, NOISY, l1),
    )
    by_prox = jp.Problem(
        lambda w, _: 0 * jnp.sum(w), (X, SPOILT), L1, prox_loss=lambda row: p.AbsResidual(*row)
    )
    cycles = Stop(
        jp.Problem(deviation, (X, SPOILT), L1, smooth=False),
        lambda: least_deviations(X, SPOILT, l1),
        epochs=2,
        tol=None,
    )
    return {
        "multipliers with a stride": trend(1),
        "multipliers with a stalled stride": trend(2),
        "multipliers without a stride": Stop(
            linear(X, NOISY, "squared", p.Composed(p.Box(-np.inf, 1.0), lambda w: jnp.sum(w**2))),
            ridge_of_unit_norm,
            epochs=4,
        ),
        "multipliers of a loss": Stop(
            linear(X, NOISY, "absolute", L1), lambda: least_deviations(X, NOISY, l1), epochs=2
        ),
        "multipliers of a loss and a term": Stop(
            linear(X + 1, NOISY, "absolute", p.Composed(L1, jnp.diff), fit_intercept=True),
            fused_deviations,
            epochs=2,
            start={"coef": START, "intercept": START[0]},
        ),
        "cycles": cycles,
        "cycles of proximal steps": cycles._replace(problem=by_prox, start=-400 * START),
        "cycles before multipliers": staged._replace(epochs=3),
        "multipliers after cycles": staged._replace(epochs=21),
        "coordinates": Stop(
            linear(scipy.sparse.csr_array(WIDE), NOISY[:20], "squared", p.L1(0.02) + p.SquaredL2(0.02)),
            elastic_net,
            start=np.zeros(400, np.float32),
        ),
    }


STOPS = stops()


def checkpoint_of(release):
    return pathlib.Path(__file__).parent.parent / "ecosystem" / "checkpoints" / release / "stops"


def finish(name, stopped):
    stop = STOPS[name]
    return jp.solve(stop.problem, stop.start, tol=stop.tol, epochs=1000 if stop.tol else 100, resume=stopped)


def record(name):
    """The `Result` at the stop, and the answer that it resumes to."""
    stop = STOPS[name]
    stopped = jp.solve(stop.problem, stop.start, tol=stop.tol, epochs=stop.epochs)
    answer = finish(name, stopped).params
    return {"stopped": stopped, "answer": answer, "objective": stop.problem.objective(answer)}


def distance(one, other):
    return np.max(jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(np.asarray(a) - b).max(), one, other)))


def assert_resumes_to_its_answer(name, stored):
    """Only the end is compared, so a later method may take another way there."""
    stop, stopped = STOPS[name], stored["stopped"]
    before, solution = stopped if isinstance(stopped, dict) else vars(stopped), stop.solution()
    np.testing.assert_array_less(3 * TOLERANCE, distance(before["params"], solution), "It stopped too late.")
    result = finish(name, stopped)
    np.testing.assert_equal(int(result.status), jp.Status.CONVERGED if stop.tol else jp.Status.MAX_EPOCHS)
    np.testing.assert_array_less(stop.epochs, result.epochs)
    past = {key: result.history[key][: stop.epochs + 1] for key in before["history"]}
    assert_trees_equal(past, before["history"])
    # With terms, `tol="auto"` allows the objective a relative 1e-5 in float32.
    np.testing.assert_allclose(stop.problem.objective(result.params), stored["objective"], rtol=1e-4)
    for answer in (stored["answer"], solution):
        np.testing.assert_array_less(distance(result.params, answer), TOLERANCE)
