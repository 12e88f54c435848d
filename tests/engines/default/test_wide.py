"""Working sets on wide and sparse data in raw units, against certificates and solvers in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import jaxprox as jp
from tests.support import assert_trees_equal

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow
ROWS, FEATURES = 150, 1100


def draw(layout, loss, seed, raw=True):
    """Columns with a common part. If `raw`: in mixed units, with a year, a near copy and an empty one."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((ROWS, FEATURES)) + random.standard_normal((ROWS, 1)) + 1
    X *= random.random(X.shape) < (0.04 if layout == "sparse" else 1)
    X[:, :3] = random.standard_normal((ROWS, 3))
    scores = X[:, :30] @ random.standard_normal(30) / 2 + random.logistic(size=ROWS) / 2
    weights = random.integers(0, 4, ROWS) * 1.0 if raw else np.ones(ROWS)
    if raw:
        X[:, 1], X[:, 3], X[:, 4] = X[:, 1] + 2020, X[:, 0] + 0.01 * random.standard_normal(ROWS), 0
        X[:, 2], X[:, 5:] = X[:, 2] * 1e3, X[:, 5:] * 10 ** random.uniform(-2, 0.5, FEATURES - 5)
    y = {
        "logistic": np.sign(scores - np.median(scores)),
        "softmax": np.digitize(scores, np.quantile(scores, [0.3, 0.7])),
        "poisson": random.poisson(np.exp(scores / scores.std())),
    }.get(loss, scores + 100 * raw)
    return *(a.astype(np.float32).astype(float) for a in (X, y)), weights / weights.mean()


def slopes_and_value(loss, scores, y, weights):
    if loss == "softmax":
        hot = np.eye(3)[y.astype(int)]
        values = scipy.special.logsumexp(scores, 1) - (scores * hot).sum(1)
        return (scipy.special.softmax(scores, 1) - hot) * weights[:, None] / ROWS, weights @ values / ROWS
    slopes, values = {
        "squared": lambda: (scores - y, (scores - y) ** 2 / 2),
        "huber": lambda: (np.clip(scores - y, -1, 1), scipy.special.huber(1, scores - y)),
        "logistic": lambda: (-y * scipy.special.expit(-y * scores), np.logaddexp(0, -y * scores)),
        "poisson": lambda: (np.exp(scores) - y, scipy.special.kl_div(y, np.exp(scores))),
    }[loss]()
    return slopes * weights / ROWS, weights @ values / ROWS


def fit(X, y, weights, loss, phi, dtype, layout, **options):
    X = scipy.sparse.csr_array(X.astype(dtype)) if layout == "sparse" else X.astype(dtype)
    problem = jp.problems.linear_model(X, y, loss, phi, fit_intercept=True, sample_weight=weights)
    outputs = (3,) * (loss == "softmax")
    start = {"coef": np.zeros((FEATURES, *outputs), dtype), "intercept": np.zeros(outputs, dtype)}
    return jp.solve(problem, start, **options)


def point(result):
    return np.asarray(result.params["coef"], float), np.asarray(result.params["intercept"], float)


@pytest.mark.parametrize(
    ("layout", "loss", "dtype"),
    [
        ("sparse", "logistic", np.float32),
        pytest.param("dense", "squared", np.float32, marks=slow),
        pytest.param("sparse", "huber", np.float64, marks=slow),
        pytest.param("dense", "poisson", np.float64, marks=slow),
    ],
)
def test_coordinate_steps_on_raw_columns_match_cvxpy(layout, loss, dtype, request):
    cp = pytest.importorskip("cvxpy")
    if dtype is np.float64:
        request.getfixturevalue("x64")
    for seed, size in enumerate([0.03, 0.003]):
        X, y, weights = draw(layout, loss, seed)
        strengths = (size * np.random.default_rng(0).uniform(0.5, 2, FEATURES)).astype(dtype)
        result = fit(X, y, weights, loss, jp.prox.L1(strengths), dtype, layout, tol="auto")
        assert result.status == jp.Status.CONVERGED and "Newton" in result.method

        shift, scale, w, b = (
            np.eye(FEATURES)[1] * 2020,
            np.maximum(X.std(0), 1),
            cp.Variable(FEATURES),
            cp.Variable(),
        )
        s = scipy.sparse.csr_array((X - shift) / scale) @ w + b
        terms = {
            "squared": (s - y) ** 2 / 2,
            "huber": cp.huber(s - y) / 2,
            "logistic": cp.logistic(-cp.multiply(y, s)),
            "poisson": cp.exp(s) - cp.multiply(y, s),
        }[loss]
        cp.Problem(cp.Minimize(weights @ terms / ROWS + strengths / scale @ cp.abs(w))).solve("CLARABEL")
        ours, theirs = (
            slopes_and_value(loss, X @ coef + intercept, y, weights)[1] + strengths @ np.abs(coef)
            for coef, intercept in (point(result), (w.value / scale, b.value - shift / scale @ w.value))
        )
        assert ours <= theirs * (1 + (1e-5 if dtype is np.float32 else 1e-9))


LABELS = np.random.default_rng(0).permutation(FEATURES) // 7
PER_GROUP = 0.05 * np.random.default_rng(1).uniform(0.5, 2, LABELS.max() + 1)
TIED = {
    "groups": ("dense", "squared", lambda: jp.prox.GroupL2(PER_GROUP, groups=LABELS)),
    "sparse groups": ("sparse", "logistic", lambda: jp.prox.SparseGroup(0.003, 0.003, groups=LABELS)),
    "slope": ("dense", "logistic", lambda: jp.prox.SortedL1(np.linspace(0.04, 0.01, FEATURES))),
    "softmax": ("sparse", "softmax", lambda: jp.prox.L1(0.004)),
    "softmax rows": ("dense", "softmax", lambda: jp.prox.GroupL2(0.05, axis=1)),
}


