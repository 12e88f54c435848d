"""Picks the default solver's engine for a problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxprox._checks import is_traced
from jaxprox._engines._base import Engine
from jaxprox._engines.default._automatic import Automatic
from jaxprox._engines.default._multipliers import Multipliers
from jaxprox._engines.default._staged import Staged
from jaxprox._engines.untuned._cycles import untuned_engine
from jaxprox._pytree import PyTree
from jaxprox.data._arrays import take
from jaxprox.problems._problem import Problem
from jaxprox.prox._core._elementwise import Elementwise
from jaxprox.prox._sums._pieces import split

_SMALL_SET, _LARGE_SET = 256, 1024
_FEW_ROWS = 100


def default_engine(
    problem: Problem,
    params: PyTree,
    judges: bool,
    batch_size: int | None = None,
    sampling: str = "reshuffle",
    mesh: Mesh | None = None,
) -> Engine:
    """`judges` says that `tol` is `"auto"`. Only stochastic steps have a `batch_size` and a `sampling`."""
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(params)}
    if any(dtype.itemsize < 4 for dtype in dtypes):
        raise TypeError(
            "`params` is in half precision, too coarse to choose steps in. Cast it to float32, or pass an "
            "`optimizer`."
        )
    if not has_structure(problem):
        return untuned_engine(problem, batch_size, sampling, mesh)
    if split(problem.regularizer, params).terms:
        return Multipliers(Automatic((), mesh, True, judges=judges), judges=judges)
    # A narrow smoothing makes valleys, which only the stopping rule's Newton steps follow to their end.
    smooth = Automatic(_working_set_sizes(problem, dtypes), mesh, judges or not problem.smooth, judges=judges)
    if problem.smooth:
        return smooth
    fine = Multipliers(smooth, judges=judges)
    if problem._scored is None and _takes_batches(problem, params):
        return Staged(untuned_engine(problem, batch_size, sampling, mesh), fine, judges=judges)
    return fine


def has_structure(problem: Problem) -> bool:
    """Whether the loss is smooth, or can be smoothed, on finite data."""
    if problem._kinked is None:
        return problem.smooth and problem.prox_loss is None and not problem._is_random
    rho = problem._kinked.outer(problem.data).weak_convexity if problem._scored is None else 0.0
    return is_traced(rho) or bool(rho < float("inf"))


def _takes_batches(problem: Problem, params: PyTree) -> bool:
    """Whether a loss with kinks is a mean over many examples, whatever batch they come in."""
    assert problem._kinked is not None
    outer = problem._kinked.outer(problem.data)
    if (
        problem._size < _FEW_ROWS
        or not outer._traits.is_elementwise
        or any(map(np.ndim, jax.tree.leaves(outer)))
    ):
        return False
    try:
        jax.eval_shape(
            lambda x: problem._batch_loss(x, take(problem.data, jnp.arange(2, dtype=jnp.int32))), params
        )
    except (TypeError, ValueError):  # such as a factor with a row for each example
        return False
    return True


def _working_set_sizes(problem: Problem, dtypes: set[Any]) -> tuple[int, ...]:
    """The sizes of the Newton steps that the problem allows, if any."""
    loss = problem._scored
    if loss is None or not loss.has_one_score or dtypes != {problem.data[0].dtype}:
        return ()
    penalty, features = loss.coef_regularizer(problem.regularizer), problem.data[0].shape[1]
    if penalty is None:
        return ()
    # Only a penalty whose fields are scalars or one number per feature can be cut down to a working set.
    divisible = isinstance(penalty, Elementwise) and not any(
        isinstance(field, list | tuple) for field in vars(penalty).values()
    )
    if features <= 1.5 * _SMALL_SET or not divisible:
        return (features,) if features <= _LARGE_SET else ()
    return _SMALL_SET, min(features, _LARGE_SET)
