"""What `solve` minimises."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._checks import check_count
from jaxprox._numerics import widen
from jaxprox._pytree import Node, PyTree, replace, static
from jaxprox.data._arrays import as_data, count_rows, map_examples, row_elements, take
from jaxprox.data._stream import Stream
from jaxprox.problems._scores import ScoreLoss
from jaxprox.prox import Regularizer, Zero
from jaxprox.prox._core._regularizer import check_regularizer

# A pass over more data than this goes in slices, since a network's activations dwarf its inputs.
_WHOLE_ELEMENTS = 2**22
_SLICE_ROWS = 512


class Problem(Node):
    """The problem of minimising `mean_i f(x, example_i) + phi(x)`. It is a pytree.

    Args:
        loss: `loss(params, batch)`: the mean of `f` over a batch, a scalar.
        data: A pytree of arrays with a leading example axis, a `Stream`, or `None` (then `batch` is `None`).
            A SciPy sparse matrix stays sparse, and reaches the loss as an object that supports `@`.
        regularizer: `phi`. `None` becomes `Zero()`.
        prox_loss: `prox_loss(example)` returns the `Regularizer` for a further term of one example's loss,
            which `incremental_prox` handles by its prox. `example` has no batch axis, and is dense.
        smooth: Whether the loss is differentiable. Say `False` for one with kinks, where the gradient does
            not vanish at a solution and stationarity needs another measure.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> def loss(w, batch):
        ...     return jnp.mean((batch - w) ** 2)
        >>> problem = jp.Problem(loss, jnp.array([1.0, 3.0]), jp.prox.L1(0.5))
        >>> print(problem.objective(2.0))
        2.0
    """

    loss: Callable[[PyTree, PyTree], jax.Array]
    data: PyTree
    regularizer: Regularizer
    _: dataclasses.KW_ONLY
    prox_loss: Callable[[PyTree], Regularizer] | None
    smooth: bool = static()

    def __init__(
        self,
        loss: Callable[[PyTree, PyTree], jax.Array],
        data: PyTree = None,
        regularizer: Regularizer | None = None,
        *,
        prox_loss: Callable[[PyTree], Regularizer] | None = None,
        smooth: bool = True,
    ) -> None:
        if not callable(loss):
            raise TypeError(f"`loss` must be a function of (params, batch), got {loss!r}.")
        if not (prox_loss is None or callable(prox_loss)):
            raise TypeError("`prox_loss` must be a function from one example to a `Regularizer`.")
        regularizer = Zero() if regularizer is None else regularizer
        check_regularizer("regularizer", regularizer)
        if not (data is None or isinstance(data, Stream)):
            data = as_data("data", data)
        vars(self).update(
            loss=loss, data=data, regularizer=regularizer, prox_loss=prox_loss, smooth=bool(smooth)
        )

    def objective(self, params: PyTree) -> jax.Array:
        """The mean loss, with `prox_loss`, plus the regulariser. For a `Stream` it is an estimate."""
        return self._full_loss(params) + self.regularizer.value(params)

    def steps_per_epoch(self, batch_size: int | None = None) -> int:
        """`ceil(N / batch_size)` for `N` examples. `None` means the batch size that `solve` defaults to."""
        return -(-self._size // self._batch_size(batch_size))

    # Other packages of the library may use the members from here to `_full_loss`, and no other private one.

    @property
    def _scored(self) -> ScoreLoss | None:
        """The loss, if it is made of scores and the data is its batch `(X, *targets)`."""
        return self.loss if isinstance(self.loss, ScoreLoss) and isinstance(self.data, tuple | list) else None

    @property
    def _size(self) -> int:
        """The examples in an epoch."""
        if isinstance(self.data, Stream):
            return int(self.data.epoch_size)
        return 1 if self.data is None else count_rows(self.data)

    def _batch_size(self, batch_size: int | None) -> int:
        """The checked `batch_size`, or its default."""
        if batch_size is None:
            return self._size if self.prox_loss is None else 1
        check_count("batch_size", batch_size)
        return int(batch_size)

    def _sampled(self) -> "Problem":
        """The problem with a stream replaced by its fixed sample."""
        return replace(self, data=self.data._evaluation_sample()) if isinstance(self.data, Stream) else self

    def _batch_loss(self, params: PyTree, batch: PyTree) -> jax.Array:
        """`loss`, checked to be a real scalar, in its working dtype."""
        value = self.loss(params, batch)
        if not jax.tree_util.all_leaves([value]) or jnp.ndim(value) != 0:
            raise ValueError(
                f"`loss` must return a scalar, but returned shape {jax.tree.map(jnp.shape, value)}. "
                "Return only the mean over the batch, with `jnp.mean`."
            )
        if jnp.iscomplexobj(value):
            raise TypeError("`loss` must return a real number, but returned a complex one. Take `jnp.abs`.")
        return widen(value)

    def _example_regularizer(self, example: PyTree) -> Regularizer:
        """`prox_loss`, checked to give a regulariser."""
        assert self.prox_loss is not None
        term = self.prox_loss(example)
        check_regularizer("prox_loss(example)", term)
        return term

    def _full_loss(self, params: PyTree) -> jax.Array:
        """The objective without the regulariser."""
        data = self._sampled().data
        size = 1 if data is None else count_rows(data)
        light = isinstance(self.loss, ScoreLoss)
        if light or size <= _SLICE_ROWS or size * row_elements(data) <= _WHOLE_ELEMENTS:
            return self._whole_loss(params, data)

        @jax.checkpoint
        def share(indices: jax.Array) -> jax.Array:
            return self._whole_loss(params, take(data, indices)) * (indices.size / size)

        full = size // _SLICE_ROWS * _SLICE_ROWS
        value = jnp.sum(jax.lax.map(share, jnp.arange(full).reshape(-1, _SLICE_ROWS)))
        return value + share(jnp.arange(full, size)) if full < size else value

    def _whole_loss(self, params: PyTree, batch: PyTree) -> jax.Array:
        """The mean over a batch of `loss` and `prox_loss` together."""
        value = self._batch_loss(params, batch)
        if self.prox_loss is None:
            return value

        def term(example: PyTree) -> jax.Array:
            return self._example_regularizer(example).value(params)

        return value + jnp.mean(map_examples(term, batch)).astype(value.dtype)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a `jaxprox.Problem`, got {type(problem).__name__}. Wrap a loss as "
            "`Problem(loss, data)`."
        )


def scores_of(problem: Problem) -> ScoreLoss:
    """The loss of a problem that is known to be made of scores."""
    assert problem._scored is not None
    return problem._scored
