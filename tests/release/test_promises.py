"""Programs written against any release still run, and what it pickled still opens."""

import functools
import importlib
import json
import lzma
import pathlib
import pickle
import pkgutil
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone

import jaxprox as jp
from tests.ecosystem import runs
from tests.release import record, stops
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


@functools.cache
def checkpointed_stops(release):
    return runs.restore(stops.checkpoint_of(release))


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


def test_the_recorder_reads_every_public_module():
    names = [one.name for one in pkgutil.walk_packages(jp.__path__, "jaxprox.") if "._" not in one.name]
    modules = [jp, *map(importlib.import_module, names)]
    assert {module for module in modules if hasattr(module, "__all__")} == set(record.MODULES)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_release_pickled_every_regularizer_schedule_and_method(release):
    names = json.loads((release / "surface.json").read_text())

    def released(module):
        return {name.split(".")[2] for name in names if name.startswith(f"jaxprox.{module}.")}

    def pickled(kind):
        return {key[2] for key in STORED if key[:2] == (release.name, kind)}

    assert pickled("regularizer") >= released("prox") - {"Regularizer"}
    assert pickled("schedule") >= released("schedules") - {"IncrementalRules", "PGSGBudget", "pgsg_budget"}
    methods = {name for name in runs.OPTIMIZERS if {f"jaxprox.{name}", f"jaxprox.networks.{name}"} & {*names}}
    assert pickled("result") >= methods | {"default"} and len(methods) >= 12


@of_kind()
def test_a_pickle_gives_its_old_answers(key):
    pickled, expected = STORED[key]
    thing = pickle.loads(pickled)
    found = record.answers(key[1], pickle.loads(pickle.dumps(thing)))
    assert expected and repr(thing)
    for path, value in expected.items():
        if np.asarray(value).dtype.kind == "U":
            assert found[path].tolist() == value, path
        else:
            np.testing.assert_allclose(found[path], value, rtol=2e-5, atol=2e-5, err_msg=path)


@pytest.mark.slow
@of_kind("result")
def test_a_pickled_result_resumes(key):
    resumed, whole = runs.solve(key[2], 1, pickle.loads(STORED[key][0])), runs.solve(key[2], 2)
    assert_trees_close((resumed.params, resumed.epochs), (whole.params, whole.epochs), 1e-4)


@pytest.mark.slow
@of_kind("stop")
def test_a_stop_of_the_default_solver_resumes_to_its_answer_from_a_pickle_and_a_checkpoint(key):
    release, _, name = key
    stops.assert_resumes_to_its_answer(name, pickle.loads(STORED[key][0]))
    stops.assert_resumes_to_its_answer(name, checkpointed_stops(release)[name])


def test_every_stop_is_stored():
    assert {name for _, kind, name in STORED if kind == "stop"} == set(stops.STOPS)


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("multipliers with a stride", lambda at: np.isfinite(at(".stride.curvature")) and at(".stride.age")),
        ("multipliers with a stalled stride", lambda at: np.isinf(at(".stride.curvature"))),
        ("multipliers without a stride", lambda at: at(".epochs") and at(".stride.curvature") is None),
        ("multipliers of a loss", lambda at: np.count_nonzero(at(".multipliers[0]")) > 100),
        ("multipliers of a loss and a term", lambda at: np.any(at(".multipliers[1]"))),
        ("cycles", lambda at: at(".passes")),
        ("cycles of proximal steps", lambda at: at(".passes")),
        ("cycles before multipliers", lambda at: at(".rough.passes") and at(".fine.epochs") == 0),
        ("multipliers after cycles", lambda at: at(".rough.passes") and at(".fine.epochs")),
    ],
)
def test_a_stop_is_in_the_state_that_it_is_named_for(name, holds):
    recorded = STORED["format-1-0.1.0", "stop", name][1]
    assert holds(lambda field: recorded.get(f"['stopped'].state{field}"))


@pytest.mark.slow
@of_kind("estimator")
def test_a_pickled_estimator_fits_to_the_same_model(key):
    old = pickle.loads(STORED[key][0])
    new = clone(old).fit(*record.estimators()[key[2]][1:])
    # Multipliers stop short of rounding error, and another method would stop elsewhere.
    has_kinks = isinstance(old.regularizer, jp.prox.Sum) or old.loss in ("hinge", "quantile")
    tolerance = stops.TOLERANCE if has_kinks else 1e-6
    assert_trees_close((new.coef_, new.intercept_), (old.coef_, old.intercept_), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "key",
    [
        ("format-1", "result", "default"),
        ("format-1", "regularizer", "Simplex"),
        ("format-1-0.1.0", "stop", "multipliers after cycles"),
    ],
    ids="-".join,
)
def test_a_pickle_opens_before_jaxprox_is_imported(key):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    root = pathlib.Path(jp.__file__).parent.parent
    subprocess.run([sys.executable, "-c", code], input=STORED[key][0], cwd=root, check=True)
