"""The estimators against other solvers, on scikit-learn's bundled data."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import sklearn
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale

from jaxprox.estimators import ProximalClassifier, ProximalRegressor
from jaxprox.prox import L0, L1, MCP, ElasticNet, GroupL2, Simplex

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.usefixtures("quick_compilation"),
]
X, Y = datasets.load_diabetes(return_X_y=True)
EXACT = {"tol": 1e-13, "max_iter": 10**6}


def assert_same_model(ours, theirs, tolerance):
    size = np.abs(theirs.coef_).max()
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=tolerance * size)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("features", "targets"), [(1, 1), (1e7, 1e-3), (1e-6, 1e8)])
def test_lasso_in_any_units(features, targets):
    alpha, data = 0.2 * features * targets, ((X + 1) * features, Y * targets)
    weights = np.arange(len(Y)) % 4
    theirs = linear_model.Lasso(alpha, **EXACT).fit(*data, weights)
    assert_same_model(ProximalRegressor(L1(alpha)).fit(*data, weights), theirs, 1e-6)


@pytest.mark.slow
def test_elastic_net_without_an_intercept():
    theirs = linear_model.ElasticNet(0.5, l1_ratio=0.9, fit_intercept=False, **EXACT).fit(X, Y)
    assert_same_model(ProximalRegressor(ElasticNet(0.45, 0.05), fit_intercept=False).fit(X, Y), theirs, 1e-6)


@pytest.mark.slow
def test_a_large_sparse_matrix_in_float32():
    random = np.random.default_rng(0)
    A = scipy.sparse.random(700, 300, 0.05, "csc", np.float32, random)
    b = A[:, :10] @ np.arange(1.0, 11.0) + 3 + 0.1 * random.standard_normal(700)
    ours = ProximalRegressor(L1(0.01)).fit(A, b)
    assert ours.coef_.dtype == np.float32
    assert_same_model(ours, linear_model.Lasso(0.01, **EXACT).fit(A.astype(float), b), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine])
def test_l1_logistic_regression(load):
    A, labels = load(return_X_y=True)
    A, new = scale(A), tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)
    options = {"l1_ratio": 1} if new else {"penalty": "l1"}
    theirs = linear_model.LogisticRegression(
        C=1 / (0.03 * len(A)), solver="saga", tol=1e-9, max_iter=10**5, random_state=0, **options
    ).fit(A, labels)
    ours = ProximalClassifier(L1(0.03)).fit(A, labels)
    assert_same_model(ours, theirs, 1e-5)
    np.testing.assert_allclose(ours.predict_proba(A), theirs.predict_proba(A), atol=1e-5)


@pytest.mark.slow
def test_balanced_classes_have_even_odds_without_features():
    A, labels = datasets.load_breast_cancer(return_X_y=True)
    for class_weight, odds in [(None, 357 / 212), ("balanced", 1), ({0: 3}, 357 / 636)]:
        model = ProximalClassifier(L1(1e4), class_weight=class_weight).fit(A, labels)
        np.testing.assert_allclose(np.exp(model.intercept_), odds, rtol=1e-6)


@pytest.mark.slow
def test_mcp_reaches_skglms_objective(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling skglm takes far longer than running it
    skglm = pytest.importorskip("skglm")
    monkeypatch.setattr("skglm.penalties.separable.bool_", np.bool_, raising=False)  # numba's, for NumPy
    A = scale(X)

    def objective(model, alpha):
        size = np.minimum(np.abs(model.coef_), 3 * alpha)
        return np.mean((A @ model.coef_ + model.intercept_ - Y) ** 2) / 2 + np.sum(alpha * size - size**2 / 6)

    for alpha in (0.5, 2.0, 5.0, 15.0):
        theirs = skglm.MCPRegression(alpha, gamma=3, tol=1e-10).fit(A, Y)
        ours = ProximalRegressor(MCP(alpha, 3.0)).fit(A, Y)
        assert objective(ours, alpha) <= objective(theirs, alpha) * (1 + 1e-8)


@pytest.mark.slow
def test_huber_regression_on_the_simplex():
    A, b = scale(X), scale(Y)
    ours = ProximalRegressor(Simplex(), loss="huber", delta=0.5).fit(A, b)
    theirs = scipy.optimize.minimize(
        lambda p: scipy.special.huber(0.5, A @ p[1:] + p[0] - b).mean(),
        np.full(11, 0.1),
        method="SLSQP",
        bounds=[(None, None)] + [(0, None)] * 10,
        constraints={"type": "eq", "fun": lambda p: p[1:].sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose([ours.intercept_, *ours.coef_], theirs.x, atol=1e-5)


@pytest.mark.slow
def test_groups_drop_a_feature_from_all_classes():
    A, labels = datasets.load_wine(return_X_y=True)
    A = scale(A)
    model = ProximalClassifier(GroupL2(0.1, axis=1)).fit(A, labels)
    slopes = A.T @ (model.predict_proba(A) - np.eye(3)[labels]) / len(A)
    norms = np.linalg.norm(model.coef_, axis=0)
    assert 0 < np.count_nonzero(norms) < 13 and np.linalg.norm(slopes[norms == 0], axis=1).max() < 0.1
    np.testing.assert_allclose(
        slopes[norms > 0], -0.1 * (model.coef_.T[norms > 0] / norms[norms > 0, None]), atol=1e-7
    )


@pytest.mark.slow
def test_l0_leaves_the_start_on_small_features():
    ours = ProximalRegressor(L0(30.0)).fit(X, Y)
    kept = ours.coef_ != 0
    assert 0 < kept.sum() < 10
    np.testing.assert_allclose(ours.coef_[kept], linear_model.LinearRegression().fit(X[:, kept], Y).coef_)
