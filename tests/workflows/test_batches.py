"""`solve_batches`."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from tests.support import assert_trees_close, assert_trees_equal, key_recorder, lasso, regression, soft

pytestmark = pytest.mark.usefixtures("quick_compilation")

X, Y = regression()
START, L1 = np.zeros(5, np.float32), jp.prox.L1(0.1)


def batches(size=3, X=X, y=Y):
    return [(X[i : i + size], y[i : i + size]) for i in range(0, 30, size)]


def feed(batches, rate=0.05, **options):
    return jp.solve_batches(lasso(), START, jp.norm_sgd(rate, L1), batches, **options)


@pytest.mark.parametrize(
    ("chunk_size", "form"), [(None, np.asarray), (4, np.asarray), (5, scipy.sparse.csr_array)]
)
def test_it_gives_what_solve_gives_in_memory(chunk_size, form):
    expected = jp.solve(lasso(), START, jp.norm_sgd(0.05, L1), epochs=2, batch_size=3, sampling="cyclic")
    assert_trees_close(feed(batches(X=form(X)), epochs=2, chunk_size=chunk_size), expected, 1e-5)


def test_batches_may_differ_in_size_and_share_a_buffer():
    def reader():
        buffer = np.empty((4, 5))
        for a, b in batches(4):
            buffer[: len(a)] = a
            yield buffer[: len(a)], b

    x = z = np.zeros(5)
    for a, b in batches(4):
        z = z - 0.05 * (a.T @ (a @ x - b) / len(b) + z - x)
        x = soft(z, 0.1)
    np.testing.assert_allclose(feed(reader()).params, x, atol=1e-6)


def test_labels_keep_their_meaning_in_a_chunk_with_one_class():
    labels = np.repeat([1, 2], 15)
    problem, optimizer = jp.problems.linear_model(X, labels, regularizer=L1), jp.norm_sgd(0.5, L1)
    expected = jp.solve(problem, START, optimizer, epochs=1, batch_size=3, sampling="cyclic")
    assert_trees_close(
        jp.solve_batches(problem, START, optimizer, batches(y=labels), chunk_size=5), expected, 1e-5
    )
    with pytest.raises(ValueError, match=r"`y` has the labels \[0 1\]"):
        jp.solve_batches(problem, START, optimizer, batches(y=labels - 1))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_number_of_batches(compilations):
    held = []

    def endless():
        for i in range(400):
            if i % 100 == 99:
                gc.collect()
                held.append((sum(array.nbytes for array in jax.live_arrays()), len(compilations)))
            yield np.full((8, 100), 3.0)

    problem = jp.Problem(lambda w, batch: jnp.mean((batch - w) ** 2) / 2)
    assert jp.solve_batches(
        problem, 0.0, jp.norm_sgd(0.5, L1), endless(), chunk_size=10
    ).params == pytest.approx(2.9)
    assert held[-1][0] <= held[0][0] and held[-1][1] == held[0][1]


def test_resume_and_errors_lose_nothing():
    assert_trees_equal(feed(batches(), resume=feed(batches())), feed(batches(), epochs=2))

    def failing():
        yield from batches()
        yield X[:3] * np.nan, Y[:3]

    with pytest.raises(ValueError, match="`X` must be finite") as caught:
        feed(failing(), chunk_size=5)
    assert_trees_close(caught.value.result.params, feed(batches()).params, 1e-6)


def test_divergence_keeps_the_last_finite_chunk():
    result = feed(batches() * 20, rate=5.0, chunk_size=5, epochs=2, metrics={"x": lambda x: x})
    assert result.status == jp.Status.DIVERGED and result.history["x"].shape == (3, 5)
    assert 1e10 < np.abs(result.params).max() < np.inf


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: feed([]), ValueError, "`batches` is empty"),
        (lambda: feed(batches), TypeError, "Call a generator function first"),
        (lambda: feed(iter(batches()), epochs=2), ValueError, "read only once"),
        (lambda: feed([(X[:3], Y[:2])]), ValueError, r"`batch\[1\]` has 2 rows"),
        (lambda: feed([X]), ValueError, r"pairs \(X, y\)"),
        (
            lambda: jp.solve_batches(lasso(), START, jp.prox_svrg(0.1, L1, 10), batches()),
            ValueError,
            "in memory",
        ),
        (
            lambda: jp.solve_batches(lasso(), START, jp.norm_prr(0.1, L1, 9), batches()),
            ValueError,
            "has 10 batches",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_every_step_gets_a_key_of_its_own_and_a_resumed_run_keeps_them():
    problem, recorder = jp.Problem(lambda x, rows: x * jnp.mean(rows)), key_recorder(12)

    def run(**options):
        return jp.solve_batches(
            problem, 0.0, recorder, list(Y.reshape(6, 5)), chunk_size=2, metrics={}, **options
        )

    whole = run(epochs=2, key=jax.random.key(3))
    assert whole.state[0] == len(np.unique(whole.state[1], axis=0)) == 12
    assert_trees_equal(run(resume=run(key=jax.random.key(3))), whole)
