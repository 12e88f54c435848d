"""What `solve` returns."""

import enum
from typing import Any

import jax
import numpy as np

from jaxprox._checks import is_traced
from jaxprox._pytree import Node, PyTree


class Status(enum.IntEnum):
    """Why a run stopped. `Result.status` holds these values as an integer array."""

    CONVERGED = 0
    """The residual fell to `tol`."""
    MAX_EPOCHS = 1
    """All epochs ran. Without `tol` this is the normal outcome; with it, pass `resume=result` to go on."""
    DIVERGED = 2
    """A value became NaN or infinite, and the result holds the last finite epoch. Lower the rate."""


class Result(Node):
    """The outcome of `solve`, as a pytree of arrays. With `trials=n`, each has a leading axis of length `n`.

    Attributes:
        params: The solution: `eval_params` of the last finite epoch.
        state: The optimiser's state at that epoch.
        history: For each metric, its value at the start and after every epoch. A run that stops early
            repeats its last value, so that the shape never depends on the data.
        status: Compares equal to a `Status`.
        epochs: The number of epochs completed.
        iterate: The point at which the next gradient would be taken. `resume` goes on from it.
        key: The run's random key as raw integers, so that `resume` draws the batches that were to come.
    """

    params: PyTree
    state: PyTree
    history: dict[str, Any]
    status: jax.Array
    epochs: jax.Array
    iterate: PyTree
    key: jax.Array

    @property
    def method(self) -> str | None:
        """What `solve` chose when it was given no optimiser, and otherwise `None`."""
        describe = getattr(self.state, "_describe", None)
        return None if describe is None else describe()

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Result(status={self.status!r}, epochs={self.epochs!r})"
        status, epochs = np.asarray(self.status), np.asarray(self.epochs)
        counts = {one.name: int(np.sum(status == one)) for one in Status if np.any(status == one)}
        rows = {"status": ", ".join(f"{n} {name}" if status.ndim else name for name, n in counts.items())}
        if self.method:
            rows["method"] = self.method
        rows["epochs"] = _summary(epochs, ".0f")
        for name, values in self.history.items():
            if jax.tree_util.all_leaves([values]) and np.ndim(values) == status.ndim + 1:
                rows[name] = _summary(np.asarray(values)[..., -1], ".6g")
        leaves = [np.asarray(leaf).reshape(*status.shape, -1) for leaf in jax.tree.leaves(self.params)]
        nonzeros = sum((leaf != 0).sum(-1) for leaf in leaves)
        rows["nonzeros"] = f"{_summary(nonzeros, '.0f')} of {sum(leaf.shape[-1] for leaf in leaves)}"
        width = max(map(len, map(str, rows)))
        title = f"Result of {status.size} trials: median (range)" if status.ndim else "Result"
        return "\n".join([title, *(f"  {name!s:<{width}}  {text}" for name, text in rows.items())])


def _summary(values: Any, style: str) -> str:
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    if np.all(values == values.flat[0]):
        return format(values.flat[0], style)
    return f"{np.median(values):{style}} ({values.min():{style}} to {values.max():{style}})"
