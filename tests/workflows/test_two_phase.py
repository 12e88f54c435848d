"""`two_phase_pgsg`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from benchmarks import pgsg as phase_retrieval
from tests.methods.reference import START, assert_same, in_float64
from tests.methods.test_pgsg import SLOPE, assert_drawn_independently, known_rate, subproblem
from tests.support import assert_trees_close, regression, slow, soft

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_copies_draw_independently():
    def indices(key):
        options = {"inner_steps": 2, "outer_steps": 3, "copies": 2, "final_steps": 2, "metrics": {}}
        return jp.two_phase_pgsg(
            SLOPE, 0.0, key=key, prox_step=1.0, weak_convexity=0.0, **options
        ).state.indices

    drawn = jax.jit(jax.vmap(indices))(jax.random.split(jax.random.key(0), 2000))
    assert_drawn_independently(np.asarray(drawn), np.ones(4))


@in_float64
@pytest.mark.parametrize("average", ["weighted", "uniform"])
@pytest.mark.slow
def test_two_phases_follow_a_numpy_loop(average):
    def solved(center, length):
        return subproblem(center, 0.2, length, known_rate, lambda v, t: soft(v, 0.3 * t), slope, 0, average)[
            1
        ]

    def slope(y, k):
        return 3 * (y - 1)

    problem = jp.Problem(lambda x, _: 1.5 * jnp.sum((x - 1) ** 2), regularizer=jp.prox.L1(0.3))
    options = {"inner_steps": 12, "outer_steps": 6, "copies": 4, "final_steps": 30, "average": average}
    result = jp.two_phase_pgsg(
        problem, START, key=jax.random.key(0), prox_step=0.2, weak_convexity=1.0, **options
    )
    centers = [START]
    for _ in range(6):
        centers.append(solved(centers[-1], 12))
    candidates = np.array(centers)[result.state.indices]
    moves = [np.linalg.norm(solved(candidate, 30) - candidate) / 0.2 for candidate in candidates]
    assert_same(result.state.candidates, candidates)
    assert_same(result.state.stationarity, moves)
    assert_same(result.params, candidates[np.argmin(moves)])
    assert np.ptp(moves) > 0 and result.status == jp.Status.MAX_EPOCHS and result.epochs == 6
    assert_same(result.history["objective"][-1], problem.objective(result.params))
    exact = soft((result.params / 0.2 + 3) / 8, 0.3 / 8)
    assert result.history["residual"][-1] == pytest.approx(np.linalg.norm(exact - result.params) / 0.2, 2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("source", ["sparse rows", "stream"])
def test_two_phases_recover_a_signal(source):
    signal = jnp.array([1.0, -2.0, 0.5])
    if source == "stream":
        stream = jp.Stream(jax.tree_util.Partial(phase_retrieval.sample, signal), 10)
        problem = jp.Problem(phase_retrieval.loss, stream)
    else:
        A, _ = regression(60, 3)
        problem = jp.Problem(phase_retrieval.loss, (scipy.sparse.csr_array(A), (A @ signal) ** 2))
    options = {"inner_steps": 400, "outer_steps": 30, "copies": 5, "final_steps": 2000, "metrics": {}}
    result = jp.two_phase_pgsg(
        problem, signal + 0.5, key=jax.random.key(0), prox_step=1 / 16, weak_convexity=8.0, **options
    )
    np.testing.assert_allclose(result.params, signal, atol=0.02)


def test_a_diverging_run_says_so():
    options = {"inner_steps": 50, "outer_steps": 5, "copies": 2, "final_steps": 50, "metrics": {}}
    problem = jp.Problem(lambda x, _: x**4)
    result = jp.two_phase_pgsg(
        problem, 1e3, key=jax.random.key(0), prox_step=1.0, weak_convexity=0, **options
    )
    assert result.status == jp.Status.DIVERGED and result.params == 1e3


@in_float64
@pytest.mark.parametrize("source", ["rows", "stream"])
def test_each_step_of_each_copy_draws_a_fresh_batch_from_all_the_examples(source):
    """Entry `i` is pushed by the share of example `i` in a batch, so a move is a weighted sum of shares."""
    rows, size, copies = 6, 3, 4000
    stream = jp.Stream(lambda key, count: jax.random.randint(key, (count,), 0, rows), 1000)
    problem = jp.Problem(
        lambda x, batch: -jnp.mean(x[batch]), np.arange(rows) if source == "rows" else stream
    )
    options = {"inner_steps": 5, "outer_steps": 1, "copies": copies, "final_steps": 8, "metrics": {}}
    state = jp.two_phase_pgsg(
        problem,
        np.zeros(rows),
        key=jax.random.key(0),
        prox_step=0.2,
        weak_convexity=1.0,
        batch_size=size,
        **options,
    ).state

    def weights(length):
        pushes = np.eye(length - 1)
        return subproblem(0 * pushes[0], 0.2, length, known_rate, lambda v, t: v, lambda y, k: -pushes[k])[1]

    def assert_mean(samples, expected):
        """Within five standard errors, which must be small enough to tell."""
        error = 5 * samples.std(0) / np.sqrt(len(samples))
        assert np.all(np.abs(samples.mean(0) - expected) < error) and np.all(error < 0.25 * expected)

    variance = (1 - 1 / rows) / rows / size
    moves, first, last = np.asarray(state.candidates)[np.asarray(state.indices) == 1], weights(5), weights(8)
    assert len(moves) > copies / 3
    assert_same(moves.sum(1), first.sum())
    assert_mean(moves, first.sum() / rows)
    assert_mean((moves - first.sum() / rows) ** 2, variance * first @ first)
    squares = (0.2 * np.asarray(state.stationarity)) ** 2
    assert_mean(squares, last.sum() ** 2 / rows + rows * variance * last @ last)


@pytest.mark.slow
@in_float64
@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("form", [np.asarray, slow(scipy.sparse.csr_array)])
def test_a_linear_model_runs_as_its_loss_written_out(form):
    (A, b), phi = regression(), jp.prox.L1(0.3)
    options = {"inner_steps": 20, "outer_steps": 3, "copies": 3, "final_steps": 30, "batch_size": 4}
    options |= {"key": jax.random.key(0), "prox_step": 0.7, "weak_convexity": 0.0}
    found = jp.two_phase_pgsg(jp.problems.linear_model(form(A), b, "absolute", phi), START, **options)
    plain = jp.Problem(lambda x, batch: jnp.mean(jnp.abs(batch[0] @ x - batch[1])), (form(A), b), phi)
    expected = jp.two_phase_pgsg(plain, START, metrics={}, **options)
    assert_trees_close((found.params, found.state), (expected.params, expected.state), 1e-10)
    values = [np.abs(A @ x - b).mean() + 0.3 * np.abs(x).sum() for x in (START, np.asarray(found.params))]
    assert_same(found.history["objective"][np.array([0, -1])], values)
    assert np.any(found.state.candidates != START[None]) and np.isfinite(found.history["residual"]).all()
