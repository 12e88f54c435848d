"""RDA, FISTA and proximal gradient with backtracking."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxprox as jp
from tests.methods.reference import START, X, Y, assert_same, gradient, in_float64, minimize, record
from tests.support import lasso, regression, soft

pytestmark = pytest.mark.usefixtures("quick_compilation")

L1 = jp.prox.L1(0.05)
LIPSCHITZ = np.linalg.norm(X, 2) ** 2 / 4


def loss(x):
    return ((X @ x - Y) ** 2).mean() / 2


def full_gradient(x, k=None):
    return X.T @ (X @ x - Y) / 4


@in_float64
def test_rda_follows_a_numpy_loop():
    x, total, points = START, 0, []
    for k in range(1, 31):
        total = total + gradient(x, k - 1)
        points.append(x := soft(START - 0.3 / np.sqrt(k) * total, 0.05 * 0.3 * np.sqrt(k)))
    assert_same(record(jp.rda(0.3, L1), gradient, 30)[0], points)


@in_float64
@pytest.mark.parametrize("restart", [True, False])
def test_fista_follows_a_numpy_loop(restart):
    x, y, t, rate, rows, restarts = START, START, 1, 1 / LIPSCHITZ, [], 0
    for _ in range(60):
        new = soft(y - rate * full_gradient(y), 0.05 * rate)
        if (y - new) @ (new - x) > 0:
            t, restarts = 1 if restart else t, restarts + 1
        next_t = (1 + np.sqrt(1 + 4 * t**2)) / 2
        x, y, t = new, new + (t - 1) / next_t * (new - x), next_t
        rows.append((y, x))
    params, reported, _ = record(jp.fista(rate, L1, restart=restart), full_gradient, 60)
    assert_same(np.stack([params, reported], 1), rows)
    assert restarts > 0
    assert ((reported == 0) & (params != 0)).any()


@in_float64
@pytest.mark.parametrize(("options", "growth"), [({}, 1.25), ({"growth": 1.7}, 1.7)])
def test_proximal_gradient_follows_a_numpy_loop(options, growth):
    x, rate, points, counts = START, 8.0, [], []
    for _ in range(20):
        g, count = full_gradient(x), 0
        while True:
            move = soft(x - rate * g, 0.05 * rate) - x
            if loss(x + move) <= loss(x) + g @ move + move @ move / (2 * rate):
                break
            rate, count = rate / 2, count + 1
        x, rate = x + move, growth * rate
        points.append(x)
        counts.append(count)
    optimizer = jp.proximal_gradient(L1, initial_rate=8.0, **options)
    params, _, state = record(optimizer, full_gradient, 20, lambda k: {"value_fn": Partial(loss)})
    assert_same(params, points)
    assert list(state.backtracks) == counts and sum(counts[1:]) > 0


@in_float64
def test_all_find_the_lasso_solution_with_its_zeros():
    problem, (A, b) = lasso(), regression()
    best, _ = minimize(lambda cp, w: cp.sum_squares(A @ w - b) / 60 + 0.1 * cp.norm1(w), 5)
    phi, rate = problem.regularizer, 30 / np.linalg.norm(A, 2) ** 2
    for optimizer, options, accuracy in [
        (jp.fista(rate, phi), {"tol": 1e-14}, 1e-9),
        (jp.proximal_gradient(phi, initial_rate=1e6), {"tol": 1e-14}, 1e-9),
        (jp.proximal_gradient(phi, initial_rate=1e-6), {"tol": 1e-14}, 1e-9),
        (jp.rda(0.5, phi), {"batch_size": 1, "metrics": {}}, 2e-2),
    ]:
        result = jp.solve(problem, jnp.zeros(5), optimizer, epochs=1000, **options)
        np.testing.assert_allclose(result.params, best, atol=accuracy)
        np.testing.assert_array_equal(result.params == 0, abs(best) < 1e-9)
        assert "tol" not in options or result.status == jp.Status.CONVERGED


def test_backtracking_retreats_from_nan_and_keeps_a_finite_rate_on_a_boundary():
    barrier = jp.Problem(lambda x, _: 100 * x - jnp.log(x))
    result = jp.solve(barrier, 1.0, jp.proximal_gradient(jp.prox.Zero()), epochs=100)
    assert result.params == pytest.approx(0.01, rel=1e-5)
    assert (np.diff(result.history["objective"]) < 1e-5).all()

    linear = jp.Problem(lambda x, _: 3 * x[0] + 4 * x[1], regularizer=jp.prox.L2Ball(1.0))
    result = jp.solve(linear, jnp.zeros(2), jp.proximal_gradient(linear.regularizer), epochs=1000, metrics={})
    np.testing.assert_allclose(result.params, [-0.6, -0.8], atol=1e-6)
    assert result.state.learning_rate < 100


def test_derivatives_pass_through_the_search():
    def solution(target):
        problem = jp.Problem(lambda x, _: 2 * (x - target) ** 2, regularizer=L1)
        return jp.solve(problem, 0.0, jp.proximal_gradient(L1), epochs=3, metrics={}).params

    assert jax.grad(solution)(3.0) == pytest.approx(1.0, abs=0.2)


@pytest.mark.parametrize("optimizer", [jp.rda(0.1, L1), jp.fista(0.1, L1), jp.pgsg(0.1, 1.0, 5, L1)])
def test_the_state_shares_no_buffer_with_the_parameters(optimizer):
    def step(params, state):
        updates, state = optimizer.update(params, state, params)
        return optax.apply_updates(params, updates), state

    params = jnp.ones(3)
    assert (jax.jit(step, donate_argnums=(0, 1))(params, optimizer.init(params))[0] < 1).all()


def test_bad_arguments():
    optimizer = jp.proximal_gradient(L1)
    with pytest.raises(ValueError, match="needs `value_fn`"):
        optimizer.update(1.0, optimizer.init(1.0), 1.0)
    with pytest.raises(ValueError, match="`growth` must be finite and at least 1"):
        jp.proximal_gradient(L1, growth=0.5)
    with pytest.raises(ValueError, match="`initial_rate`"):
        jp.proximal_gradient(L1, initial_rate=0)
    for make in (jp.rda, jp.fista):
        with pytest.raises(ValueError, match="`learning_rate`"):
            make(-1.0, L1)


@in_float64
def test_rda_follows_its_schedule():
    x, total, points = START, 0, []
    for k in range(1, 31):
        rate, total = 0.3 / (1 + k) ** 0.4, total + gradient(x, k - 1)
        points.append(x := soft(START - rate / np.sqrt(k) * total, 0.05 * rate * np.sqrt(k)))
    assert_same(record(jp.rda(jp.schedules.polynomial(0.3, 0.4, offset=2.0), L1), gradient, 30)[0], points)


@in_float64
def test_fista_follows_its_schedule():
    x, y, t, points = START, START, 1, []
    for k in range(12):
        rate, next_t = 0.3 / (2 + k) ** 0.4, (1 + np.sqrt(1 + 4 * t**2)) / 2
        new = soft(y - rate * gradient(y, k), 0.05 * rate)
        x, y, t = new, new + (t - 1) / next_t * (new - x), next_t
        points.append(x)
    optimizer = jp.fista(jp.schedules.polynomial(0.3, 0.4, offset=2.0), L1, restart=False)
    assert_same(record(optimizer, gradient, 12)[1], points)
