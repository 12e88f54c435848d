"""The method of multipliers, for a loss `h(c(x))` with kinks (Rockafellar, 1976).

With the multipliers `u` and the smoothing `mu`, the default solver takes an epoch on the smooth loss

    envelope of h at c(x) + mu u,      whose slopes are v = (q - prox_h(q, mu)) / mu at q = c(x) + mu u.

Once it has gone far enough, `u <- v` and `mu` shrinks. The fixed points `v = u` are the exact stationary
points for every `mu`. The slopes `v` are a subgradient of `h` near `c(x)`, and the `gap` says how near: for a
convex problem whose gradient condition holds with `v`, it bounds the distance of the objective from its least.
"""

import os
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._engines._base import Engine, Keys, Verdict
from jaxprox._engines.default._automatic import Automatic, AutomaticState, Working
from jaxprox._engines.default._centring import Frame
from jaxprox._engines.default._stopping import OBJECTIVE_SHARE, accuracy
from jaxprox._numerics import add_scaled, as_real, epsilon, inner, jitter, select, subtract, total
from jaxprox._pytree import PyTree, replace
from jaxprox.problems._kinked import KinkedLoss, nearest_and_slopes
from jaxprox.problems._problem import Problem

_SHRINK = float(os.environ.get("SHRINK", 0.4))
_KAPPA = float(os.environ.get("KAPPA", 1.0))
# The kinks are rounded off over at least this many roundings of a residual.
_LEAST_WIDTH = 1000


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
        multipliers, smoothing, phi = state.multipliers, state.smoothing, problem.regularizer
        point, working = self._smoothed(multipliers, smoothing).epoch(problem, state.point, state.inner, keys)
        residuals, changes = jax.jvp(self._residuals, (point,), (jitter(point),))
        slopes, gap = self._slopes_and_gap(residuals, multipliers, smoothing)
        change, steepness = subtract(slopes, multipliers), _mean_size(self._outer.subgradient(residuals))
        steepness = as_real(jnp.maximum(steepness, _mean_size(slopes)), point)
        grain = as_real(accuracy(point) * (_mean_size(changes) + _typical_size(residuals)), point)

        # The inner problem is solved far enough when less is left of it than the multipliers will gain.
        ready = working.verdict.settled | (
            working.progress <= _KAPPA * smoothing * self._mean(change, change)
        )
        # Slopes far below the outer function's show a smoothing that is far too wide.
        factor = jnp.clip(
            jnp.nan_to_num(as_real(_mean_size(slopes), point) / steepness, nan=1), 1e-2, _SHRINK
        )
        least = _LEAST_WIDTH * grain / as_real(_typical_size(slopes), point)
        narrower = jnp.clip(jnp.nan_to_num(least, nan=jnp.inf), factor * smoothing, smoothing)
        multipliers, smoothing = select(ready, (slopes, narrower), (multipliers, smoothing))

        new = self.frame.outward(point)
        loss, penalty = self._loss_at(new), as_real(phi.value(point), point)
        objective, best = as_real(loss, point) + penalty, as_real(state.loss, point) + phi.value(params)
        size = jnp.abs(as_real(loss, point)) + jnp.abs(penalty)
        floor = 4 * grain * steepness * (_count(residuals) / self._rows)
        # Rounding a large intercept may cost more than all the rest.
        lost = as_real(loss - self._outer.value(residuals) / self._rows, point)
        coarse = (
            floor
            + 2
            * epsilon(point)
            * _mean_size(jax.jvp(self._residuals, (point,), (jitter(new),))[1])
            * steepness
        )
        certain = (gap + jnp.maximum(lost, 0) <= 4 * OBJECTIVE_SHARE * size) | (size <= coarse)
        settled = working.verdict.settled & (gap <= floor) & certain
        kept = (objective > best + floor + 4 * epsilon(point) * size) & ~settled
        params, loss = select(kept, (params, state.loss), (new, loss))

        working = self._smoothed(multipliers, smoothing).refit(point, working)
        gap = self._slopes_and_gap(residuals, multipliers, smoothing)[1]
        verdict = Verdict(settled & self.judges, working.verdict.failed)
        jax.debug.print(
            "obj {} gap {} floor {} mu {} ready {} set {} prog {} damp {}",
            objective,
            gap,
            floor,
            smoothing,
            ready,
            working.verdict.settled,
            working.progress,
            working.state.damping,
        ) if os.environ.get("DBG") else None
        return params, Split(point, multipliers, smoothing, working, loss, gap, verdict)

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
