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

from jaxprox._cache import Effort
from jaxprox._engines._base import Engine, Keys, Verdict, Witness
from jaxprox._engines.default._automatic import Automatic, AutomaticState, Working
from jaxprox._engines.default._centring import Frame
from jaxprox._engines.default._stopping import OBJECTIVE_SHARE
from jaxprox._numerics import add_scaled, as_real, epsilon, inner, jitter, select, subtract, total
from jaxprox._pytree import PyTree, replace
from jaxprox.problems._kinked import KinkedLoss, nearest_and_slopes
from jaxprox.problems._problem import Problem, scores_of

_SHRINK = 0.3
# The kinks are rounded off over at least this many roundings of a residual.
_LEAST_WIDTH = 1000
_NEWTON_STEPS, _EASY = 16, 3
_FINEST = 1e-9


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
    """`inner` is the smooth solver at `point`. `loss` is the true loss at the parameters.

    The `witness` is from before the multipliers were updated, when the smooth problem was nearly solved.
    """

    point: PyTree
    multipliers: PyTree
    smoothing: jax.Array
    inner: Working
    loss: jax.Array
    witness: Witness
    verdict: Verdict


class _Tangent(NamedTuple):
    """The plane of the slopes `v`, which touches `h` near the residuals.

    Attributes:
        gap: A bound on how far the loss lies above it.
        sensitivity: A bound on the loss's change, if the residuals change by 1 on average.
        share: The size of the slopes over that of a subgradient at the residuals.
    """

    residuals: PyTree
    slopes: PyTree
    gap: jax.Array
    sensitivity: jax.Array
    share: jax.Array


