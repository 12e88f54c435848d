"""The notebooks' form, their first cell, and the runner. `.ci/notebooks` executes the notebooks themselves.

The first cell runs with the real pip, in an environment of its own whose index is a folder of tiny stand-ins.
"""

import ast
import importlib.util
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

FOLDER = pathlib.Path(__file__).parent.parent / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.name)


def code_cells(path):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


FIRST_CELL = "".join(code_cells(FOLDER / "quick_start.ipynb")[0]["source"])
FIELD = 'SOURCE = ""  # @param {type:"string"}'


@each_notebook
def test_a_notebook_starts_with_the_common_cell_has_a_size_and_holds_no_outputs(path):
    cells = code_cells(path)
    sources = ["".join(cell["source"]) for cell in cells]
    assert sources[0] == FIRST_CELL and FIELD in sources[0]
    assert any("JAXPROX_SIZE" in source for source in sources)
    assert not any(cell["outputs"] for cell in cells)


@each_notebook
def test_a_notebook_requires_what_it_imports(path):
    code = "\n".join("".join(cell["source"]) for cell in code_cells(path))
    nodes = list(ast.walk(ast.parse(code)))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += ["matplotlib"] * ("jp.plot" in code) + ["sklearn"] * ("load_libsvm" in code)
    given = {"jaxprox", "jax", "numpy", "optax", "scipy", *sys.stdlib_module_names}
    names = {"sklearn": "scikit-learn", "skimage": "scikit-image"}
    needed = {names.get(name, name) for name in {module.partition(".")[0] for module in modules} - given}
    required = "".join(re.findall(r"^require\((.*)\)$", code, re.MULTILINE))
    assert needed <= set(re.findall(r'"(.+?)"', required))


ANYTHING = "from unittest.mock import MagicMock\nanything = MagicMock()\n"
JAX = f"{ANYTHING}random = numpy = anything\njit = lambda function: function() and anything"
FLAX = f"{ANYTHING}linen = nnx = anything\n"
# As the real one, it can be imported, and fails in its first layer.
OLD_FLAX = f"{FLAX}linen.Dense().init.side_effect = AttributeError('removed from JAX')"
BACKEND = """
import glob, shutil
def build_wheel(folder, *args, **keywords):
    [name] = glob.glob("*.whl")
    shutil.copy(name, folder)
    return name
"""


def wheel(folder, name, version, code="", needs=()):
    path, info = folder / f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    fields = [f"Name: {name}", f"Version: {version}", *(f"Requires-Dist: {need}" for need in needs)]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{name}/__init__.py", f"{code}\nversion = {version!r}")
        archive.writestr(f"{info}/METADATA", "\n".join(["Metadata-Version: 2.1", *fields]))
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any")
        archive.writestr(f"{info}/RECORD", ",,\n".join([*archive.namelist(), f"{info}/RECORD", ""]))
    return path


def checkout(folder):
    (folder / "jaxprox").mkdir(parents=True)
    (folder / "jaxprox" / "__init__.py").write_text("import chex\nversion = '7'")
    (folder / "backend.py").write_text(BACKEND)
    system = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]'
    (folder / "pyproject.toml").write_text(system)
    wheel(folder, "jaxprox", "7", "import chex", ["jax", "chex"])
    return folder


class Runtime:
    """Has jax 1. Its index offers jax 2, and a stranger's package under the name of jaxprox."""

    def __init__(self, root):
        self.root, self.index, self.content = root, root / "index", root / "home" / "content"
        self.index.mkdir()
        self.content.mkdir(parents=True)
        venv.create(root / "venv", symlinks=True)
        self.site = pathlib.Path(sysconfig.get_path("purelib", "venv", {"base": root / "venv"}))
        (self.site / "pip").symlink_to(pathlib.Path(importlib.util.find_spec("pip").origin).parent)
        self.preinstall("jax", "1", JAX)
        wheel(self.index, "jax", "2", JAX)
        wheel(self.index, "chex", "1")
        wheel(self.index, "jaxprox", "99")

    def preinstall(self, *description):
        shutil.unpack_archive(wheel(self.root, *description), self.site, "zip")

    def versions(self):
        return dict(path.stem.split("-") for path in self.site.glob("*.dist-info"))

    def run(self, source="", before="", after="import jaxprox; print('got', jaxprox.version)"):
        cell = FIRST_CELL.replace(FIELD, f"SOURCE = {str(source)!r}")
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith(("PIP_", "PYTHON"))
        }
        environment |= {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PIP_NO_CACHE_DIR": "1"}
        environment |= {"PIP_FIND_LINKS": str(self.index), "TMPDIR": str(self.root)}
        command = [self.root / "venv" / "bin" / "python", "-c", "\n".join([before, cell, after])]
        done = subprocess.run(command, cwd=self.content, env=environment, capture_output=True, text=True)
        assert self.versions()["jax"] == "1" and self.versions().get("jaxprox") != "99"
        return done.stdout + done.stderr


@pytest.fixture
def runtime(tmp_path):
    return Runtime(tmp_path)


@pytest.mark.parametrize("source", ["", "jaxprox", "jaxprox==99", "..", "jaxprox-7-py3-none-any.whl"])
def test_without_a_source_the_cell_says_what_to_upload_or_set(runtime, source):
    (runtime.content / "sample_data").mkdir()
    wheel(runtime.content, "other", "1")
    message = runtime.run(source).splitlines()[-1]
    assert "Upload jaxprox's wheel" in message and "set SOURCE" in message and str(runtime.content) in message
    assert (f"SOURCE is {source!r}" if source else "jaxprox is not installed") in message
    assert runtime.versions() == {"jax": "1"}


@pytest.mark.parametrize("suffix", ["", " (1)"])
def test_the_cell_installs_the_wheel_that_was_uploaded_last(runtime, suffix):
    os.utime(wheel(runtime.content, "jaxprox", "8"), (0, 0))
    path = wheel(runtime.content, "jaxprox", "7", "import chex", ["jax", "chex"])
    path.rename(path.with_stem(path.stem + suffix))
    assert runtime.run().endswith("got 7\n")


@pytest.mark.slow
@pytest.mark.parametrize("place", ["jaxprox", "any name", ".", ".."])
def test_the_cell_finds_a_checkout(runtime, place):
    checkout(runtime.content / place)
    assert runtime.run().endswith("got 7\n")


@pytest.mark.slow
def test_the_cell_finds_a_zipped_checkout(runtime):
    checkout(runtime.root / "jaxprox-main")
    shutil.make_archive(runtime.content / "jaxprox-main", "zip", runtime.root, "jaxprox-main")
    assert runtime.run().endswith("got 7\n")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["{}", "file://{}", " git+file://{}@release "])
