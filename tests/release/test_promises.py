"""Programs written against any release still run, and what it pickled still opens."""

import json
import lzma
import pathlib
import pickle
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone

import jaxprox as jp
from tests.ecosystem import runs
from tests.release import record
from tests.support import assert_trees_close

pytestmark = [
    pytest.mark.usefixtures("standard_promotion", "quick_compilation"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]
RELEASES = sorted(path.parent for path in pathlib.Path(__file__).parent.glob("*/surface.json"))
STORED = {
    (release.name, *key): entry
    for release in RELEASES
    for key, entry in pickle.loads(lzma.decompress((release / "pickles.xz").read_bytes())).items()
}


def of_kind(*kinds):
    return pytest.mark.parametrize(
        "key", [key for key in STORED if not kinds or key[1] in kinds], ids="-".join
    )


def accepts_old_calls(new, old):
    """Old parameters keep their kinds, defaults and positions, and new ones are optional."""
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    added = [one for one in new if one not in old]
    kept = all(one in new for one in old) and new[: len(positional)] == positional
    return kept and all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_name_and_signature_is_kept(release):
    old, new = json.loads((release / "surface.json").read_text()), record.surface()
    assert len(old) > 100 and not old.keys() - new.keys()
    assert not [name for name in old if old[name] is not None and not accepts_old_calls(new[name], old[name])]


def test_the_first_release_pickled_every_regularizer_and_method():
    names = json.loads((RELEASES[0] / "surface.json").read_text())
    released = {name.split(".")[2] for name in names if name.startswith("jaxprox.prox.")}
    assert {name for _, kind, name in STORED if kind == "regularizer"} >= released - {"Regularizer"}
    assert len([key for key in STORED if key[1] == "result"]) >= 13


@of_kind()
def test_a_pickle_gives_its_old_answers(key):
    pickled, expected = STORED[key]
    thing = pickle.loads(pickled)
    found = record.answers(key[1], pickle.loads(pickle.dumps(thing)))
    assert expected and repr(thing)
    for path, value in expected.items():
        np.testing.assert_allclose(found[path], value, rtol=2e-5, atol=2e-5, err_msg=path)


@pytest.mark.slow
@of_kind("result")
def test_a_pickled_result_resumes(key):
    resumed, whole = runs.solve(key[2], 1, pickle.loads(STORED[key][0])), runs.solve(key[2], 2)
    assert_trees_close((resumed.params, resumed.epochs), (whole.params, whole.epochs), 1e-4)


@pytest.mark.slow
@of_kind("estimator")
def test_a_pickled_estimator_fits_to_the_same_model(key):
    old = pickle.loads(STORED[key][0])
    new = clone(old).fit(record.X, record.LABELS if hasattr(old, "classes_") else record.Y)
    assert_trees_close((new.coef_, new.intercept_), (old.coef_, old.intercept_), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("key", [("result", "default"), ("regularizer", "Simplex")], ids="-".join)
def test_a_pickle_opens_before_jaxprox_is_imported(key):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    root = pathlib.Path(jp.__file__).parent.parent
    subprocess.run(
        [sys.executable, "-c", code], input=STORED[RELEASES[0].name, *key][0], cwd=root, check=True
    )
