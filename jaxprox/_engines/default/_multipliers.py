"""The method of multipliers, for a loss `h(c(x))` with kinks (Rockafellar, 1976).

With the multipliers `u` and the smoothing `mu`, the default solver takes an epoch on the smooth loss

    envelope of h at c(x) + mu u,      whose slopes are v = (q - prox_h(q, mu)) / mu at q = c(x) + mu u.

Once it has gone far enough, `u <- v` and `mu` shrinks. The fixed points `v = u` are the exact stationary
points for every `mu`. The slopes `v` are a subgradient of `h` near `c(x)`, and the `gap` says how near: for a
convex problem whose gradient condition holds with `v`, it bounds how far the objective is above its least.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._engines._base import Engine, Keys, Verdict
from jaxprox._engines.default._automatic import Automatic, AutomaticState, Working
from jaxprox._engines.default._centring import Frame
from jaxprox._engines.default._stopping import OBJECTIVE_SHARE
from jaxprox._numerics import add_scaled, as_real, epsilon, inner, jitter, select, subtract, total
from jaxprox._pytree import PyTree, replace
from jaxprox.problems._kinked import KinkedLoss, nearest_and_slopes
from jaxprox.problems._problem import Problem

_SHRINK = 0.4
# The kinks are rounded off over at least this many roundings of a residual.
_LEAST_WIDTH = 1000
_NEWTON_STEPS, _EASY = 16, 3
_FINEST = 1e-11


class MultiplierState(NamedTuple):
    """`point` is the latest iterate, with a centred intercept. The parameters are the best iterate."""

    point: PyTree
    multipliers: PyTree
    smoothing: jax.Array
    inner: AutomaticState

    def _describe(self) -> str:
        smoothing = np.max(np.asarray(self.smoothing))
        return f"multipliers with smoothing {smoothing:.2g}, around {self.inner._describe()}"


class Split(NamedTuple):
    """`inner` is the smooth solver at `point`. `loss` is the true loss at the parameters."""

    point: PyTree
    multipliers: PyTree
    smoothing: jax.Array
    inner: Working
    loss: jax.Array
    gap: jax.Array
    verdict: Verdict

    @property
    def fit(self) -> Any:
        return self.inner.fit


class Multipliers(Engine):
    """`inner` works on the centred problem of `frame`, so that no epoch rounds a large intercept."""

    inner: Automatic
    frame: Any = None
    has_derivative: ClassVar[bool] = False
    resolves_kinks: ClassVar[bool] = True

    def prepare(self, problem: Problem, params: PyTree) -> "Multipliers":
        if self.frame is not None:
            return self
        inner = self.inner.prepare(problem, params)
        return replace(self, frame=inner.frame, inner=replace(inner, frame=Frame(inner.frame.problem)))

    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, MultiplierState]:
        self = self.prepare(problem, params)
        point = self.frame.inward(params)
        residuals = self._residuals(point)
        smoothing = _mean_size(residuals) / _mean_size(self._outer.subgradient(residuals))
        smoothing = self._bounded(
            as_real(jnp.where(jnp.isfinite(smoothing) & (smoothing > 0), smoothing, 1), point)
        )
        zeros = jax.tree.map(jnp.zeros_like, residuals)
        return params, MultiplierState(point, zeros, smoothing, self.inner.start(problem, point)[1])

    def unpack(self, problem: Problem, params: PyTree, state: MultiplierState) -> Split:
        point, multipliers, smoothing, stored = state
        inner = self._smoothed(multipliers, smoothing).unpack(problem, point, stored)
        gap = self._slopes_and_gap(self._residuals(point), multipliers, smoothing)[1]
        return Split(point, multipliers, smoothing, inner, self._loss_at(params), gap, Verdict.open())

    def pack(self, state: Split) -> MultiplierState:
        return MultiplierState(*state[:3], state.inner.state)

    def loss_and_gradient(self, problem: Problem, params: PyTree, state: Split) -> tuple[jax.Array, PyTree]:
        return state.loss, state.fit.grads

    def witness(self, params: PyTree, state: Split) -> tuple[PyTree, Any]:
        return state.point, state.gap

    def verdict(self, state: Split) -> Verdict:
        return state.verdict

    def prox_length(self, state: Split) -> jax.Array:
        return self.inner.prox_length(state.inner)

    def epoch(self, problem: Problem, params: PyTree, state: Split, keys: Keys) -> tuple[PyTree, Split]:
        point, working, steps, ready = self._descend(state, keys)
        residuals, grain = self._residuals(point), self._grain(point, point)
        slopes, gap = self._slopes_and_gap(residuals, state.multipliers, state.smoothing)
        pull = as_real(_mean_size(slopes), point)
        steepness = jnp.maximum(as_real(_mean_size(self._outer.subgradient(residuals)), point), pull)

        # A narrow smoothing speeds the multipliers, and slows the steps between their updates.
        factor = jnp.where(
            steps <= _EASY, _SHRINK, jnp.where(steps <= 2 * _EASY, _SHRINK**0.5, jnp.ones_like(pull))
        )
        # Slopes far below those of `h` show one that is far too wide.
        factor = jnp.where(pull < _SHRINK * steepness, jnp.maximum(pull / steepness, 1e-2), factor)
        least = jnp.nan_to_num(_LEAST_WIDTH * grain / as_real(_typical_size(slopes), point), nan=jnp.inf)
        narrower = jnp.clip(least, factor * state.smoothing, state.smoothing)
        multipliers, smoothing = select(ready, (slopes, narrower), (state.multipliers, state.smoothing))

        new = self.frame.outward(point)
        loss, penalty = self._loss_at(new), as_real(problem.regularizer.value(point), point)
        size, per_grain = (
            jnp.abs(as_real(loss, point)) + jnp.abs(penalty),
            4 * steepness * (_count(slopes) / self._rows),
        )
        # Rounding a large intercept may cost more than all the rest.
        lost = jnp.maximum(as_real(loss - self._outer.value(residuals) / self._rows, point), 0)
        certain = (gap + lost <= 4 * OBJECTIVE_SHARE * size) | (size <= per_grain * self._grain(point, new))
        settled = working.verdict.settled & (gap <= per_grain * grain) & certain
        rise = as_real(loss - state.loss, point) + penalty - problem.regularizer.value(params)
        worse = (rise > per_grain * grain + 4 * epsilon(point) * size) & ~settled
        params, loss = select(worse, (params, state.loss), (new, loss))

        verdict = Verdict(settled & self.judges, working.verdict.failed)
        working = self._smoothed(multipliers, smoothing).refit(point, working)
        gap = self._slopes_and_gap(residuals, multipliers, smoothing)[1]
        return params, Split(point, multipliers, smoothing, working, loss, gap, verdict)

    def _descend(self, state: Split, keys: Keys) -> tuple[PyTree, Working, jax.Array, jax.Array]:
        """Inner epochs, until less is left of the smooth problem than new multipliers would gain."""
        engine = self._smoothed(state.multipliers, state.smoothing)

        def step(carry: tuple) -> tuple:
            point, working, count, _ = carry
            own = keys._replace(batches=jax.random.fold_in(keys.batches, count))
            point, working = engine.epoch(engine.frame.problem, point, working, own)
            slopes, _ = self._slopes_and_gap(self._residuals(point), state.multipliers, state.smoothing)
            change = subtract(slopes, state.multipliers)
            near = working.progress <= state.smoothing * as_real(self._mean(change, change), point)
            return point, working, count + 1, working.verdict.settled | near

        def goes_on(carry: tuple) -> jax.Array:
            # An accelerated epoch is a hundred steps already.
            return ~carry[-1] & (carry[2] < jnp.where(carry[1].state.features > 0, _NEWTON_STEPS, 1))

        return jax.lax.while_loop(goes_on, step, (state.point, state.inner, jnp.int32(0), jnp.array(False)))

    def _grain(self, point: PyTree, rounded: PyTree) -> jax.Array:
        """The mean error of a residual at `point`, from rounding it and parameters as large as `rounded`."""
        residuals, changes = jax.jvp(self._residuals, (point,), (jitter(rounded),))
        return max(epsilon(point), _FINEST) * as_real(_mean_size(changes) + _typical_size(residuals), point)

    @property
    def _loss(self) -> KinkedLoss:
        return self.frame.problem._kinked

    @property
    def _outer(self) -> Any:
        return self._loss.outer(self.frame.problem.data)

    @property
    def _rows(self) -> int:
        return self.frame.problem._size

    def _residuals(self, point: PyTree) -> PyTree:
        return self._loss.residuals(point, self.frame.problem.data)

    def _loss_at(self, params: PyTree) -> jax.Array:
        return self.frame.problem._full_loss(self.frame.inward(params))

    def _mean(self, one: PyTree, other: PyTree) -> jax.Array:
        return inner(one, other) / self._rows

    def _bounded(self, smoothing: jax.Array) -> jax.Array:
        return jnp.minimum(smoothing, 0.5 / as_real(self._outer.weak_convexity, smoothing))

    def _smoothed(self, multipliers: PyTree, smoothing: jax.Array) -> Automatic:
        problem = replace(self.frame.problem, loss=self._loss.smoothed(multipliers, smoothing))
        return replace(self.inner, frame=Frame(problem))

    def _slopes_and_gap(
        self, residuals: PyTree, multipliers: PyTree, smoothing: jax.Array
    ) -> tuple[PyTree, jax.Array]:
        """`v`, and a bound on how far the loss lies above the tangent of `h` that has those slopes."""
        _, slopes = nearest_and_slopes(self._outer, add_scaled(residuals, smoothing, multipliers), smoothing)
        # By convexity. A difference of values would drown in the rounding of any large residual.
        bend = subtract(self._outer.subgradient(residuals), slopes)
        return slopes, smoothing * as_real(
            jnp.abs(self._mean(bend, subtract(slopes, multipliers))), smoothing
        )


def _count(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _mean_size(tree: PyTree) -> jax.Array:
    return total(jax.tree.map(jnp.abs, tree), tree) / _count(tree)


def _typical_size(tree: PyTree) -> jax.Array:
    """The geometric mean of the magnitudes that are not 0, which a few huge ones hardly change."""
    count = total(jax.tree.map(lambda leaf: leaf != 0, tree), tree)
    logs = total(jax.tree.map(lambda leaf: jnp.log(jnp.where(leaf == 0, 1, jnp.abs(leaf))), tree), tree)
    return jnp.where(count > 0, jnp.exp(logs / count), 0)
