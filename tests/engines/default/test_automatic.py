"""`solve` with no optimiser, against CVXPY and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from tests.support import assert_trees_equal, lasso, liblinear_objective, regression

pytestmark = pytest.mark.usefixtures("standard_promotion", "quick_compilation")


def correlated(rows, features, scales=1.0):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, features)) + 2 * random.standard_normal((rows, 1))
    scores = X[:, :6] @ [1, -1, 1, -1, 1, -1] + random.logistic(size=rows)
    return X * scales, scores


def logistic_objective(X, y, strength, w):
    return (
        np.logaddexp(0, -y * (X @ np.asarray(w, float))).mean()
        + strength * np.abs(np.asarray(w, float)).sum()
    )


def own_logistic(w, batch):
    return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))


CASES = {
    "many rows": (20_000, 10, 1.0, 1e-3),
    "many features": (60, 2_000, 1.0, 3e-2),
    "badly scaled": (500, 12, np.logspace(3, -3, 12), 1e-4),
}


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "features", "scales", "strength"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("form", ["linear_model", "own loss"])
def test_it_reaches_liblinears_optimum_in_float32(rows, features, scales, strength, form):
    X, scores = correlated(rows, features, scales)
    y, l1 = np.sign(scores), jp.prox.L1(strength)
    problem = (
        jp.problems.linear_model(X, y, regularizer=l1)
        if form == "linear_model"
        else jp.Problem(own_logistic, (X, y), l1)
    )
    # A feature's gradient, and its rounding error, grow with its scale.
    result = jp.solve(problem, np.zeros(features, np.float32), tol=1e-5 if np.ndim(scales) == 0 else 3e-4)
    assert result.status == jp.Status.CONVERGED
    assert ("Newton" if form == "linear_model" else "accelerated") in result.method and result.method in repr(
        result
    )
    assert logistic_objective(X, y, strength, result.params) <= liblinear_objective(X, y, strength) * (
        1 + 1e-5
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_it_recovers_from_a_start_where_the_loss_is_flat():
    X, scores = correlated(500, 12, np.logspace(3, -3, 12))
    y, l1 = np.sign(scores), jp.prox.L1(1e-4)
    for problem in jp.problems.linear_model(X, y, regularizer=l1), jp.Problem(own_logistic, (X, y), l1):
        result = jp.solve(problem, np.full(12, 50.0), tol=1e-8)
        assert result.status == jp.Status.CONVERGED
        assert result.history["objective"][-1] == pytest.approx(liblinear_objective(X, y, 1e-4), rel=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("l1", "support"), [(0.12, (1, 200)), (0.03, (256, 870)), (1e-4, (1024, 1500))])
def test_sparse_data_with_an_intercept_and_a_support_of_any_size(l1, support):
    from sklearn.linear_model import ElasticNet

    random = np.random.default_rng(0)
    X = scipy.sparse.csr_matrix((random.random((300, 1_500)) < 0.03) * random.uniform(1, 3, (300, 1_500)))
    y = X @ random.standard_normal(1_500) * 0.3 + 50
    expected = ElasticNet(l1 + 0.2, l1_ratio=l1 / (l1 + 0.2), tol=1e-13, max_iter=10_000).fit(X, y)
    problem = jp.problems.linear_model(X, y, "squared", jp.prox.ElasticNet(l1, 0.2), fit_intercept=True)
    result = jp.solve(problem, {"coef": np.zeros(1_500), "intercept": 0.0}, tol=1e-9)
    assert result.status == jp.Status.CONVERGED and support[0] < np.count_nonzero(expected.coef_) < support[1]
    np.testing.assert_allclose(result.params["coef"], expected.coef_, atol=1e-7)
    np.testing.assert_allclose(result.params["intercept"], expected.intercept_, atol=1e-6)


@pytest.mark.slow
def test_rare_features_are_fitted_though_the_hessian_is_sampled():
    random = np.random.default_rng(0)
    X = (random.random((30_000, 40)) < np.logspace(-0.3, -4, 40)) * 1.0
    y = np.sign(X @ random.standard_normal(40) * 3 + random.logistic(size=30_000))
    result = jp.solve(
        jp.problems.linear_model(scipy.sparse.csr_array(X), y, regularizer=jp.prox.L1(3e-6)),
        jnp.zeros(40),
        tol=1e-6,
        epochs=25,
    )
    assert result.status == jp.Status.CONVERGED and "4096 rows" in result.method
    assert logistic_objective(X, y, 3e-6, result.params) <= liblinear_objective(X, y, 3e-6) * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["groups", "simplex", "huber"])
def test_other_regularizers_and_losses_reach_cvxpys_optimum(name):
    cp = pytest.importorskip("cvxpy")
    X, y = correlated(80, 12, np.logspace(-3, 3, 12))
    w = cp.Variable(12)
    squares = cp.sum_squares(X @ w - y) / 160
    loss, phi, goal, constraints = {
        "groups": (
            "squared",
            jp.prox.GroupL2(0.05, groups=np.arange(12) // 3),
            squares + 0.05 * sum(cp.norm(w[i : i + 3]) for i in range(0, 12, 3)),
            [],
        ),
        "simplex": ("squared", jp.prox.Simplex(), squares, [w >= 0, cp.sum(w) == 1]),
        "huber": ("huber", jp.prox.Box(-1.0, 1.0), cp.sum(cp.huber(X @ w - y, 0.1)) / 160, [cp.abs(w) <= 1]),
    }[name]
    result = jp.solve(jp.problems.linear_model(X, y, loss, phi, delta=0.1), np.full(12, 5.0), tol=1e-7)
    assert result.status == jp.Status.CONVERGED
    assert result.history["objective"][-1] == pytest.approx(
        cp.Problem(cp.Minimize(goal), constraints).solve("CLARABEL"), rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_loss_that_overflows_or_leaves_its_domain_on_a_long_step():
    counts = np.array([1e-3, 1.0, 1e4])

    def loss(p, _):
        return jnp.sum(jnp.exp(p["a"]) - counts * p["a"]) + jnp.sum(counts * p["b"] - jnp.log(p["b"]))

    result = jp.solve(jp.Problem(loss), {"a": np.full(3, -20.0), "b": np.full(3, 100.0)}, tol=1e-8)
    assert result.status == jp.Status.CONVERGED
    np.testing.assert_allclose([np.exp(result.params["a"]), 1 / result.params["b"]], [counts] * 2, rtol=1e-4)


@pytest.mark.parametrize("phi", [jp.prox.MCP(0.3, 3.0), jp.prox.L0(0.02)], ids=["MCP", "L0"])
def test_a_nonconvex_penalty_gives_the_unbiased_fit_on_the_true_support(phi):
    X, _ = regression(200, 8)
    y = X[:, :3] @ [2.0, -3.0, 1.5] + 0.1 * np.random.default_rng(1).standard_normal(200)
    result = jp.solve(jp.problems.linear_model(3 * X, 3 * y, "squared", phi), jnp.zeros(8), tol=1e-4)
    assert result.status == jp.Status.CONVERGED
    np.testing.assert_allclose(result.params, np.pad(np.linalg.lstsq(X[:, :3], y)[0], (0, 5)), atol=1e-4)


@pytest.mark.slow
def test_vmap_trials_and_resume():
    def fit(strength, **options):
        return jp.solve(lasso(strength=strength), jnp.zeros(5), **options)

    swept = jax.vmap(lambda strength: fit(strength, tol=1e-5))(jnp.array([0.1, 100.0]))
    np.testing.assert_array_equal(swept.status, jp.Status.CONVERGED)
    assert swept.epochs[1] == 0
    whole = fit(0.1, epochs=3, trials=2)
    np.testing.assert_allclose(whole.params[1], swept.params[0], atol=1e-4)
    assert_trees_equal(fit(0.1, epochs=2, resume=fit(0.1, epochs=1, trials=2)), whole)


@pytest.mark.parametrize(
    ("problem", "dtype", "error", "message"),
    [
        (lasso(), "float16", TypeError, "Cast it to float32"),
    ],
)
def test_what_it_cannot_solve_is_refused(problem, dtype, error, message):
    with pytest.raises(error, match=message):
        jp.solve(problem, np.zeros(5, dtype))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_l0_leaves_zero_although_a_step_of_one_would_not():
    X, _ = regression(200, 8)
    problem = jp.problems.linear_model(0.01 * X, X[:, 0], "squared", jp.prox.L0(0.02))
    assert jp.measures.natural_residual(problem, jnp.zeros(8)) == 0
    np.testing.assert_allclose(
        jp.solve(problem, jnp.zeros(8), tol=1e-9).params, 100 * np.eye(8)[0], atol=1e-4
    )
