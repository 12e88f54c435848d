"""Trials that are shared among threads give what one thread gives."""

import jax
import jax.experimental
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox.solver._calls import _parts
from tests.support import assert_trees_equal, slow

pytestmark = pytest.mark.usefixtures("quick_compilation")
X = np.random.default_rng(0).normal(size=(4000, 60)).astype(np.float32) / 8
L1 = jp.prox.L1(1e-3)


@pytest.fixture(autouse=True)
def shares(monkeypatch):
    """The process has four cores. The result lists the number of threads in each call that had any."""
    counts, in_threads = [], _parts.in_threads
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(_parts, "in_threads", lambda calls: counts.append(len(calls)) or in_threads(calls))
    return counts


def run(data=X, optimizer=None, **options):
    problem = jp.problems.linear_model(data, data @ np.sign(np.arange(60) - 30.0), "squared", L1)
    options = {"epochs": 3, "batch_size": 8, "trials": 5} | options
    return jp.solve(problem, np.zeros(60, data.dtype), optimizer or jp.norm_sgd(0.1, L1), **options)


@pytest.mark.parametrize(
    ("options", "threads"),
    [
        ({}, 3),
        slow({"trials": 4, "batch_size": 1}, 4),
        slow({"data": scipy.sparse.csr_array(X * (X > 0)), "trials": 8, "batch_size": 256}, 4),
        slow({"optimizer": jp.normal_map(optax.noisy_sgd(0.1, key=0), L1)}, 3),
        slow({"tol": 1.5e-3, "epochs": 40}, 3),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_the_bits_are_those_of_one_thread_also_after_resuming(options, threads, shares):
    whole = run(**options, threads=1)
    assert not shares
    assert_trees_equal(run(**options), whole)
    assert max(shares) == threads
    first = run(**options | {"epochs": 1})
    assert_trees_equal(run(**options | {"epochs": options.get("epochs", 3) - 1}, resume=first), whole)


@pytest.mark.slow
def test_the_cap_holds_and_small_runs_take_no_threads(shares):
    run(X[:100])
    assert not shares
    run(threads=2)
    assert set(shares) == {2}
    with pytest.raises(ValueError, match="`threads`"):
        run(threads=0)


@pytest.mark.slow
def test_settings_that_only_the_calling_thread_has_are_kept(shares):
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        found = run(np.float64(X))
        assert shares and found.params.dtype == np.float64
        assert_trees_equal(found, run(np.float64(X), threads=1))


@pytest.mark.slow
def test_ctrl_c_on_a_bar_keeps_the_epochs_of_all_threads(monkeypatch, shares):
    from tqdm.auto import tqdm

    def interrupt(bar, epochs):
        bar.n += epochs
        if bar.n >= 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(progress=True, epochs=10**6)
    assert shares
    assert_trees_equal(caught.value.result, run(epochs=int(caught.value.result.epochs[0]), threads=1))
