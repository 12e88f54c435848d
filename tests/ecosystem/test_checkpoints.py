"""Runs that are saved with Orbax, restored in a new process and resumed."""

import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.ecosystem import runs
from tests.support import assert_trees_close, assert_trees_equal

pytest.importorskip("orbax.checkpoint")
HERE = pathlib.Path(__file__).parent
FIXTURES = sorted(path.parent for path in HERE.glob("checkpoints/*/results"))


def by_name(tree):
    return {jax.tree_util.keystr(path, simple=True): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """The runs that never stopped, then those resumed from a fresh checkpoint and from each fixture."""
    folder = tmp_path_factory.mktemp("checkpoints")
    runs.save_half(folder / "half")
    command = [sys.executable, "-m", runs.__name__, folder / "resumed", folder / "half", *FIXTURES]
    subprocess.run(command, cwd=HERE.parent.parent, check=True)
    return runs.run(2), *runs.restore(folder / "resumed")


@pytest.mark.slow
@pytest.mark.parametrize("name", runs.OPTIMIZERS)
def test_a_resumed_run_equals_one_that_never_stopped(outcomes, name):
    whole, fresh, *old = (by_name({kind: one[kind].get(name) for kind in one}) for one in outcomes)
    assert whole
    assert_trees_equal(fresh, whole)
    assert all(fresh[key].dtype == whole[key].dtype for key in whole)
    # Another JAX or processor rounds in its own way, and a method may be younger than a fixture.
    assert any(old)
    for resumed in filter(None, old):
        # Once the default solver has converged, rounding decides how it adapts.
        keys = [key for key in whole if name != "default" or "state" not in key]
        assert_trees_close([resumed[key] for key in keys], [whole[key] for key in keys], 1e-4)


def test_every_fixture_is_read():
    """A release's stops are resumed in `tests/release`, beside their pickles, to compile each once."""
    releases = {path.parent.name for path in HERE.parent.glob("release/*/surface.json")}
    for folder in (HERE / "checkpoints").iterdir():
        known = {"results", "loops"} if folder in FIXTURES else set()
        known |= {"stops"} if folder.name in releases else set()
        assert {path.name for path in folder.iterdir()} <= known


def test_every_method_has_a_run():
    public = [name for name in jp.__all__ if ".methods." in getattr(getattr(jp, name), "__module__", "")]
    assert {*public, "default", "prune", "quantize"} == {*runs.OPTIMIZERS, "eval_params"}


def test_a_result_restores_into_a_target_that_took_no_run(tmp_path):
    result = runs.solve("norm_sgd", 1)
    runs.save(tmp_path / "result", result)
    restored = runs.restore(tmp_path / "result", jax.eval_shape(lambda: runs.solve("norm_sgd", 1)))
    assert isinstance(restored, jp.Result)
    assert_trees_equal(restored, result)


def test_a_checkpoint_of_something_else_is_refused():
    stored = runs.restore(FIXTURES[0] / "results")
    with pytest.raises(ValueError, match=r"state/z.*same kind"):
        runs.solve("norm_prr", 1, stored["rda"])
    with pytest.raises(ValueError, match="`resume` lacks"):
        runs.solve("rda", 1, {"params": np.zeros(3)})
