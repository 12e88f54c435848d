"""Fits a linear model to NumPy data: in its own precision, to a tolerance without units, in few shapes."""

from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxprox._engines._base import Engine
from jaxprox._engines.default._automatic import automatic_engine
from jaxprox._numerics import add_scaled, descend, norm, round_up
from jaxprox._pytree import PyTree
from jaxprox.problems import linear_model
from jaxprox.problems._problem import Problem, scores_of
from jaxprox.prox import Regularizer
from jaxprox.prox._core._elementwise import Elementwise
from jaxprox.solver._arguments import as_key
from jaxprox.solver._drive import drive
from jaxprox.solver._loop import Job
from jaxprox.solver._monitor import Monitor, Reading
from jaxprox.solver._result import Status
from jaxprox.solver._trials import Trials

_LEAST_ROWS, _LEAST_COLUMNS = 256, 32
# Up to this many entries a dense copy is as fast, and its shape does not depend on where the nonzeros are.
_DENSE_ENTRIES = 2**17


class Solution(NamedTuple):
    """`coef` has a row for each feature. `residual` is in the units of `tol`."""

    coef: np.ndarray
    intercept: np.ndarray
    status: Status
    epochs: int
    residual: float


class UnitFree(Monitor):
    """The natural residual that the problem would have with features and targets of unit size.

    Attributes:
        squares: A tree like the parameters, with the mean square of each one's feature.
        slope: The typical size of the derivative of an example's loss.
    """

    squares: PyTree = None
    slope: Any = 1.0

    def read(self, problem: Problem, engine: Engine, params: PyTree, state: Any) -> Reading:
        phi = problem.regularizer
        loss, grads = engine.loss_and_gradient(problem, params, state)
        rho = jnp.asarray(phi.weak_convexity).astype(loss.dtype)
        longest = jnp.where(jnp.isinf(rho), jnp.asarray(engine.prox_length(state)), 0.5 / rho)
        steps = jax.tree.map(lambda square: jnp.minimum(1 / square, longest), self.squares)
        step = steps
        if not phi._traits.is_elementwise:
            step = jnp.min(jnp.stack([leaf.min() for leaf in jax.tree.leaves(steps)]))
            steps = jax.tree.map(lambda _: step, steps)
        moved = phi.prox(descend(params, steps, grads), step)
        gaps = jax.tree.map(
            lambda gap, s, square: gap / (s * jnp.sqrt(square)),
            add_scaled(params, -1, moved),
            steps,
            self.squares,
        )
        residual = norm(gaps) / self.slope
        return Reading({"residual": residual}, residual <= self.tol, jnp.isfinite(loss + residual))


def fit_linear(
    X: Any,
    y: np.ndarray,
    weights: np.ndarray,
    start: tuple[np.ndarray, np.ndarray],
    *,
    loss: str,
    regularizer: Regularizer,
    fit_intercept: bool,
    delta: float,
    tol: float,
    epochs: int,
) -> Solution:
    """Runs the default solver from the coefficients and intercept in `start`. `X` is an array or CSR."""
    (rows, features), dtype = X.shape, X.dtype
    regression, shares = loss in ("squared", "huber"), weights / weights.sum()
    if scipy.sparse.issparse(X) and rows * features <= _DENSE_ENTRIES:
        X = X.toarray()
    # A free intercept absorbs any shift, and centred data is far better conditioned.
    centre, level = np.zeros(features, dtype), shares @ y if regression and fit_intercept else 0.0
    if fit_intercept and not scipy.sparse.issparse(X):
        # Measured from one row, so that a constant column becomes exactly 0 and not rounding noise.
        origin = X[np.argmax(shares)]
        centre = origin + shares.astype(dtype) @ (X - origin)
    y = y - level if regression else y
    slope = float(np.sqrt(shares @ y**2)) if regression else 1.0
    slope = (min(slope, delta) if loss == "huber" else slope) or 1.0

    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # the latter in jax 0.7
    with home.enable_x64(bool(dtype == np.float64)):
        # Rounded sizes let the folds of a data set share one compilation.
        height = max(round_up(rows, 4), _LEAST_ROWS)
        width = max(round_up(features, 4), _LEAST_COLUMNS) if _ignores_zero_columns(regularizer) else features
        X, shares = _pad(X, centre, height, width), np.pad(shares, (0, height - rows))
        problem = linear_model(
            X,
            np.pad(y, (0, height - rows), "edge"),
            loss,
            regularizer,
            fit_intercept=fit_intercept,
            sample_weight=shares,
            delta=float(delta),
        )
        model = scores_of(problem)
        coef, intercept = start[0], np.asarray(start[1] + centre @ start[0] - level, dtype)
        coef = np.concatenate([coef, np.zeros((width - features, *coef.shape[1:]))]).astype(dtype)
        squares = np.broadcast_to(_mean_squares(X, shares), coef.T.shape).T
        params, squares = model.join(coef, intercept), model.join(squares, np.ones_like(intercept))
        monitor = UnitFree({}, float(tol), squares=squares, slope=slope)
        job = Job(problem, automatic_engine(problem, params, None), monitor)
        result = jax.device_get(drive(job, params, as_key(None), None, epochs, Trials(None), False))

    coef, intercept = model.split(result.params, width)
    coef = np.array(coef[:features])
    intercept = intercept + level - centre @ coef if fit_intercept else np.zeros(coef.shape[1:])
    status, residual = Status(int(result.status)), float(result.history["residual"][-1])
    return Solution(coef, np.asarray(intercept, dtype), status, int(result.epochs), residual)


def _ignores_zero_columns(regularizer: Regularizer) -> bool:
    """Whether further coefficients would stay at 0 and leave the others alone."""
    scalars = all(np.isscalar(field) for field in vars(regularizer).values())
    return isinstance(regularizer, Elementwise) and scalars and bool(regularizer.prox(0.0, 1.0) == 0)


def _pad(X: Any, centre: np.ndarray, height: int, width: int) -> Any:
    """`X - centre` in the corner of a larger matrix of zeros."""
    if scipy.sparse.issparse(X):
        starts = np.pad(X.indptr, (0, height - X.shape[0]), "edge")
        return scipy.sparse.csr_array((X.data, X.indices, starts), (height, width))
    padded = np.zeros((height, width), X.dtype)
    np.subtract(X, centre, out=padded[: X.shape[0], : X.shape[1]])
    return padded


def _mean_squares(X: Any, shares: np.ndarray) -> np.ndarray:
    """Each column's weighted mean square. A column of zeros takes the largest."""
    shares = shares.astype(X.dtype)
    squares = shares @ X.multiply(X) if scipy.sparse.issparse(X) else np.einsum("n,nd,nd->d", shares, X, X)
    return np.where(squares > 0, squares, squares.max() or 1).astype(X.dtype)