class Multipliers(Engine):
    """`inner` works on the centred problem of `frame`, so that no epoch rounds a large intercept."""

    inner: Automatic
    frame: Any = None
    has_derivative: ClassVar[bool] = False
    resolves_kinks: ClassVar[bool] = True

    def prepare(self, problem: Problem, params: PyTree) -> "Multipliers":
        if self.frame is not None:
            return self
        ready = self.inner.prepare(problem, params)
        return replace(self, frame=ready.frame, inner=replace(ready, frame=Frame(ready.frame.problem)))

    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, MultiplierState]:
        self = self.prepare(problem, params)
        point = self.frame.inward(params)
        residuals = self._residuals(point)
        # A wide smoothing is the easiest, but without convexity it lets outliers spoil a good start.
        size = _mean_size(residuals) if problem._scored else _typical_size(residuals)
        size = jnp.maximum(as_real(size, point), _LEAST_WIDTH * self._grain(point, point))
        smoothing = size / as_real(_typical_size(self._outer.subgradient(residuals)), point)
        smoothing = as_real(jnp.where(jnp.isfinite(smoothing) & (smoothing > 0), smoothing, 1), point)
        smoothing = jnp.minimum(smoothing, 0.5 / as_real(self._outer.weak_convexity, point))
        zeros = jax.tree.map(jnp.zeros_like, residuals)
        return params, MultiplierState(point, zeros, smoothing, self.inner.start(problem, point)[1])

    def unpack(self, problem: Problem, params: PyTree, state: MultiplierState) -> Split:
        point, multipliers, smoothing, stored = state
        working = self._smoothed(multipliers, smoothing).unpack(problem, point, stored)
        gap = self._tangent(self._residuals(point), multipliers, smoothing).gap
        return Split(
            point,
            multipliers,
            smoothing,
            working,
            as_real(self._loss_at(params), point),
            Witness(point, working.fit.grads, gap),
            Verdict.open(),
        )

    def effort(self, problem: Problem) -> Effort:
        return self.inner.effort(problem)

    def pack(self, state: Split) -> MultiplierState:
        return MultiplierState(*state[:3], state.inner.state)

    def loss_and_gradient(self, problem: Problem, params: PyTree, state: Split) -> tuple[jax.Array, PyTree]:
        return state.loss, state.witness.grads

    def witness(self, params: PyTree, state: Split) -> Witness:
        return state.witness

    def verdict(self, state: Split) -> Verdict:
        return state.verdict

    def prox_length(self, state: Split) -> jax.Array:
        return self.inner.prox_length(state.inner)

    def epoch(self, problem: Problem, params: PyTree, state: Split, keys: Keys) -> tuple[PyTree, Split]:
        grain = self._grain(state.point, state.point)
        point, working, found, steps, ready = self._descend(state, grain, keys)
        smoothing = self._next_smoothing(state.smoothing, found, grain, steps)
        multipliers, smoothing = select(
            ready, (found.slopes, smoothing), (state.multipliers, state.smoothing)
        )

        new = self.frame.outward(point)
        exact = as_real(self._outer.value(found.residuals) / self._rows, point)
        loss = exact if self.frame.centre is None else as_real(self._loss_at(new), point)
        penalty = as_real(problem.regularizer.value(point), point)
        size, floor = jnp.abs(loss) + jnp.abs(penalty), found.sensitivity * grain
        # Rounding a large intercept may cost more than all the rest.
        lost = jnp.maximum(loss - exact, 0)
        vanishes = size <= found.sensitivity * self._grain(point, new)
        certain = vanishes | (found.gap + lost <= 4 * OBJECTIVE_SHARE * size)
        settled = working.verdict.settled & (found.gap <= floor) & certain
        settled = settled if self.judges else jnp.array(False)
        rise = loss - state.loss + penalty - problem.regularizer.value(params)
        worse = (rise > floor + 4 * epsilon(point) * size) & ~settled
        params, loss = select(worse, (params, state.loss), (new, loss))

        verdict, witness = (
            Verdict(settled, working.verdict.failed),
            Witness(point, working.fit.grads, found.gap),
        )
        working = self._smoothed(multipliers, smoothing).refit(point, working)
        return params, Split(point, multipliers, smoothing, working, loss, witness, verdict)

    def _descend(
        self, state: Split, grain: jax.Array, keys: Keys
    ) -> tuple[PyTree, Working, _Tangent, Any, Any]:
        """Inner epochs, until less is left of the smooth problem than new multipliers would gain."""
        engine = self._smoothed(state.multipliers, state.smoothing)

        def tangent(point: PyTree, working: Working) -> _Tangent:
            problem, scores = self.frame.problem, working.fit.scores
            known = scores is not None
            residuals = (
                scores_of(problem).departures(scores, *problem.data[1:]) if known else self._residuals(point)
            )
            return self._tangent(residuals, state.multipliers, state.smoothing)

        def step(carry: tuple) -> tuple:
            point, working, _, count, _ = carry
            own = keys._replace(batches=jax.random.fold_in(keys.batches, count))
            point, working = engine.epoch(engine.frame.problem, point, working, own)
            found = tangent(point, working)
            change = subtract(found.slopes, state.multipliers)
            near = working.progress <= 0.3 * state.smoothing * as_real(
                inner(change, change) / self._rows, point
            )
            # Once the gap is closed, new multipliers would only keep the smooth problem from settling.
            near &= found.gap > found.sensitivity * grain / 2
            return point, working, found, count + 1, working.verdict.settled | near

        def goes_on(carry: tuple) -> jax.Array:
            # An accelerated epoch is a hundred steps already.
            return ~carry[-1] & (carry[-2] < jnp.where(carry[1].state.rows > 0, _NEWTON_STEPS, 1))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(tangent, state.point, state.inner))
        return jax.lax.while_loop(
            goes_on, step, (state.point, state.inner, blank, jnp.int32(0), jnp.array(False))
        )

    def _next_smoothing(
        self, old: jax.Array, found: _Tangent, grain: jax.Array, steps: jax.Array
    ) -> jax.Array:
        """A narrow smoothing closes the gap faster, and takes more `steps` between two updates."""
        factor = as_real(jnp.array([_SHRINK, _SHRINK**0.5, 1]), old)[jnp.minimum((steps - 1) // _EASY, 2)]
        # Slopes far below those of `h` show one that is far too wide.
        factor = jnp.where(found.share < _SHRINK, jnp.maximum(found.share, 1e-2), factor)
        least = jnp.nan_to_num(_LEAST_WIDTH * grain / as_real(_typical_size(found.slopes), old), nan=jnp.inf)
        return jnp.clip(least, factor * old, old)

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

    def _smoothed(self, multipliers: PyTree, smoothing: jax.Array) -> Automatic:
        problem = replace(self.frame.problem, loss=self._loss.smoothed(multipliers, smoothing))
        return replace(self.inner, frame=Frame(problem))

    def _tangent(self, residuals: PyTree, multipliers: PyTree, smoothing: jax.Array) -> _Tangent:
        _, slopes = nearest_and_slopes(self._outer, add_scaled(residuals, smoothing, multipliers), smoothing)
        # The gap is bounded by convexity. A difference of values would drown in a large residual's rounding.
        exact = self._outer.subgradient(residuals)
        gap = smoothing * as_real(
            jnp.abs(inner(subtract(exact, slopes), subtract(slopes, multipliers))), smoothing
        )
        pull = as_real(_mean_size(slopes), smoothing)
        steepness = jnp.maximum(as_real(_mean_size(exact), smoothing), pull)
        return _Tangent(
            residuals,
            slopes,
            gap / self._rows,
            4 * steepness * (_count(slopes) / self._rows),
            pull / steepness,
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
