"""Executes notebooks from top to bottom, prints what they print, and fails if one of them does.

The files in this folder stay as they are, without outputs. Executed copies go to build/notebooks.
"""

import argparse
import base64
import io
import os
import pathlib
import sys
import time

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from PIL import Image

FOLDER = pathlib.Path(__file__).parent


class EchoingClient(NotebookClient):
    """Passes printed text on at once, so that a long run shows its results as it gets them."""

    def output(self, outs, msg, display_id, cell_index):
        if msg["msg_type"] == "stream":
            print(msg["content"]["text"], end="", flush=True)
        return super().output(outs, msg, display_id, cell_index)


def override(notebook, assignments):
    """Adds a cell after the one tagged `parameters`. A name that it does not set is an error."""
    for index, cell in enumerate(notebook.cells):
        if "parameters" in cell.metadata.get("tags", []):
            lines = []
            for assignment in assignments:
                name = assignment.partition("=")[0].strip()
                lines += [f"assert {name!r} in globals(), {f'--set: no setting {name}'!r}", assignment]
            notebook.cells.insert(index + 1, nbformat.v4.new_code_cell("\n".join(lines)))
            return
    sys.exit("--set needs a notebook whose settings cell has the tag `parameters`.")


def save_pictures(notebook, folder):
    """Saves the picture of each cell with a tag `figure:NAME` as NAME.png. A palette keeps it small."""
    folder.mkdir(parents=True, exist_ok=True)
    for cell in notebook.cells:
        names = [tag.removeprefix("figure:") for tag in cell.metadata.get("tags", []) if "figure:" in tag]
        shown = [
            out.data["image/png"] for out in cell.get("outputs", []) if "image/png" in out.get("data", {})
        ]
        for name, encoded in zip(names, shown, strict=False):
            picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
            picture = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            picture.save(folder / f"{name}.png", optimize=True)


def execute(path, options):
    """Runs one notebook, and returns whether it reached its end."""
    notebook = nbformat.read(path, as_version=4)
    if options.set:
        override(notebook, options.set)
    resources = {"metadata": {"path": str(options.folder or path.parent)}}
    client = EchoingClient(notebook, timeout=None, startup_timeout=300, resources=resources)
    try:
        client.execute(env=os.environ | {"JAXPROX_SIZE": options.size})
    except (CellExecutionError, DeadKernelError) as error:
        print(error, file=sys.stderr)
        return False
    finally:
        options.output.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, options.output / path.name)
    if options.images:
        save_pictures(notebook, options.images)
    return True


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=pathlib.Path, help="default: all in this folder")
    parser.add_argument("--size", choices=["small", "default", "paper"], default="default")
    parser.add_argument(
        "--set", action="append", metavar="NAME=VALUE", help="overrides a setting; VALUE is Python"
    )
    parser.add_argument("--folder", type=pathlib.Path, help="the working folder; default: the notebook's")
    parser.add_argument("--images", type=pathlib.Path, help="a folder for the tagged pictures")
    parser.add_argument("--output", type=pathlib.Path, default=FOLDER.parent / "build" / "notebooks")
    options = parser.parse_args(arguments)
    paths = options.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    failed = []
    for path in paths:
        print(f"== {path.name} ({options.size})", flush=True)
        start = time.perf_counter()
        if not execute(path, options):
            failed.append(path.name)
        print(f"== {path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
