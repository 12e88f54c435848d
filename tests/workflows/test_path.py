"""Regularisation paths, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import lasso_path
from sklearn.preprocessing import scale

import jaxprox as jp

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.slow
def test_the_lasso_path_with_an_intercept_is_scikit_learns(x64, compilations):
    X, y = load_diabetes(return_X_y=True)
    start = {"coef": np.ones(10), "intercept": 0.0}
    problem = jp.problems.linear_model(X + 1, y, "squared", fit_intercept=True)
    path = jp.regularization_path(problem, start, jp.prox.L1, 20, tol=1e-10)
    strengths = np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-3, 20)
    _, coefs, _ = lasso_path(X, y - y.mean(), alphas=strengths, tol=1e-13, max_iter=10**6)
    np.testing.assert_allclose(path.strengths, strengths, rtol=1e-8)
    np.testing.assert_allclose(path.params["coef"], coefs.T, atol=1e-4)
    assert np.all(path.status == jp.Status.CONVERGED) and not np.any(path.params["coef"][0])

    compilations.clear()
    same = jp.regularization_path(problem, start, jp.prox.L1, 20, ratio=1.0, tol=1e-9)
    assert not compilations and not np.any(same.epochs)  # each starts from the last one's solution


@pytest.mark.slow
def test_the_largest_useful_strength_of_a_group_penalty_in_float32():
    X, y = load_wine(return_X_y=True)
    X, targets = scale(X), np.eye(3)[y]
    problem = jp.problems.linear_model(X, y, "softmax", fit_intercept=True)
    start = {"coef": jnp.zeros((13, 3)), "intercept": jnp.zeros(3)}
    found = jp.max_strength(problem, start, lambda strength: jp.prox.GroupMCP(strength, 1.0, axis=1))
    expected = np.linalg.norm(X.T @ (targets - targets.mean(0)) / len(y), axis=1).max()
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_given_strengths_have_derivatives():
    problem = jp.Problem(lambda x, _: (x - 3) ** 2)

    def total(strengths):
        return jp.regularization_path(problem, 0.0, jp.prox.L1, strengths).params.sum()

    value, slopes = jax.value_and_grad(total)(np.array([7.0, 4.0, 1.0]))
    np.testing.assert_allclose([value, *slopes], [3.5, 0, -0.5, -0.5], atol=1e-4)


@pytest.mark.parametrize(
    ("own", "arguments", "message"),
    [
        (None, (jp.prox.L1(0.1),), "without its argument"),
        (None, (lambda strength: strength,), r"regularizer\(strength\)"),
        (None, (jp.prox.L1, [0.1, -1]), "at least 0"),
        (None, (jp.prox.L1, 0.1), "a count or a vector"),
        (None, (jp.prox.SquaredL2,), "Pass `strengths`"),
        (jp.prox.L1(0.1), (jp.prox.L1,), "without one"),
    ],
)
def test_bad_arguments_are_refused(own, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.regularization_path(jp.Problem(lambda x, _: (x - 3) ** 2, None, own), 0.0, *arguments)
