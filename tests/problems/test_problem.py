"""Losses that return more than a value, or that take a key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.support import assert_trees_equal, regression

pytestmark = pytest.mark.usefixtures("quick_compilation")
X, Y = (a.astype(np.float32) for a in regression())
L1, START = jp.prox.L1(0.1), np.zeros(5, np.float32)


def with_aux(w, batch):
    errors = batch[0] @ w - batch[1]
    aux = {"close": jnp.mean(jnp.abs(errors) < 0.5), "objective": jnp.mean(errors), "errors": errors}
    return jnp.mean(errors**2) / 2, aux


def test_the_scalars_of_aux_join_the_history():
    problem, options = jp.Problem(with_aux, (X, Y), L1, has_aux=True), {"batch_size": 7, "epochs": 2}
    result = jp.solve(problem, START, jp.norm_sgd(0.1, L1), **options)
    plain = jp.solve(jp.problems.linear_model(X, Y, "squared", L1), START, jp.norm_sgd(0.1, L1), **options)
    np.testing.assert_allclose(result.history["objective"], plain.history["objective"], rtol=1e-6)
    assert set(result.history) == {"objective", "residual", "close", "aux/objective"}
    errors = X @ np.asarray(result.params) - Y
    np.testing.assert_allclose(result.history["close"][-1], np.mean(np.abs(errors) < 0.5), rtol=1e-6)
    np.testing.assert_allclose(result.history["aux/objective"][-1], errors.mean(), atol=1e-6)
    assert len(jp.solve(problem, START, jp.norm_sgd(0.1, L1), resume=result, **options).history["close"]) == 5


@pytest.mark.slow
def test_aux_is_a_mean_over_slices_of_large_data():
    data = np.random.default_rng(0).random((1100, 4000), np.float32)
    problem = jp.Problem(lambda w, b: (jnp.mean((b - w) ** 2), jnp.mean(b[:, 0])), data, has_aux=True)
    result = jp.solve(problem, np.float32(0), tol="auto")
    np.testing.assert_allclose(
        [result.params, result.history["aux"][0]], [data.mean(), data[:, 0].mean()], 1e-5
    )


def noisy(x, _, key):
    return x * jax.random.normal(key, dtype=x.dtype)


def test_the_key_is_fresh_at_each_step_and_fixed_for_the_metrics():
    problem, descent = jp.Problem(noisy, np.zeros(4), takes_key=True), jp.prox_sgd(1.0, jp.prox.Zero())
    options = {"batch_size": 1, "metrics": {"x": lambda x: x, "objective": problem.objective}}
    result = jp.solve(problem, np.float32(0), descent, epochs=2000, **options)
    x, objective = (np.asarray(result.history[name]) for name in ("x", "objective"))
    # Four independent draws to an epoch have the variance 4. One draw four times would have 16.
    assert np.var(np.diff(x)) == pytest.approx(4, rel=0.15)
    np.testing.assert_allclose(objective, x * float(problem.objective(jnp.float32(1))), rtol=1e-6)
    assert_trees_equal(jp.solve(problem, np.float32(0), descent, epochs=2000, **options), result)


@pytest.mark.slow
def test_the_default_solver_minimises_the_mean_over_keys():
    def loss(w, batch, key):
        kept = jax.random.bernoulli(key, 0.5, batch[0].shape).astype(w.dtype)
        return jnp.mean(((2 * kept * batch[0]) @ w - batch[1]) ** 2)

    # Dropout on a linear model is a ridge.
    expected = np.linalg.solve(X.T @ X + np.diag((X * X).sum(0)), X.T @ Y)
    result = jp.solve(jp.Problem(loss, (X, Y), takes_key=True), START, tol="auto", epochs=40)
    assert result.status == jp.Status.MAX_EPOCHS
    np.testing.assert_allclose(result.params, expected, atol=0.02)


def test_trimming_keeps_aux_and_key():
    base = jp.Problem(
        lambda w, b, key: (jnp.mean(b * w), jnp.mean(b)), np.arange(3.0), has_aux=True, takes_key=True
    )
    params = {"model": jnp.float32(2), "weights": jnp.array([1.0, 1.0, 0.0])}
    assert jp.problems.trimmed_estimation(base, 2).objective(params) == pytest.approx(2 / 3)
