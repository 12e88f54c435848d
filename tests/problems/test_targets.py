"""Linear models of several targets, and problems with no loss."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import MultiTaskLasso

import jaxprox as jp
from jaxprox import prox as p
from jaxprox.estimators import ProximalRegressor
from tests.support import slow

pytestmark = pytest.mark.usefixtures("quick_compilation")


def tasks(rows=60, features=12, targets=3):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features)) * (random.random((rows, features)) < 0.6)
    Y = X[:, :4] @ random.normal(size=(4, targets)) + 0.3 * random.normal(size=(rows, targets))
    return X, Y + 1000 * np.arange(targets), random.uniform(0.5, 2, rows)


@pytest.mark.parametrize(
    ("shape", "form", "tolerance"),
    [
        ((60, 12, 3), np.float32, 2e-4),
        slow((60, 12, 3), lambda X: X + 500, 1e-7),
        slow((60, 12, 1), np.float64, 1e-7),
        slow((150, 1200, 4), scipy.sparse.csr_array, 1e-6),
    ],
)
def test_the_estimator_is_the_multi_task_lasso(shape, form, tolerance):
    X, Y, weights = tasks(*shape)
    X = form(X)
    dense = np.float64(X.toarray() if scipy.sparse.issparse(X) else X)
    ours = ProximalRegressor(p.GroupL2(0.1, axis=1)).fit(X, Y, weights)
    theirs = MultiTaskLasso(0.1, tol=1e-14, max_iter=100_000).fit(dense, Y, weights)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0, strict=True)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=tolerance)
    assert ours.intercept_.shape == theirs.intercept_.shape
    np.testing.assert_allclose(ours.predict(X), theirs.predict(dense), atol=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "quantile", "poisson", lambda s, y: jnp.log(jnp.cosh(s - y))])
def test_with_an_entrywise_penalty_each_target_is_fitted_as_if_alone(x64, loss):
    X, Y, weights = tasks(targets=2)
    Y = np.abs(Y - [0, 1000])

    def fit(y):
        problem = jp.problems.linear_model(
            X, y, loss, p.L1(0.02), fit_intercept=True, sample_weight=weights, quantile=0.3
        )
        start = {"coef": np.zeros((12, *y.shape[1:])), "intercept": np.zeros(y.shape[1:])}
        result = jp.solve(problem, start, tol="auto")
        assert result.status == jp.Status.CONVERGED
        return np.concatenate([result.params["coef"], result.params["intercept"][None]])

    np.testing.assert_allclose(fit(Y), np.column_stack([*map(fit, Y.T)]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_stochastic_methods_and_paths_take_several_targets(form):
    X, Y, _ = tasks()
    X, Y, start = form(np.float32(X)), np.float32(Y - Y.mean(0)), jnp.zeros((12, 3))
    problem = jp.problems.linear_model(X, Y, "squared", p.GroupL2(0.1, axis=1))
    best = jp.solve(problem, start, tol="auto").params
    found = jp.solve(problem, start, jp.prox_svrg(0.03, problem.regularizer, 60), batch_size=1, epochs=60)
    np.testing.assert_allclose(found.params, best, atol=1e-3)
    free = jp.problems.linear_model(X, Y, "squared")
    path = jp.regularization_path(free, start, lambda s: p.GroupL2(s, axis=1), [1.0, 0.1])
    np.testing.assert_allclose(path.params[-1], best, atol=1e-4)


def test_one_column_is_a_vector_and_wrong_shapes_are_named():
    X, Y, _ = tasks()
    assert jp.problems.linear_model(X, Y[:, :1], "squared", p.L2(1.0)).data[1].shape == (60,)
    with pytest.raises(ValueError, match=r"Start from jnp.zeros\(\(12, 3\)\)"):
        jp.solve(jp.problems.linear_model(X, Y, "squared"), jnp.zeros(12))
    with pytest.raises(ValueError, match="`y` must hold one target"):
        jp.problems.linear_model(X, Y > 0, "logistic")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "subspace"])
def test_basis_pursuit_needs_no_loss(kind):
    A = np.random.default_rng(0).normal(size=(15, 40)).astype(np.float32)
    b = A[:, :3] @ np.float32([1, -2, 3])
    fits = p.Composed(p.Box(b, b), A) if kind == "rows" else p.AffineSet(A, b)
    result = jp.solve(jp.Problem(None, None, p.L1(1.0) + fits), jnp.zeros(40), tol="auto")
    parts = scipy.optimize.linprog(np.ones(80), A_eq=np.hstack([A, -A]), b_eq=b).x
    assert result.status == jp.Status.CONVERGED and np.count_nonzero(result.params) == 3
    np.testing.assert_allclose(result.params, parts[:40] - parts[40:], atol=1e-5)


@pytest.mark.parametrize(
    ("phi", "least"),
    [
        (p.Simplex() + p.Box(0.2, 0.5), 0),
        slow(p.L2Ball(1.0) + p.Shifted(p.L2Ball(1.0), 1.0), 0),
        slow(p.Shifted(p.L1(1e-3), 1e4), 0),
        slow(p.Entropy(1.0), -3 / np.e),
        slow(p.Entropy(1.0) + p.Simplex(), -np.log(3)),
    ],
)
def test_a_regulariser_alone_is_minimised(phi, least):
    result = jp.solve(jp.Problem(None, None, phi), jnp.array([5.0, -1.0, 0.0]), tol="auto")
    assert result.status == jp.Status.CONVERGED and phi.value(result.params) == pytest.approx(least, abs=1e-5)


def test_data_without_a_loss_is_refused():
    with pytest.raises(TypeError, match="`loss` is None"):
        jp.Problem(None, jnp.ones(3))