def residual(X, y, weights, loss, phi, coef, intercept):
    """The largest entry of the natural residual on all features, from a gradient in NumPy."""
    slopes = slopes_and_value(loss, X @ coef + intercept, y, weights)[0]
    return max(np.abs(coef - phi.prox(coef - X.T @ slopes, 1.0)).max(), np.abs(slopes.sum(0)).max())


@pytest.mark.parametrize("name", TIED)
@pytest.mark.slow
def test_a_working_set_of_tied_features_solves_the_whole_problem(name):
    layout, loss, phi = TIED[name]
    X, y, _ = draw(layout, loss, 0, raw=False)
    X[:, 1], weights = X[:, 1] + 20, draw(layout, loss, 0)[2]
    result = fit(X, y, weights, loss, phi(), np.float32, layout, tol="auto")
    assert result.status == jp.Status.CONVERGED and "features" in result.method
    assert point(result)[0].any() and residual(X, y, weights, loss, phi(), *point(result)) < 1e-4


@slow
def test_a_group_that_is_larger_than_the_working_set_enters():
    X, y, weights = draw("dense", "squared", 0, raw=False)
    labels = np.maximum(np.arange(FEATURES) - 999, 0)
    pull = np.linalg.norm(X[:, :1000].T @ (y - y.mean())) / ROWS
    phi = jp.prox.GroupL2(0.99 * pull, groups=labels)
    result = fit(X, y, weights, "squared", phi, np.float32, "dense", tol=1e-4)
    assert result.status == jp.Status.CONVERGED and np.count_nonzero(result.params["coef"]) == 1000
    assert residual(X, y, weights, "squared", phi, *point(result)) < 2e-4


@slow
def test_a_nonconvex_penalty_and_a_box_get_coordinate_steps():
    X, y, weights = draw("sparse", "squared", 0, raw=False)
    for phi in jp.prox.MCP(0.05, 100.0), jp.prox.Box(0.01, 0.02):
        result = fit(X, y, weights, "squared", phi, np.float32, "sparse", tol=1e-5)
        assert result.status == jp.Status.CONVERGED
        assert residual(X, y, weights, "squared", phi, *point(result)) < 2e-5


@slow
def test_coordinate_steps_resume_and_run_under_jit_vmap_and_grad():
    X, y, _ = draw("sparse", "squared", 0, raw=False)

    def solve(strength, **options):
        problem = jp.problems.linear_model(scipy.sparse.csr_array(X), y, "squared", jp.prox.L1(strength))
        return jp.solve(problem, np.zeros(FEATURES, np.float32), **options)

    assert_trees_equal(solve(0.05, epochs=2, resume=solve(0.05, epochs=1)), solve(0.05, epochs=3))
    strengths = np.array([0.05, 0.1], np.float32)
    coefs, slopes = jax.jit(jax.vmap(lambda s: jax.jvp(lambda s: solve(s, tol=1e-6).params, (s,), (s,))))(
        strengths
    )
    for strength, coef, slope in zip(strengths, np.asarray(coefs), np.asarray(slopes), strict=True):
        np.testing.assert_allclose(coef, solve(float(strength), tol=1e-6).params, atol=1e-4)
        used = X[:, coef != 0]
        expected = -strength * np.linalg.solve(used.T @ used / ROWS, np.sign(coef[coef != 0]))
        np.testing.assert_allclose(slope[coef != 0], expected, atol=1e-3)


@slow
def test_a_branch_is_compiled_when_a_run_reaches_it(compilations):
    random = np.random.default_rng(0)
    X = random.standard_normal((500, 400)).astype(np.float32)
    y = X @ random.standard_normal(400).astype(np.float32)

    def solve(strength):
        problem = jp.problems.linear_model(X, y, "squared", jp.prox.L1(strength))
        return jp.solve(problem, np.zeros(400, np.float32), tol=1e-4)

    assert "256 features" in solve(1.5).method and len(compilations) == 1
    full = solve(0.01)
    assert "400 features" in full.method and full.status == jp.Status.CONVERGED and len(compilations) == 2
    whole = jax.jit(solve)(0.01)
    np.testing.assert_allclose(full.history["objective"], whole.history["objective"], rtol=1e-3)
    np.testing.assert_allclose(full.params, whole.params, atol=2e-3)


@slow
def test_a_wide_path_is_scikit_learns():
    from sklearn.linear_model import lasso_path

    X, y, _ = draw("dense", "squared", 0, raw=False)
    problem = jp.problems.linear_model(X, y, "squared", fit_intercept=True)
    start = {"coef": jnp.zeros(FEATURES), "intercept": jnp.zeros(())}
    path = jp.regularization_path(problem, start, jp.prox.L1, 12, ratio=0.05)
    strengths, coefs, _ = lasso_path(
        X - X.mean(0), y - y.mean(), alphas=12, eps=0.05, tol=1e-10, max_iter=10**5
    )
    assert np.all(path.status == jp.Status.CONVERGED)
    np.testing.assert_allclose(path.strengths, strengths, rtol=1e-5)
    np.testing.assert_allclose(path.params["coef"], coefs.T, atol=2e-5)