def test_a_path_or_a_git_url_in_the_field_comes_before_an_upload(runtime, form):
    wheel(runtime.content, "jaxprox", "8")
    folder = checkout(runtime.root / "repository")
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    for command in ("init -q -b release", "add .", "commit -q -m First"):
        subprocess.run([*git, *command.split()], cwd=folder, env=environment, check=True)
    if "file:" in form:
        (folder / "backend.py").unlink()  # so that only a clone can be built
    assert runtime.run(form.format(folder)).endswith("got 7\n")


def test_the_cell_fails_with_pips_reason_and_does_not_replace_jax(runtime):
    wheel(runtime.content, "jaxprox", "7", "", ["jax>=2"])
    output = runtime.run()
    assert "pip could not install" in output and "conflicting dependencies" in output
    assert runtime.versions() == {"jax": "1"}


def test_the_cell_leaves_a_working_environment_alone(runtime):
    runtime.preinstall("jaxprox", "6")
    runtime.preinstall("flax", "1", FLAX)
    wheel(runtime.content, "jaxprox", "7")
    wheel(runtime.index, "flax", "2", FLAX)
    assert runtime.run(after="require('flax')") == ""
    assert runtime.versions() == {"jax": "1", "jaxprox": "6", "flax": "1"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("new", "before", "expected"),
    [
        (FLAX, "", "Installing flax\ngot 7\n"),
        (FLAX, "import flax", "Restart the runtime, and run this cell again.\n"),
        (OLD_FLAX, "", "removed from JAX\n\ngot 7\n"),
    ],
    ids=["repaired", "already loaded", "beyond repair"],
)
def test_an_old_flax_gives_way_to_the_newest_that_keeps_jax(runtime, new, before, expected):
    runtime.preinstall("jaxprox", "7")
    runtime.preinstall("flax", "1", OLD_FLAX)
    wheel(runtime.index, "flax", "2", new, ["jax>=1"])
    wheel(runtime.index, "flax", "3", FLAX, ["jax>=2"])
    assert runtime.run(before=before).endswith(expected)
    assert runtime.versions()["flax"] == "2"


def test_require_installs_the_newest_version_that_keeps_jax(runtime):
    runtime.preinstall("jaxprox", "7")
    wheel(runtime.index, "flax", "2", FLAX, ["jax>=1"])
    wheel(runtime.index, "flax", "3", FLAX, ["jax>=2"])
    assert runtime.run(after="require('flax'); import flax; print(flax.version)") == "Installing flax\n2\n"


@pytest.mark.slow
def test_the_runner_applies_settings_and_reports_the_notebook_that_failed(tmp_path):
    pytest.importorskip("nbclient")
    from nbformat import v4, write

    settings = v4.new_code_cell("import os; N = 1", metadata={"tags": ["parameters"]})
    good = "print('got', N, os.environ['JAXPROX_SIZE'], 'in', os.path.basename(os.getcwd()))"
    (tmp_path / "content").mkdir()
    for name, code in {"bad": "1 / 0", "good": good}.items():
        write(v4.new_notebook(cells=[settings, v4.new_code_cell(code)]), tmp_path / f"{name}.ipynb")
    options = ["--size", "small", "--set", "N=7", "--output", "out", "--folder", "content"]
    command = [sys.executable, FOLDER / "run.py", "bad.ipynb", "good.ipynb", *options]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 1 and run.stderr.endswith("Failed: bad.ipynb\n")
    assert "got 7 small in content" in run.stdout
    assert "got 7 small" in (tmp_path / "out" / "good.ipynb").read_text()
