"""Which examples each step sees, and with what weight."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.support import key_recorder, lasso, regression, soft


def gradients_seen(size, batch_size, sampling, epochs=3):
    """The gradient at every step of a loss whose gradient is the batch's share of each example."""
    problem = jp.Problem(lambda x, rows: jnp.mean(x[rows]), np.arange(size))
    steps = problem.steps_per_epoch(batch_size)
    recorder = optax.GradientTransformation(
        lambda x: (jnp.int32(0), jnp.zeros((epochs * steps, size))),
        lambda g, state, x: (0 * g, (state[0] + 1, state[1].at[state[0]].set(g))),
    )
    result = jp.solve(
        problem,
        jnp.zeros(size),
        recorder,
        epochs=epochs,
        batch_size=batch_size,
        sampling=sampling,
        metrics={},
    )
    assert result.state[0] == epochs * int(np.ceil(size / batch_size))
    return np.asarray(result.state[1]).reshape(epochs, steps, size)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    ("sampling", "size", "batch_size"),
    [
        ("reshuffle", 270, 256),
        ("reshuffle", 263, 1),
        ("shuffle_once", 23, 5),
        ("cyclic", 23, 5),
        ("reshuffle", 5, 9),
    ],
)
def test_each_example_counts_once_and_equally(sampling, size, batch_size):
    seen = gradients_seen(size, batch_size, sampling)
    np.testing.assert_array_equal((seen > 0).sum(1), 1)
    np.testing.assert_allclose(seen.mean(1), 1 / size, rtol=1e-5)
    step_of = seen.argmax(1)
    if batch_size < size:
        assert np.array_equal(step_of[0], step_of[1]) == (sampling != "reshuffle")
        assert np.array_equal(step_of[0], np.arange(size) // batch_size) == (sampling == "cyclic")


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("sampling", ["iid", "subsample"])
def test_fresh_batches_are_full_and_uniform(sampling):
    counts = np.rint(gradients_seen(10, 4, sampling, epochs=400) * 4)
    np.testing.assert_array_equal(counts.sum(2), 4)
    assert (counts.max() > 1) == (sampling == "iid")
    assert (counts[:, 0] * counts[:, 1]).any()
    np.testing.assert_allclose(counts.sum((0, 1)), 480, atol=4 * np.sqrt(480))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("batch_size", [1, 4])
def test_an_epoch_is_the_numpy_loop(batch_size):
    X, y = regression()
    problem, x, z = lasso(), np.zeros(5), np.zeros(5)
    steps = problem.steps_per_epoch(batch_size)
    optimizer = jp.norm_prr(0.05, problem.regularizer, steps)
    result = jp.solve(problem, x, optimizer, epochs=3, batch_size=batch_size, sampling="cyclic")
    for epoch in range(3):
        for rows in np.split(np.arange(30), range(batch_size, 30, batch_size)):
            z = z - 0.05 * (X[rows].T @ (X[rows] @ x - y[rows]) * steps / 30 + z - x)
            x = soft(z, 0.1)
        objective = np.mean((X @ x - y) ** 2) / 2 + 0.1 * np.abs(x).sum()
        residual = np.linalg.norm(x - soft(x - X.T @ (X @ x - y) / 30, 0.1))
        np.testing.assert_allclose(result.history["objective"][epoch + 1], objective, atol=1e-10)
        np.testing.assert_allclose(result.history["residual"][epoch + 1], residual, atol=1e-10)
    np.testing.assert_allclose(result.params, x, atol=1e-10)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("standard_promotion")
def test_a_short_last_batch_leaves_the_minimiser_where_it_is():
    X, y = regression(270)
    y[256:] += 5 * X[256:, 1]
    problem = jp.problems.linear_model(X, y, "squared", jp.prox.L1(0.1))
    whole = jp.solve(problem, jnp.zeros(5), jp.prox_sgd(0.5, problem.regularizer), epochs=200)
    optimizer = jp.norm_prr(lambda k: 2 / (k + 10), problem.regularizer, 2)
    split = jp.solve(
        problem, jnp.zeros(5), optimizer, epochs=5000, batch_size=256, sampling="cyclic", metrics={}
    )
    np.testing.assert_allclose(split.params, whole.params, atol=1e-3)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("standard_promotion")
def test_a_stream_draws_fresh_examples():
    stream = jp.Stream(lambda key, size: 2.0 + jax.random.normal(key, (size,)), epoch_size=1000)
    problem = jp.Problem(lambda x, batch: jnp.mean((x - batch) ** 2) / 2, stream)
    # With this rate the iterate is the mean of all draws, so its spread tells how many were independent.
    result = jp.solve(
        problem, 0.0, jp.prox_sgd(lambda k: 1 / (k + 1), jp.prox.Zero()), epochs=4, batch_size=3, trials=400
    )
    draws = 4 * 334 * 3
    assert np.mean(result.params) == pytest.approx(2, abs=4 / np.sqrt(400 * draws))
    assert np.std(result.params) == pytest.approx(1 / np.sqrt(draws), rel=0.15)
    assert np.mean(result.history["objective"][:, -1]) == pytest.approx(0.5, abs=0.1)
    assert problem.objective(result.params[0]) == pytest.approx(
        float(result.history["objective"][0, -1]), rel=1e-5
    )


@pytest.mark.usefixtures("quick_compilation")
def test_subsampling_single_examples_draws_anew_in_each_epoch():
    drawn = gradients_seen(10, 1, "subsample", epochs=200).argmax(2)
    assert len(np.unique(drawn, axis=0)) == 200
    np.testing.assert_allclose(np.bincount(drawn.ravel()), 200, atol=4 * np.sqrt(200))


@pytest.mark.usefixtures("quick_compilation")
def test_every_step_of_every_epoch_and_trial_gets_a_key_of_its_own():
    problem = jp.Problem(lambda x, rows: x * jnp.mean(rows), np.arange(11.0))
    result = jp.solve(problem, 0.0, key_recorder(9), epochs=3, batch_size=4, trials=2, metrics={})
    np.testing.assert_array_equal(result.state[0], 9)
    assert len(np.unique(np.reshape(result.state[1], (18, 2)), axis=0)) == 18
