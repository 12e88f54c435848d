"""Runs pyright and mypy on `usage.py`, on the README's code, and on uses of every public name.

Those uses are written from the objects themselves, so the checkers must agree with the real signatures.
"""

import inspect
import os
import pathlib
import subprocess
import sys
from typing import Any

import jaxprox as jp
from tests.test_docs import ROOT, code_of

HERE = pathlib.Path(__file__).parent
# These return a pytree like their argument, which has no static type.
RETURN_TREES = {"eval_params", "implicit_solution", "shard_rows", "prox", "subgradient"}


def is_any(expression):
    return f"assert_type({expression}, Any)"


def refused(line):
    return f"{line}  # type: ignore"


def typed(expression):
    # The first line shows any other error, which the comment on the second would hide.
    return [f"_ = {expression}", refused(is_any(expression))]


def calls(path, function, skip=0):
    """The shortest and the longest calls, and those just beyond them."""
    parameters = [*inspect.signature(function).parameters.values()][skip:]
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    required = [f"{one.name}=a" for one in named if one.default is one.empty]
    positional = ["a" for one in named if one.kind != one.KEYWORD_ONLY]
    keywords = [f"{one.name}=a" for one in named if one.kind == one.KEYWORD_ONLY]

    def call(*arguments):
        return f"{path}({', '.join(arguments)})"

    yield from [is_any(call(*required))] if function.__name__ in RETURN_TREES else typed(call(*required))
    yield call(*positional, *keywords)
    yield call(*(f"{one.name}=a" for one in named))
    for missing in required:
        yield refused(call(*(one for one in required if one != missing)))
    if named == parameters:
        yield refused(call(*positional, "a", *(one for one in keywords if one in required)))
        yield refused(call(*required, "misspelt=a"))


def members(path, cls):
    instance = f"cast({path}, a)"
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxprox")]
    fields = {name: hint for base in own[::-1] for name, hint in inspect.get_annotations(base).items()}
    for name in sorted({*fields, *(name for base in own for name in vars(base))}):
        if name.startswith("_") or name.endswith("_request"):  # scikit-learn adds the latter
            continue
        member = getattr(cls, name, None)
        if inspect.isfunction(member):
            yield from calls(f"{instance}.{name}", member, skip=1)
        elif fields.get(name) is Any:
            yield f"_ = {instance}.{name}"
        else:
            yield from typed(f"{instance}.{name}")


def uses(path, thing):
    yield from typed(path)
    if inspect.ismodule(thing):
        yield refused(f"{path}.misspelt")
        for name in [*thing.__all__, *["estimators"] * (thing is jp)]:
            yield from uses(f"{path}.{name}", getattr(thing, name))
    elif thing is not jp.Status:
        if not inspect.isabstract(thing):
            yield from calls(path, thing)
        if inspect.isclass(thing):
            yield from members(path, thing)


def main():
    folder = ROOT / "build" / "typecheck"
    folder.mkdir(parents=True, exist_ok=True)
    header = ["from typing import Any, assert_type, cast", "import jaxprox as jp", "a: Any = 0", "_: object"]
    written = {"surface.py": [*header, *uses("jp", jp)], "readme.py": code_of("README.md")}
    for name, lines in written.items():
        (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
    files = [HERE / "usage.py", *(folder / name for name in written)]
    commands = [
        ["pyright", "--project", HERE, "--pythonpath", sys.executable],
        ["mypy", "--config-file", HERE / "mypy.ini"],
    ]
    # Without this, pyright's launcher asks the network for a newer version.
    offline = os.environ | {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}
    runs = [subprocess.run([sys.executable, "-m", *one, *files], cwd=ROOT, env=offline) for one in commands]
    return any(run.returncode for run in runs)


if __name__ == "__main__":
    sys.exit(main())
