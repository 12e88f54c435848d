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
    """The answer is as good as its dtype allows or, if `tol` is a number, the residual fell to that."""
    MAX_EPOCHS = 1
    """All epochs ran. Without `tol` this is the normal outcome; with it, pass `resume=result` to go on."""
    DIVERGED = 2
    """A value became NaN or infinite, or the objective fell without bound. The result is the epoch before."""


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
            if _is_curve(values, status):
                rows[name] = _summary(np.asarray(values)[..., -1], ".6g")
        leaves = [np.asarray(leaf).reshape(*status.shape, -1) for leaf in jax.tree.leaves(self.params)]
        nonzeros = sum((leaf != 0).sum(-1) for leaf in leaves)
        rows["nonzeros"] = f"{_summary(nonzeros, '.0f')} of {sum(leaf.shape[-1] for leaf in leaves)}"
        reasons = [self._reason(Status[name], status == Status[name]) for name in counts]
        rows["why"] = " ".join(why for why, _ in reasons)
        if advice := " ".join(filter(None, (advice for _, advice in reasons))):
            rows["try"] = advice
        width = max(map(len, map(str, rows)))
        title = f"Result of {status.size} trials: median (range)" if status.ndim else "Result"
        return "\n".join([title, *(f"  {name!s:<{width}}  {text}" for name, text in rows.items())])

    def _reason(self, status: Status, chosen: np.ndarray) -> tuple[str, str]:
        """Why the chosen trials stopped, and what to try."""
        if status == Status.CONVERGED:
            return "The test of `tol` was met.", ""
        epochs = int(np.asarray(self.epochs)[chosen].flat[0])
        curves = {name: self.history.get(name) for name in ("objective", "residual")}
        objective, residual = (
            np.asarray(values)[chosen][0] if _is_curve(values, chosen) else None for values in curves.values()
        )
        if (
            objective is not None
            and epochs
            and objective[epochs] == np.inf
            and np.isfinite(residual is None or residual[epochs])
        ):
            return (
                f"After epoch {epochs} a constraint does not hold exactly, so the objective is infinite.",
                "If the residual is falling, run longer. If not, the constraints may have no common point.",
            )
        if status == Status.MAX_EPOCHS:
            still = objective is not None and epochs >= 8 and _is_level(objective[epochs // 2 : epochs + 1])
            if still and self.method:
                return (
                    "All epochs ran, and the objective has stopped changing.",
                    'If `tol="auto"` is not met, use float64, or centre and scale the data.',
                )
            return "All epochs ran.", "If it is still improving, raise `epochs` or pass `resume=result`."
        if epochs == 0 and residual is not None and not np.isfinite(residual[0]):
            culprit = (
                "gradient" if objective is not None and np.isfinite(objective[0]) else "loss or its gradient"
            )
            return (
                f"The {culprit} at the start is not finite.",
                "Start elsewhere. A norm has no gradient at 0: make it the regulariser, if you can.",
            )
        if self.method:
            return (
                f"In epoch {epochs + 1} the objective fell without bound, or a value became NaN or infinite.",
                "Check that the objective has a least value, and that the loss and its gradient are finite.",
            )
        return (
            f"A value became NaN or infinite in epoch {epochs + 1}.",
            "Lower the learning rate, and check that the loss and its gradient are finite at the start.",
        )


def _is_curve(values: Any, status: np.ndarray) -> bool:
    return isinstance(values, jax.Array | np.ndarray) and values.ndim == status.ndim + 1


def _is_level(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and np.ptp(values) <= 1e-6 * np.abs(values).max())


def _summary(values: Any, style: str) -> str:
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    if np.all(values == values.flat[0]):
        return format(values.flat[0], style)
    return f"{np.median(values):{style}} ({values.min():{style}} to {values.max():{style}})"
