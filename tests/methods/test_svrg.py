import numpy as np
import pytest

import jaxprox as jp
from tests.support import lasso, regression, soft

pytestmark = pytest.mark.usefixtures("x64", "quick_compilation")


@pytest.mark.parametrize("linear", [True, False], ids=["linear_model", "own loss"])
def test_it_follows_the_numpy_loop(linear):
    (X, y), problem, x = regression(), lasso(), np.ones(5)
    if not linear:
        problem = jp.Problem(lambda w, b: ((b[0] @ w - b[1]) ** 2).mean() / 2, (X, y), problem.regularizer)
    optimizer = jp.prox_svrg(lambda k: 0.1 / (1 + k.astype(float)), problem.regularizer, 10)
    result = jp.solve(
        problem, x, optimizer, epochs=3, batch_size=3, sampling="cyclic", metrics={"x": lambda x: x}
    )
    for epoch in range(3):
        snapshot, rate = x, 0.1 / (1 + epoch)
        for rows in np.arange(30).reshape(10, 3):
            estimate = X[rows].T @ X[rows] @ (x - snapshot) / 3 + X.T @ (X @ snapshot - y) / 30
            x = soft(x - rate * estimate, rate * 0.1)
        np.testing.assert_allclose(result.history["x"][epoch + 1], x, atol=1e-10)
    np.testing.assert_allclose(result.state.full_gradient, X.T @ (X @ snapshot - y) / 30, atol=1e-10)


def test_a_constant_rate_reaches_scikit_learns_solution():
    from sklearn.linear_model import Lasso

    problem = lasso()
    result = jp.solve(
        problem, np.zeros(5), jp.prox_svrg(0.05, problem.regularizer, 8), batch_size=4, tol=1e-11, epochs=500
    )
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(*regression()).coef_
    np.testing.assert_allclose(result.params, expected, atol=1e-9)
    np.testing.assert_array_equal(result.params == 0, expected == 0)


def test_it_says_what_it_needs():
    optimizer = jp.prox_svrg(0.1, jp.prox.Zero(), 2)
    with pytest.raises(ValueError, match="full_value_fn"):
        optimizer.update(1.0, optimizer.init(1.0), 1.0)


@pytest.mark.parametrize("linear", [True, False], ids=["linear_model", "own loss"])
def test_a_short_last_batch_is_weighted_by_its_size(linear):
    (X, y), problem, x = regression(), lasso(), np.linspace(-1, 2, 5)
    if not linear:
        problem = jp.Problem(lambda w, b: ((b[0] @ w - b[1]) ** 2).mean() / 2, (X, y), problem.regularizer)
    optimizer = jp.prox_svrg(0.07, problem.regularizer, 4)
    result = jp.solve(problem, x, optimizer, epochs=2, batch_size=9, sampling="cyclic", metrics={})
    for _ in range(2):
        snapshot = x
        for rows in np.split(np.arange(30), [9, 18, 27]):
            estimate = X[rows].T @ X[rows] @ (x - snapshot) * 4 / 30 + X.T @ (X @ snapshot - y) / 30
            x = soft(x - 0.07 * estimate, 0.07 * 0.1)
    np.testing.assert_allclose(result.params, x, atol=1e-10)
