"""The notebooks' form, and the runner. `make notebooks` executes the notebooks themselves."""

import json
import pathlib
import subprocess
import sys

import pytest

FOLDER = pathlib.Path(__file__).parent.parent / "notebooks"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_installs_jaxprox_first_has_a_size_and_holds_no_outputs(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    sources = ["".join(cell["source"]) for cell in cells]
    assert "SOURCE" in sources[0] and "pip" in sources[0]
    assert any("JAXPROX_SIZE" in source for source in sources)
    assert not any(cell["outputs"] for cell in cells)


@pytest.mark.slow
def test_the_runner_applies_settings_and_reports_the_notebook_that_failed(tmp_path):
    pytest.importorskip("nbclient")
    from nbformat import v4, write

    settings = v4.new_code_cell("import os; N = 1", metadata={"tags": ["parameters"]})
    for name, code in {"bad": "1 / 0", "good": "print('got', N, os.environ['JAXPROX_SIZE'])"}.items():
        write(v4.new_notebook(cells=[settings, v4.new_code_cell(code)]), tmp_path / f"{name}.ipynb")
    options = ["--size", "small", "--set", "N=7", "--output", "out"]
    command = [sys.executable, FOLDER / "run.py", "bad.ipynb", "good.ipynb", *options]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 1 and run.stderr.endswith("Failed: bad.ipynb\n")
    assert "got 7 small" in run.stdout
    assert "got 7 small" in (tmp_path / "out" / "good.ipynb").read_text()
