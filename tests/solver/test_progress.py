import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.solver.test_solve import run
from tests.support import assert_trees_close, assert_trees_equal, slow


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"trials": 3, "rate": 0.02}),
        slow({"trials": 2, "rate": 0.5, "batch_size": None, "tol": 1e-3, "epochs": 90}),
    ],
)
def test_the_bar_changes_nothing_and_serves_all_trials(options, capsys):
    result = run(progress=True, **options)
    shown = capsys.readouterr().err
    assert_trees_equal(result, run(**options))
    assert shown.count("\n") == 1 and "objective=" in shown
    assert "6/6" in shown or "tol" in options


@pytest.mark.usefixtures("quick_compilation")
def test_the_bar_moves_under_jit(capsys):
    result = jax.jit(lambda: run(progress=True, trials=3, rate=0.02))()
    jax.block_until_ready(result)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and "6/6" in shown
    assert_trees_close(result, run(trials=3, rate=0.02), 1e-5)


@pytest.fixture
def ctrl_c():
    """Python's usual handler, which a process in the background lacks."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.usefixtures("quick_compilation", "ctrl_c")
def test_ctrl_c_stops_a_run_and_keeps_its_epochs(monkeypatch):
    from tqdm.auto import tqdm

    def interrupt(bar, epochs):
        bar.n += epochs
        if bar.n >= 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(progress=True, epochs=10**9)
    partial = caught.value.result
    assert partial.status == jp.Status.MAX_EPOCHS and 2 <= partial.epochs < 30
    assert np.shape(partial.history["objective"]) == (partial.epochs + 1,)
    assert_trees_equal(run(epochs=30 - int(partial.epochs), resume=partial), run(epochs=30))


@pytest.mark.usefixtures("quick_compilation", "ctrl_c")
@pytest.mark.parametrize(
    ("trials", "huge"), [(None, False), slow(3, False), slow(None, True)], ids=["one", "trials", "in place"]
)
def test_ctrl_c_needs_no_bar(trials, huge, monkeypatch):
    if huge:
        monkeypatch.setattr("jaxprox.solver._drive._HUGE_PARAMS", 1)
    start, problem = jnp.zeros(2), jp.Problem(lambda w, batch: -jnp.sum(w) * batch.mean(), np.ones(1024))

    def climb(**options):
        optimizer = jp.prox_sgd(2.0**-10, jp.prox.Zero())
        return jp.solve(problem, start, optimizer, batch_size=1, trials=trials, **options)

    climb(epochs=5000)
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as caught:
        timer.start()
        climb(epochs=10**7)
    partial = caught.value.result
    epochs = int(np.max(partial.epochs))
    assert np.all(partial.status == jp.Status.MAX_EPOCHS.value) and epochs < 10**7
    assert partial.history["objective"].shape[-1] == epochs + 1 and not start.is_deleted()
    assert_trees_equal(climb(epochs=2, resume=partial), climb(epochs=epochs + 2))


def test_ctrl_c_before_the_first_call_has_no_result():
    def loss(w, _):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jp.solve(jp.Problem(loss), 0.0)
    assert caught.value.result is None
