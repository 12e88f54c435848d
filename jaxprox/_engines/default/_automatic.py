"""The solver that `solve` uses when it is given no optimiser."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxprox._engines._base import Engine, Keys, in_any_trial
from jaxprox._engines.default._accelerated import Pace, accelerate, equilibrate, fresh_pace, shortest_step
from jaxprox._engines.default._newton import Fit, Scales, evaluate, measure_scales, newton_step, sample_size
from jaxprox._numerics import real_dtype, value_and_gradient
from jaxprox._pytree import PyTree, replace, static
from jaxprox.data._arrays import spread_examples
from jaxprox.data._stream import Stream
from jaxprox.problems._problem import Problem, scores_of
from jaxprox.prox._core._elementwise import Elementwise

_STEPS_PER_EPOCH = 100
_SMALL_SET, _LARGE_SET = 256, 1024


class AutomaticState(NamedTuple):
    """`features` and `rows` are the sizes of the latest Newton step's model, and 0 after other steps."""

    features: jax.Array
    rows: jax.Array
    damping: jax.Array
    pace: Pace

    def _describe(self) -> str:
        features, rows, curvature = (
            np.max(np.asarray(n)) for n in (self.features, self.rows, self.pace.curvature)
        )
        if features:
            return f"proximal Newton on {features} features, with curvature from {rows} rows"
        return f"accelerated proximal gradient on the full batch, with relative step {1 / curvature:.2g}"


class Working(NamedTuple):
    state: AutomaticState
    fit: Fit
    scales: Scales | None
    prox_length: jax.Array


class Automatic(Engine):
    """Newton steps on the smallest of `sizes` that holds the support, and accelerated steps if none does."""

    sizes: tuple[int, ...] = static()
    mesh: Mesh | None = static()
    has_derivative: ClassVar[bool] = False

    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, AutomaticState]:
        features = self.sizes[0] if self.sizes else 0
        rows = sample_size(problem._size, features) if self.sizes else 0
        damping = jnp.full((), 1e-4, real_dtype(params))
        return params, AutomaticState(jnp.int32(features), jnp.int32(rows), damping, fresh_pace(params))

    def unpack(self, problem: Problem, params: PyTree, state: AutomaticState) -> Working:
        problem = self._spread(problem)
        scales = measure_scales(problem) if self.sizes else None
        return Working(state, self._fit(problem, params), scales, jnp.full_like(state.damping, jnp.inf))

    def pack(self, state: Working) -> AutomaticState:
        return state.state

    def loss_and_gradient(self, problem: Problem, params: PyTree, state: Working) -> tuple[jax.Array, PyTree]:
        return state.fit.loss, state.fit.grads

    def epoch(self, problem: Problem, params: PyTree, state: Working, keys: Keys) -> tuple[PyTree, Working]:
        problem = self._spread(problem)
        if not self.sizes:
            return self._accelerate(problem, params, state)
        loss = scores_of(problem)
        coef, _ = loss.split(params, problem.data[0].shape[1])
        branches: list[Any] = [functools.partial(self._newton, size, keys.batches) for size in self.sizes]
        branches += [self._accelerate] * (self.sizes[-1] < len(coef))
        # A set must have room for newcomers. Under `vmap`, all trials take the branch of the densest.
        outgrown = [in_any_trial(jnp.count_nonzero(coef) > int(0.85 * size)) for size in self.sizes]
        index = jnp.sum(jnp.stack(outgrown), dtype=jnp.int32)
        return jax.lax.switch(
            index, [functools.partial(branch, problem) for branch in branches], params, state
        )

    def prox_length(self, state: Working) -> jax.Array:
        # Below this the residual's own step would be lost in the rounding of the parameters.
        return jnp.maximum(state.prox_length, float(jnp.finfo(state.prox_length.dtype).eps) ** 0.5)

    def _spread(self, problem: Problem) -> Problem:
        return replace(problem, data=spread_examples(problem.data, self.mesh))

    def _fit(self, problem: Problem, params: PyTree) -> Fit:
        return (
            evaluate(problem, params)
            if self.sizes
            else Fit(*value_and_gradient(problem._full_loss, params), None)
        )

    def _newton(
        self, size: int, key: jax.Array, problem: Problem, params: PyTree, working: Working
    ) -> tuple[PyTree, Working]:
        assert working.scales is not None
        params, fit, damping, length = newton_step(
            problem, size, params, working.fit, working.scales, working.state.damping, key
        )
        state = AutomaticState(
            jnp.int32(size), jnp.int32(sample_size(problem._size, size)), damping, fresh_pace(params)
        )
        return params, Working(state, fit, working.scales, length)

    def _accelerate(self, problem: Problem, params: PyTree, working: Working) -> tuple[PyTree, Working]:
        oracle = functools.partial(value_and_gradient, problem._full_loss)
        metric = equilibrate(oracle, params, problem.regularizer._traits.is_elementwise)
        params, pace = accelerate(
            oracle, problem.regularizer, metric, params, working.state.pace, _STEPS_PER_EPOCH, 1e-3
        )
        state = AutomaticState(jnp.int32(0), jnp.int32(0), working.state.damping, pace)
        return params, Working(state, self._fit(problem, params), working.scales, shortest_step(metric, pace))


def automatic_engine(problem: Problem, params: PyTree, mesh: Mesh | None) -> Automatic:
    if isinstance(problem.data, Stream) or problem.prox_loss is not None or not problem.smooth:
        raise ValueError(
            "`optimizer` is needed: `solve` picks one only for a smooth loss on finite data. Pass "
            "`jaxprox.norm_sgd` for a stream, `jaxprox.parameter_free_pgsg` for a nonsmooth loss, or "
            "`jaxprox.incremental_prox` for a `prox_loss`."
        )
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(params)}
    if any(dtype.itemsize < 4 for dtype in dtypes):
        raise TypeError(
            "`params` is in half precision, too coarse to choose steps in. Cast it to float32, or pass an "
            "`optimizer`."
        )
    return Automatic(_working_set_sizes(problem, dtypes), mesh)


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
