"""Dual variables against CVXPY's, and against the slope of the least objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import prox as p

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow


def priced(problem, start, **options):
    return jp.duals(problem, jp.solve(problem, start, tol="auto", **options))


def budget(limit, target=4.0):
    return jp.Problem(
        lambda x, _: jnp.sum((x - target) ** 2) / 2, None, p.Composed(p.Box(-np.inf, limit), jnp.sum)
    )


@slow
@pytest.mark.parametrize("seed", range(4))
def test_they_are_those_of_cvxpy_in_the_order_written(x64, seed):
    import cvxpy as cp

    random = np.random.default_rng(seed)
    A, G, B, X = (random.normal(size=(rows, 10)) for rows in (2, 12, 4, 30))
    y, units = 5 * random.normal(size=30), 10 ** random.uniform(-3, 3, 12)
    x, z = cp.Variable(10), cp.Variable(9)
    limits = [A @ x == 0.1, G @ x <= 0.5, G @ x >= -1, cp.sum_squares(B @ x) <= 0.3, cp.diff(x) == z]
    goal = cp.sum_squares(X @ x - y) / 60 + 0.02 * cp.norm1(x) + 0.06 * cp.norm1(z)
    cp.Problem(cp.Minimize(goal), limits).solve("SCS", eps=1e-11)
    equal, upper, lower, ball, steps = (one.dual_value for one in limits)

    phi = p.Composed(p.Box(0.1, 0.1), scipy.sparse.csr_array(A)) + p.L1(0.02)
    phi += p.Composed(p.Box(-units, 0.5 * units), units[:, None] * G)
    phi += p.Composed(p.Box(-np.inf, 0.3), lambda w: jnp.sum((B @ w) ** 2)) + 2 * p.Composed(
        p.L1(0.03), jnp.diff
    )
    found = priced(jp.problems.linear_model(X, y, "squared", phi), np.zeros(10))
    assert [one.shape for one in found] == [(2,), (12,), (), (9,)]
    for ours, theirs in zip(
        [found[0], found[1] * units, *found[2:]], [equal, upper - lower, ball, steps], strict=True
    ):
        np.testing.assert_allclose(ours, np.squeeze(theirs), atol=1e-6)


def test_they_run_under_jit_and_vmap_and_have_derivatives():
    def price(limit):
        return priced(budget(limit), jnp.zeros(2))[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(jnp.array([2.0, 6.0, 9.0]))
    np.testing.assert_allclose([values, slopes], [[3, 1, 0], [-0.5, -0.5, 0]], atol=1e-5)


@slow
def test_trials_come_first_and_trees_keep_their_shape():
    both = p.Composed(p.Box(-1.0, 1.0), lambda x: {"each": x["a"], "sum": x["a"].sum() + x["b"]})
    problem = jp.Problem(
        lambda x, _: jnp.sum((x["a"] - np.float32([3, -3])) ** 2 + x["b"] ** 2) / 2, None, both
    )
    (found,) = priced(problem, {"a": jnp.zeros(2), "b": 0.0}, trials=3)
    np.testing.assert_allclose(found["each"], [[2, -2]] * 3, atol=1e-5)
    np.testing.assert_allclose(found["sum"], [0] * 3, atol=1e-5)


@slow
@pytest.mark.parametrize(
    "outer",
    [
        p.L1(0.3) + p.Box(-0.2, 0.2) + p.L2(0.1),
        p.Hyperplane(np.arange(5.0), 1.0),
        p.Composed(p.L1(0.2), jnp.diff),
    ],
)
def test_they_balance_the_gradient_whatever_a_term_is_split_into(x64, outer):
    random = np.random.default_rng(0)
    X, A = 100 + random.normal(size=(40, 6)), random.normal(size=(5, 6))
    problem = jp.problems.linear_model(
        X, X @ np.arange(6), "squared", p.Composed(outer, A), fit_intercept=True
    )
    result = jp.solve(problem, {"coef": np.zeros(6), "intercept": 0.0}, tol="auto")
    gradient = jax.grad(problem.loss)(result.params, problem.data)["coef"]
    np.testing.assert_allclose(A.T @ jp.duals(problem, result)[0], -gradient, atol=1e-7)


@slow
def test_complex_ones_balance_the_gradient():
    target, turn = np.complex64([3 + 4j, 0.1j]), np.complex64(1j)
    problem = jp.Problem(
        lambda x, _: jnp.sum(jnp.abs(x - target) ** 2) / 2, None, p.Composed(p.L1(1.0), lambda x: turn * x)
    )
    np.testing.assert_allclose(priced(problem, 0 * target)[0], turn * np.array([0.6 + 0.8j, 0.1j]), atol=1e-5)


@slow
def test_those_of_an_image_balance_the_gradient():
    image = np.random.default_rng(0).normal(size=(40, 40)).astype(np.float32)
    problem = jp.Problem(lambda x, _: jnp.sum((x - image) ** 2) / 2, None, p.Composed(p.L1(0.3), jnp.diff))
    result = jp.solve(problem, image, tol="auto")
    pull = -np.diff(np.pad(jp.duals(problem, result)[0], ((0, 0), (1, 1))))
    np.testing.assert_allclose(pull, image - result.params, atol=2e-2)


@slow
def test_bad_arguments_are_named():
    problem = budget(2.0)
    result = jp.solve(problem, jnp.zeros(2), tol="auto")
    assert jp.duals(jp.Problem(problem.loss, None, p.L1(1.0)), result) == ()
    with pytest.raises(TypeError, match="`result` must be"):
        jp.duals(problem, result.params)
    with pytest.raises(ValueError, match="`result` is that of a problem of other shapes"):
        jp.duals(jp.Problem(problem.loss, None, p.Composed(p.L1(1.0), jnp.cumsum)), result)
    with pytest.raises(ValueError, match="`result` holds no multipliers"):
        jp.duals(problem, jp.solve(jp.Problem(problem.loss), jnp.zeros(2), epochs=1))
    with pytest.raises(ValueError, match="term 1 of `problem` has no multipliers"):
        jp.duals(jp.Problem(problem.loss, None, problem.regularizer + p.Composed(p.Zero(), jnp.sum)), result)
