"""The default solver for a smooth loss: Newton steps where a linear model allows, else accelerated ones."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxprox._engines._base import Engine, Keys, Verdict, Witness, in_any_trial
from jaxprox._engines.default._accelerated import Pace, fresh_pace
from jaxprox._engines.default._centring import centred, typical_loss
from jaxprox._engines.default._gradient import accelerated_epoch
from jaxprox._engines.default._line_search import Fit, fit_of, scores_at
from jaxprox._engines.default._newton import measure_scales, newton_step, sample_size
from jaxprox._engines.default._stopping import OBJECTIVE_SHARE, accuracy
from jaxprox._numerics import epsilon, inner, largest, like, real_dtype, subtract, value_and_gradient
from jaxprox._pytree import PyTree, replace, static
from jaxprox.data._arrays import spread_examples
from jaxprox.problems._problem import Problem, scores_of
from jaxprox.prox._core._regularizer import strict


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
    """`progress` is the curvature along the latest epoch's step: about twice what that set out to gain."""

    state: AutomaticState
    fit: Fit
    prox_length: jax.Array
    progress: jax.Array
    verdict: Verdict


class Automatic(Engine):
    """Newton steps on the smallest of `sizes` that holds the support, and accelerated steps if none does.

    Attributes:
        refines: Whether it takes the stopping rule's Newton steps, as it must if it `judges`.
        frame: With `scales` and the `typical` loss, what `prepare` has measured.
    """

    sizes: tuple[int, ...] = static()
    mesh: Mesh | None = static()
    refines: bool = static()
    frame: Any = None
    scales: Any = None
    typical: jax.Array | None = None
    has_derivative: ClassVar[bool] = False
    has_fixed_point: ClassVar[bool] = True

    def prepare(self, problem: Problem, params: PyTree) -> "Automatic":
        if self.frame is not None:
            return self
        data = spread_examples(problem.data, self.mesh)
        frame = centred(replace(problem, data=data, regularizer=strict(problem.regularizer)), params)
        scales = measure_scales(frame.problem) if self.sizes else None
        typical = typical_loss(frame.problem, params) if self.refines and problem._scored else None
        return replace(self, frame=frame, scales=scales, typical=typical)

    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, AutomaticState]:
        features = self.sizes[0] if self.sizes else 0
        rows = sample_size(problem._size, features) if self.sizes else 0
        damping = jnp.full((), 1e-4, real_dtype(params))
        return params, AutomaticState(jnp.int32(features), jnp.int32(rows), damping, fresh_pace(params))

    def unpack(self, problem: Problem, params: PyTree, state: AutomaticState) -> Working:
        unknown = jnp.full_like(state.damping, jnp.inf)
        return Working(state, self._fit(params), unknown, unknown, Verdict.open())

    def refit(self, params: PyTree, state: Working) -> Working:
        """A state that was reached on another loss of the same scores."""
        return state._replace(
            fit=fit_of(self.frame.problem, state.fit.scores) if self.sizes else self._fit(params)
        )

    def pack(self, state: Working) -> AutomaticState:
        return state.state

    def loss_and_gradient(self, problem: Problem, params: PyTree, state: Working) -> tuple[jax.Array, PyTree]:
        return state.fit.loss, self.frame.outward_gradient(state.fit.grads)

    def witness(self, params: PyTree, state: Working) -> Witness:
        return Witness(params, state.fit.grads, 0.0)

    def verdict(self, state: Working) -> Verdict:
        return state.verdict

    def prox_length(self, state: Working) -> jax.Array:
        # Below this the residual's own step would be lost in the rounding of the parameters.
        return jnp.maximum(state.prox_length, float(jnp.finfo(state.prox_length.dtype).eps) ** 0.5)

    def epoch(self, problem: Problem, params: PyTree, state: Working, keys: Keys) -> tuple[PyTree, Working]:
        before = self._objective(params, state.fit)
        params, state = self._step(params, state, keys.batches)
        after = self._objective(params, state.fit)
        # Whatever a model said of the old point, it was not settled if the epoch found a better one.
        least = accuracy(params) ** 2 * (0 if self.typical is None else like(self.typical, after))
        still = ~(before - after > jnp.maximum(5 * OBJECTIVE_SHARE * jnp.abs(after), least)) | (after == 0)
        finite = jnp.isfinite(state.fit.loss) & jnp.isfinite(largest(state.fit.grads))
        settled = state.verdict.settled & still & jnp.isfinite(after)
        failed = ~finite | (~settled & _runs_away(params, after))
        # A step that overflowed was not taken, and must not pass for divergence.
        progress = jnp.nan_to_num(state.progress, nan=float(jnp.finfo(state.progress.dtype).max))
        return params, state._replace(progress=progress, verdict=Verdict(settled, failed))

    def _step(self, params: PyTree, state: Working, key: jax.Array) -> tuple[PyTree, Working]:
        if not self.sizes:
            return self._accelerate(params, state)
        problem = self.frame.problem
        coef, _ = scores_of(problem).split(params, problem.data[0].shape[1])
        branches: list[Any] = [functools.partial(self._newton, size, key) for size in self.sizes]
        branches += [self._accelerate] * (self.sizes[-1] < len(coef))
        # A point outside the regulariser's domain may need all of its entries to move.
        needed = jnp.where(jnp.isinf(problem.regularizer.value(params)), len(coef), jnp.count_nonzero(coef))
        # A set must have room for newcomers. Under `vmap`, all trials take the branch of the densest.
        outgrown = [in_any_trial(needed > int(0.85 * size)) for size in self.sizes]
        return jax.lax.switch(jnp.sum(jnp.stack(outgrown), dtype=jnp.int32), branches, params, state)

    def _objective(self, params: PyTree, fit: Fit) -> jax.Array:
        return fit.loss + like(self.frame.problem.regularizer.value(params), fit.loss)

    def _fit(self, params: PyTree) -> Fit:
        if self.sizes:
            return fit_of(self.frame.problem, scores_at(self.frame, params))
        return Fit(*value_and_gradient(self.frame.problem._full_loss, self.frame.inward(params)), None)

    def _newton(self, size: int, key: jax.Array, params: PyTree, old: Working) -> tuple[PyTree, Working]:
        step = newton_step(
            self.frame, self.scales, self.typical, self.judges, size, params, old.fit, old.state.damping, key
        )
        rows = sample_size(self.frame.problem._size, size)
        state = AutomaticState(jnp.int32(size), jnp.int32(rows), step.damping, fresh_pace(step.params))
        return step.params, Working(
            state, step.fit, step.prox_length, step.progress, Verdict.open(step.settled)
        )

    def _accelerate(self, params: PyTree, old: Working) -> tuple[PyTree, Working]:
        frame, pace, start = self.frame, old.state.pace, self.frame.inward(params)
        pace = pace._replace(previous=frame.inward(pace.previous))
        x, pace, length, settled = accelerated_epoch(
            frame.problem, start, old.fit, pace, self.refines, self.typical
        )
        pace, params = pace._replace(previous=frame.outward(pace.previous)), frame.outward(x)
        state = AutomaticState(jnp.int32(0), jnp.int32(0), old.state.damping, pace)
        fit = self._fit(params)
        progress = jnp.abs(inner(subtract(x, start), subtract(fit.grads, old.fit.grads)))
        return params, Working(state, fit, length, progress, Verdict.open(settled))


def _runs_away(params: PyTree, objective: jax.Array) -> jax.Array:
    """Whether a negative objective, or its point, has grown so large that squares will soon overflow."""
    limit = 1e17 if epsilon(params) > 1e-10 else 1e40
    return (objective < 0) & ((largest(params) > limit) | (objective < -(limit**2)))
