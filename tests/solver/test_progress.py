import signal

import jax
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


@pytest.mark.usefixtures("quick_compilation")
def test_ctrl_c_stops_a_run_and_keeps_its_epochs(monkeypatch):
    from tqdm.auto import tqdm

    def interrupt(bar, epochs):
        bar.n += epochs
        if bar.n >= 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(tqdm, "update", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(progress=True, epochs=10**9)
    finally:
        signal.signal(signal.SIGINT, previous)
    partial = caught.value.result
    assert partial.status == jp.Status.MAX_EPOCHS and 2 <= partial.epochs < 30
    assert np.shape(partial.history["objective"]) == (partial.epochs + 1,)
    assert_trees_equal(run(epochs=30 - int(partial.epochs), resume=partial), run(epochs=30))
