import subprocess
import sys

import numpy as np
import pytest

from jaxprox.__main__ import _main
from tests.support import regression

pytestmark = pytest.mark.usefixtures("standard_promotion")


def table(output):
    return {row[0]: row[1:] for row in map(str.split, output.splitlines()[4:])}


@pytest.mark.slow
def test_the_demo_finds_the_planted_support(capsys):
    assert _main(["--trials", "2"]) == 0
    rows = table(capsys.readouterr().out)
    assert list(rows) == ["Prox-SGD", "Norm-SGD", "e-PRR", "norm-PRR"]
    assert rows["norm-PRR"][2] == "10" and rows["norm-PRR"][-4:] == ["2", "of", "2", "trials"]


@pytest.mark.slow
def test_a_file_is_fitted_to_liblinears_objective(tmp_path, capsys):
    from sklearn.datasets import dump_svmlight_file

    from tests.support import liblinear_objective

    X, scores = regression(300, 8)
    y = np.where(scores + np.random.default_rng(0).logistic(size=300) > 0, 2, 1)
    dump_svmlight_file(X, y, str(tmp_path / "data"))
    assert _main([str(tmp_path / "data"), "--trials", "1", "--strength", "0.01"]) == 0
    assert float(table(capsys.readouterr().out)["norm-PRR"][0]) == pytest.approx(
        liblinear_objective(X, y, 0.01), rel=1e-3
    )


@pytest.mark.slow
def test_a_huge_index_costs_nothing(tmp_path, capsys):
    tables = []
    for index in (2, 2_000_000_000):
        (tmp_path / "data").write_text(f"1 1:1\n0 {index}:2\n")
        assert _main([str(tmp_path / "data"), "--trials", "1", "--epochs", "2"]) == 0
        output = capsys.readouterr().out
        assert f"2 x {index:,}," in output
        tables.append([row[:3] for row in table(output).values()])
    assert tables[0] == tables[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("", "no examples"),
        ("1 1:1\n0 x\n", "line 2"),
        ("1 1:1\n1 1:2\n", "1 distinct labels"),
        ("1 1:0\n0 1:0\n", "zero"),
    ],
)
def test_a_bad_file_gets_one_line(text, message, tmp_path, capsys):
    if text is not None:
        (tmp_path / "data").write_text(text)
    assert _main([str(tmp_path / "data")]) == 1
    captured = capsys.readouterr()
    assert captured.out == "" and captured.err.count("\n") == 1 and message in captured.err


def test_importing_has_no_side_effects():
    script = """
import os, sys, jax, optax
from jax._src import xla_bridge
before = dict(os.environ), dict(jax.config.values)
import jaxprox
assert before == (dict(os.environ), dict(jax.config.values))
assert not xla_bridge.backends_are_initialized()
assert not {"sklearn", "matplotlib", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
