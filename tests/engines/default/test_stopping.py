"""On data in any units, a run matches CVXPY or does not claim to, and its derivative is right or NaN."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import jaxprox as jp
from jaxprox.estimators import ProximalClassifier, ProximalRegressor
from tests.engines.default import family

pytestmark = pytest.mark.usefixtures("quick_compilation")
SEEDS = range(3)


def table(quick, slow):
    rows = [row.split() for row in quick] + [
        pytest.param(*row.split(), marks=pytest.mark.slow) for row in slow
    ]
    return pytest.mark.parametrize(("front", "loss", "penalty", "dtype"), rows)


def by_solve(case, dtype, own=False):
    result = jp.solve(family.problem(case, dtype, own), family.start(dtype), tol="auto")
    return result.params["coef"], result.params["intercept"], result.status == jp.Status.CONVERGED


def by_path(case, dtype):
    problem, strengths = family.problem(case, dtype, penalised=False), case.strength * np.array([5.0, 1.0])
    path = jp.regularization_path(problem, family.start(dtype), family.PENALTIES[case.penalty], strengths)
    return path.params["coef"][1], path.params["intercept"][1], path.status[1] == jp.Status.CONVERGED


def by_estimator(case, dtype):
    phi = family.PENALTIES[case.penalty](case.strength)
    model = ProximalRegressor(
        phi, loss=case.loss, delta=case.unit / 2, quantile=family.QUANTILE, max_iter=100
    )
    if case.loss in ("logistic", "hinge"):
        model = ProximalClassifier(phi, loss=case.loss, max_iter=100)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model.fit(case.X.astype(dtype), case.y, case.weights)
    return model.coef_.ravel(), np.ravel(model.intercept_)[0], not caught


FRONTS = {
    "solve": by_solve,
    "own": lambda case, dtype: by_solve(case, dtype, own=True),
    "path": by_path,
    "estimator": by_estimator,
}


def cases(loss, penalty, dtype):
    return [
        (twist, family.draw(loss, penalty, twist, seed, dtype)) for twist in family.TWISTS for seed in SEEDS
    ]


@table(
    ["solve huber L1 float32", "solve quantile L1 float32"],
    [
        *("solve squared Simplex float32", "solve squared GroupL2 float64", "solve logistic L2Ball float64"),
        *("solve absolute Box float64", "solve hinge ElasticNet float32", "solve poisson L1 float32"),
        *("own huber L1 float64", "own logistic ElasticNet float32", "own huber GroupL2 float64"),
        *("path squared L1 float32", "path logistic GroupL2 float64", "path absolute L1 float64"),
        *("estimator squared ElasticNet float32", "estimator huber Box float64"),
        *("estimator logistic L1 float32", "estimator logistic Simplex float64"),
        *("estimator quantile L1 float32", "estimator hinge L1 float64", "estimator poisson L1 float64"),
    ],
)
def test_a_run_matches_cvxpy_or_makes_no_claim(front, loss, penalty, dtype, request):
    dtype = getattr(np, dtype)
    if dtype is np.float64:
        request.getfixturevalue("x64")
    matches, claims = [], []
    for twist, case in cases(loss, penalty, dtype):
        coef, intercept, claimed = FRONTS[front](case, dtype)
        matched = family.objective(case, coef, intercept) <= family.optimum(case) * (1 + 1e-4)
        assert matched or not claimed, twist
        # A loss of the user's own cannot be centred, and float32 has too few digits for a shifted column.
        if not (front == "own" and dtype is np.float32 and np.any(case.X.mean(0) > 50 * case.X.std(0))):
            matches.append(matched)
            claims.append(bool(claimed))
    assert np.mean(matches) >= (0.95 if dtype is np.float32 else 1) and np.mean(claims) >= 0.85


@table(
    [],
    [
        "solve squared L1 float32",
        "solve logistic GroupL2 float32",
        "solve huber Box float64",
        "own squared L1 float32",
    ],
)
def test_a_derivative_matches_finite_differences_or_is_nan(front, loss, penalty, dtype, request):
    dtype, own, drawn = getattr(np, dtype), front == "own", cases(loss, penalty, getattr(np, dtype))

    @jax.jit
    def both_modes(problem):
        def coef(factor):
            phi = jax.tree.map(lambda a: a * factor if a.dtype == dtype else a, problem.regularizer)
            scaled = dataclasses.replace(problem, regularizer=phi)
            return jp.solve(scaled, family.start(dtype), tol="auto").params["coef"]

        return jax.jacfwd(coef)(dtype(1)), jax.jacrev(coef)(dtype(1))

    if dtype is np.float64:
        request.getfixturevalue("x64")
    found = [np.asarray(both_modes(family.problem(case, dtype, own))) for _, case in drawn]
    request.getfixturevalue("x64")
    for (twist, case), slopes in zip(drawn, found, strict=True):
        above, below = (
            np.asarray(by_solve(dataclasses.replace(case, strength=case.strength * f), np.float64)[0])
            for f in (1 + 1e-6, 1 - 1e-6)
        )
        spreads = case.X[case.weights > 0].std(0)
        expected = (above - below) / 2e-6 * spreads
        tolerance = 1e-2 * np.abs(expected).max() + 1e-8 * np.abs(above * spreads).max()
        assert not np.any(np.abs(slopes * spreads - expected) > tolerance), twist
        # A loss of the user's own cannot be centred.
        assert np.isfinite(slopes).all() or twist in ("collinear", "several", *["shift"] * own), twist


@pytest.mark.parametrize(
    "form", ["intercept", *(pytest.param(f, marks=pytest.mark.slow) for f in ("mask", "path"))]
)
def test_reverse_mode_with_a_free_leaf(form):
    X, y = np.array([[-1.0], [1.0]], np.float32), np.array([1.0, 5.0], np.float32)
    start = {"coef": np.zeros(1, np.float32), "intercept": np.float32(0)}

    def coef(strength):
        l1 = jp.prox.L1(strength)
        problem = jp.problems.linear_model(
            X, y, "squared", None if form == "path" else l1, fit_intercept=True
        )
        if form == "path":
            return jp.regularization_path(problem, start, jp.prox.L1, strength[None]).params["coef"][0, 0]
        if form == "mask":
            masked = jp.prox.Masked(l1, {"coef": True, "intercept": False})
            problem = jp.Problem(problem.loss.__call__, (X, y), masked)
        return jp.solve(problem, start, tol=1e-6).params["coef"][0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(coef))(np.float32(0.5)), [1.5, -1], rtol=1e-5)


@pytest.mark.slow
def test_a_run_that_did_not_settle_has_no_derivative():
    def total(strength):
        case = family.draw("logistic", "L1", "plain", 0, np.float32)
        problem = family.problem(case, np.float32, strength=strength)
        return jp.solve(problem, family.start(np.float32), tol="auto", epochs=1).params["coef"].sum()

    assert np.isnan(jax.jit(jax.grad(total))(np.float32(0.01)))


def test_free_entries_that_lie_near_a_bound_are_certified():
    optimize, random = pytest.importorskip("scipy.optimize"), np.random.default_rng(0)
    X = random.normal(size=(200, 20))
    y = X @ random.uniform(0.9, 1.05, 20) + 0.01 * random.normal(size=200)
    problem = jp.problems.linear_model(X, y, "squared", jp.prox.Box(0.0, 1.0))
    result = jp.solve(problem, np.zeros(20, np.float32), tol="auto")
    assert result.status == jp.Status.CONVERGED
    np.testing.assert_allclose(result.params, optimize.lsq_linear(X, y, (0, 1), "bvls").x, atol=1e-5)
