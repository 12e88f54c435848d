"""Picks the default solver's engine for a problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxprox._engines._base import Engine
from jaxprox._engines.default._automatic import Automatic
from jaxprox._engines.default._multipliers import Multipliers
from jaxprox._pytree import PyTree
from jaxprox.problems._problem import Problem
from jaxprox.prox._core._elementwise import Elementwise

_SMALL_SET, _LARGE_SET = 256, 1024


def default_engine(problem: Problem, params: PyTree, mesh: Mesh | None, judges: bool) -> Engine:
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(params)}
    if any(dtype.itemsize < 4 for dtype in dtypes):
        raise TypeError(
            "`params` is in half precision, too coarse to choose steps in. Cast it to float32, or pass an "
            "`optimizer`."
        )
    sizes = _working_set_sizes(problem, dtypes)
    if problem.smooth:
        return Automatic(sizes, mesh, judges=judges)
    return Multipliers(Automatic(sizes, mesh, judges=judges), judges=judges)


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
