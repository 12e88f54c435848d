"""The method of multipliers, for the parts `h(c(x))` of an objective that have kinks (Rockafellar, 1976).

They are a loss with kinks, and the terms of a regulariser that have no joint prox. With the multipliers `u`
and the smoothing `mu` of each, the default solver takes an epoch on the smooth function

    envelope of h at c(x) + mu u,      whose slopes are v = (q - prox_h(q, mu)) / mu at q = c(x) + mu u.

Once it has gone far enough, `u <- v` and `mu` shrinks. The fixed points `v = u` are the exact stationary
points for every `mu`. The slopes `v` are a subgradient of `h` near `c(x)`, and the `gap` says how near: for a
convex problem whose gradient condition holds with `v`, it bounds how far the objective is above its least.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._compiled import Effort
from jaxprox._engines._base import Engine, Keys, Verdict, Witness, in_any_trial
from jaxprox._engines.default._automatic import Automatic, AutomaticState, Working
from jaxprox._engines.default._centring import Frame
from jaxprox._engines.default._kinks import Kinks, Tangent, measure_loss
from jaxprox._engines.default._sprint import Runner, Stride, first_stride, sprint
from jaxprox._engines.default._stopping import OBJECTIVE_SHARE
from jaxprox._engines.default.derivatives._saddle import as_saddle_point
from jaxprox._numerics import (
    as_real,
    count_entries,
    epsilon,
    largest,
    scaled,
    select,
    total,
    value_and_gradient,
)
from jaxprox._pytree import PyTree, replace
from jaxprox._tracing import with_value
from jaxprox.problems._augmented import augmented
from jaxprox.problems._problem import Problem, scores_of
from jaxprox.prox._sums._pieces import split
from jaxprox.prox._sums._sum import lacks_prox
from jaxprox.prox._sums._term import Term
from jaxprox.prox._sums._zeros import has_zeros, snapped

_NEWTON_STEPS = 16
# An epoch on more entries than this counts as several.
_LARGE = 2048


class MultiplierState(NamedTuple):
    """`point` is the latest iterate, with a centred intercept. The parameters are the best iterate.

    `multipliers` and `smoothing` have an entry for the loss, if it has kinks, and then one for each term.
    `stride` is `None` unless the problem allows a `sprint`.
    """

    point: PyTree
    multipliers: list[PyTree]
    smoothing: list[PyTree]
    epochs: jax.Array
    stride: Stride | None
    inner: AutomaticState

    def _describe(self) -> str:
        widths = ", ".join(f"{max(map(np.max, jax.tree.leaves(one))):.2g}" for one in self.smoothing)
        return f"multipliers with smoothing {widths}, around {self.inner._describe()}"


class Smoothed(NamedTuple):
    """`inner` is the smooth solver at `point`. `loss` is the true loss at the parameters.

    The `witness` is from before the multipliers were updated, when the smooth problem was nearly solved.
    """

    point: PyTree
    multipliers: list[PyTree]
    smoothing: list[PyTree]
    epochs: jax.Array
    stride: Stride | None
    inner: Working
    loss: jax.Array
    witness: Witness
    verdict: Verdict


class Multipliers(Engine):
    """`inner` works on the centred problem of `frame`, so that no epoch rounds a large intercept."""

    inner: Automatic
    frame: Any = None
    parts: Any = None
    has_derivative: ClassVar[bool] = False
    resolves_kinks: ClassVar[bool] = True

    def prepare(self, problem: Problem, params: PyTree) -> "Multipliers":
        if self.frame is not None:
            return self
        ready = self.inner.prepare(problem, params)
        frame, parts = ready.frame, split(ready.frame.problem.regularizer, params)
        return replace(self, frame=frame, parts=parts, inner=replace(ready, frame=Frame(frame.problem)))

    def effort(self, problem: Problem) -> Effort:
        return self.inner.effort(problem)

    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, MultiplierState]:
        self = self.prepare(problem, params)
        point, own, stride = self.frame.inward(params), self._own, None
        zeros = [jax.tree.map(jnp.zeros_like, part.term.residuals(point)) for part in self._kinks]
        # A wide smoothing is the easiest, but without convexity it lets outliers spoil a good start.
        smoothing = [
            part.smoothing_of_width(point, problem._scored is not None) for part in self._kinks[:own]
        ]
        if self.parts.terms:
            ahead, typical, greatest = measure_loss(self._with_smooth_loss(zeros, smoothing), point)
            bend = typical
            if not own and lacks_prox(self.parts, point) is None:
                stride = first_stride(point, len(zeros), typical, greatest)
                bend = jnp.where(stride.stalled, typical, greatest)
            smoothing += [part.smoothing_of_curvature(ahead, bend) for part in self._kinks[own:]]
        inner = self.inner.start(problem, point)[1]
        return params, MultiplierState(point, zeros, smoothing, jnp.int32(0), stride, inner)

    def unpack(self, problem: Problem, params: PyTree, state: MultiplierState) -> Smoothed:
        point, multipliers, smoothing, *_ = state
        working = self._smoothed(multipliers, smoothing).unpack(problem, point, state.inner)
        witness = Witness(
            point, working.fit.grads, _gap(self._tangents(point, working, multipliers, smoothing))
        )
        return Smoothed(*state[:5], working, as_real(self._loss_at(params), point), witness, Verdict.open())

    def pack(self, state: Smoothed) -> MultiplierState:
        return MultiplierState(*state[:5], state.inner.state)

    def solution(self, problem: Problem, params: PyTree, state: MultiplierState) -> PyTree | None:
        if not problem.smooth:
            return None
        self = self.prepare(problem, params)
        point = self.frame.inward(params)
        point = as_saddle_point(self.frame.problem, self.parts, point, state.multipliers, state.smoothing)
        return jax.tree.map(with_value, self.frame.outward(point), params)

    def loss_and_gradient(
        self, problem: Problem, params: PyTree, state: Smoothed
    ) -> tuple[jax.Array, PyTree]:
        return state.loss, state.witness.grads

    def loss_gradient(self, state: MultiplierState) -> PyTree:
        """The gradient of a prepared engine's loss alone, smoothed if it has kinks."""
        return value_and_gradient(
            self._with_smooth_loss(state.multipliers, state.smoothing)._full_loss, state.point
        )[1]

    def witness(self, params: PyTree, state: Smoothed) -> Witness:
        return state.witness

    def verdict(self, state: Smoothed) -> Verdict:
        return state.verdict

    def prox_length(self, state: Smoothed) -> jax.Array:
        return self.inner.prox_length(state.inner)

    def epoch(self, problem: Problem, params: PyTree, state: Smoothed, keys: Keys) -> tuple[PyTree, Smoothed]:
        grains = self._grains(state.point, state.point, state.smoothing)
        slack = self._slack(state, problem.regularizer.value(params))
        state, (point, working, found, steps, ready) = self._advance(state, grains, slack, keys)
        parts = zip(self._kinks, state.smoothing, found, grains, strict=True)
        factors = [jnp.where(ready, part.pace(mu, one, grain, steps), 1) for part, mu, one, grain in parts]
        multipliers = select(ready, [one.slopes for one in found], state.multipliers)
        smoothing, stride = list(map(scaled, factors, state.smoothing)), state.stride
        if stride is not None:
            stride = stride._replace(bends=stride.bends / jnp.stack(factors))

        gap, floor = _gap(found), _floor(found, grains)
        new = self.frame.outward(self._with_zeros(point, state, gap))
        loss = exact = as_real(self._loss_at(new), point)
        if self._own:
            exact = as_real(self._kinks[0].term.outer.value(found[0].residuals) / self._kinks[0].rows, point)
            loss = exact if self.frame.centre is None and not self.parts.terms else loss
        penalty = as_real(problem.regularizer.value(new), point)
        size = jnp.abs(loss) + jnp.abs(penalty)
        # Rounding a large intercept may cost more than all the rest.
        lost = jnp.maximum(loss - exact, 0)
        vanishes = size <= _floor(found, self._grains(point, new, state.smoothing))
        certain = vanishes | (gap + lost <= 4 * OBJECTIVE_SHARE * size)
        settled = (
            working.verdict.settled & self._is_within(found, floor, slack) & certain & jnp.isfinite(penalty)
        )
        settled = settled if self.judges else jnp.array(False)
        rise = loss - state.loss + penalty - problem.regularizer.value(params)
        # A constraint is approached from outside, where the objective is infinite.
        worse = (rise > floor + 4 * epsilon(point) * size) & ~settled
        params, loss = select(worse, (params, state.loss), (new, loss))

        verdict, witness = Verdict(settled, working.verdict.failed), Witness(point, working.fit.grads, gap)
        working = self._smoothed(multipliers, smoothing).refit(point, working)
        return params, Smoothed(
            point, multipliers, smoothing, state.epochs + 1, stride, working, loss, witness, verdict
        )

    def _grains(self, point: PyTree, rounded: PyTree, smoothing: list[PyTree]) -> list[jax.Array]:
        return [part.grain(point, rounded, mu) for part, mu in zip(self._kinks, smoothing, strict=True)]

    def _slack(self, state: Smoothed, penalty: jax.Array) -> Any:
        """What the objective may miss its least by, beyond rounding. It grows with the work done, to a limit.

        Where a curved norm vanishes, as that of an image's gradient does, no method gets to rounding soon.
        """
        if not self.parts.terms:
            return 0.0
        work = as_real(state.epochs + 1, state.loss) * max(1, count_entries(state.point) / _LARGE)
        share = (1e-7 if epsilon(state.point) < 1e-10 else 1e-5) * 10 ** jnp.minimum((work - 40) / 8, 0)
        return share * (jnp.abs(state.loss) + jnp.nan_to_num(jnp.abs(as_real(penalty, state.loss)), posinf=0))

    def _is_within(self, found: list[Tangent], floor: jax.Array, slack: Any) -> jax.Array:
        misses = [one.gap for one in found[: self._own]] + [one.miss for one in found[self._own :]]
        return (total(misses, floor) <= floor) | (_gap(found) < slack)

    def _is_closed(
        self, point: PyTree, found: list[Tangent], grains: list[jax.Array], slack: Any
    ) -> jax.Array:
        met = [
            jnp.isfinite(term.value(point)) for term in self.parts.terms if not term.outer._traits.is_finite
        ]
        return jnp.stack([self._is_within(found, _floor(found, grains) / 2, slack / 2), *met]).all()

    def _advance(
        self, state: Smoothed, grains: list[jax.Array], slack: Any, keys: Keys
    ) -> tuple[Smoothed, tuple]:
        """A sprint if there is one, and the results of `_descend` unless the sprint is still gaining."""
        if state.stride is None:
            return state, self._descend(state, grains, slack, keys)

        def is_closed(now: Runner) -> jax.Array:
            found = self._tangents(now.point, state.inner, now.multipliers, now.smoothing)
            return self._is_closed(now.point, found, grains, slack)

        first = Runner(state.point, state.multipliers, state.smoothing, state.stride)
        now, over = sprint(self.frame.problem, self.parts, first, is_closed)
        working = self._smoothed(now.multipliers, now.smoothing).refit(now.point, state.inner)
        state = state._replace(**now._asdict(), inner=working._replace(verdict=Verdict.open()))

        def rest() -> tuple:
            found = self._tangents(now.point, working, now.multipliers, now.smoothing)
            return now.point, state.inner, found, jnp.int32(1), jnp.array(False)

        def descend() -> tuple:
            fresh = working.state._replace(
                pace=working.state.pace._replace(age=0 * now.stride.age, previous=now.point)
            )
            inner = working._replace(state=select(jnp.isinf(now.stride.curvature), working.state, fresh))
            return select(over, self._descend(state._replace(inner=inner), grains, slack, keys), rest())

        results = jax.lax.cond(in_any_trial(over), descend, rest)
        return state._replace(stride=select(over, now.stride.at_rest(results[0]), now.stride)), results

    def _descend(
        self, state: Smoothed, grains: list[jax.Array], slack: Any, keys: Keys
    ) -> tuple[PyTree, Working, list[Tangent], Any, Any]:
        """Inner epochs, until less is left of the smooth problem than new multipliers would gain."""
        engine = replace(self._smoothed(state.multipliers, state.smoothing), slack=slack)
        tangents = functools.partial(self._tangents, multipliers=state.multipliers, smoothing=state.smoothing)

        def step(carry: tuple) -> tuple:
            point, working, _, count, _ = carry
            own = keys._replace(batches=jax.random.fold_in(keys.batches, count))
            point, working = engine.epoch(engine.frame.problem, point, working, own)
            found = tangents(point, working)
            near = working.progress <= 0.3 * total([one.gain for one in found], point)
            # Once the gap is closed, new multipliers would only keep the smooth problem from settling.
            near &= ~self._is_closed(point, found, grains, slack)
            return point, working, found, count + 1, working.verdict.settled | near

        def goes_on(carry: tuple) -> jax.Array:
            # An accelerated epoch is a hundred steps already.
            return ~carry[-1] & (carry[-2] < jnp.where(carry[1].state.rows > 0, _NEWTON_STEPS, 1))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(tangents, state.point, state.inner))
        return jax.lax.while_loop(
            goes_on, step, (state.point, state.inner, blank, jnp.int32(0), jnp.array(False))
        )

    @property
    def _own(self) -> int:
        """How many of the parts belong to the loss."""
        return int(self.frame.problem._kinked is not None)

    @property
    def _kinks(self) -> list[Kinks]:
        problem, terms = self.frame.problem, [Kinks(term) for term in self.parts.terms]
        if (loss := problem._kinked) is None:
            return terms
        residuals = functools.partial(loss.residuals, batch=problem.data)
        return [Kinks(Term(loss.outer(problem.data), residuals), problem._size, 1e-9), *terms]

    def _tangents(self, point: PyTree, working: Working, multipliers: list, smoothing: list) -> list[Tangent]:
        residuals = [part.term.residuals(point) for part in self._kinks]
        if working.fit.scores is not None:
            problem = self.frame.problem
            residuals[0] = scores_of(problem).departures(working.fit.scores, *problem.data[1:])
        return list(map(Kinks.tangent, self._kinks, residuals, multipliers, smoothing))

    def _with_zeros(self, point: PyTree, state: Smoothed, gap: jax.Array) -> PyTree:
        """The point with as many near zeros made exact as leave its objective within the `gap`."""
        if not (self.parts.terms and has_zeros(self.parts)):
            return point
        known = state.smoothing[self._own :], state.multipliers[self._own :]
        # The last reach is for a solution that is all zeros, and so has no size to measure by.
        reaches = (0, 1e-9, 1e-7, 1e-5, 2) if epsilon(point) < 1e-10 else (0, 1e-6, 1e-5, 1e-4, 2)

        def attempt(best: tuple[PyTree, jax.Array], rung: jax.Array) -> tuple[tuple[PyTree, jax.Array], None]:
            new = snapped(self.parts, point, known[0], known[1], rung[0], rung[1] * largest(point))
            value = as_real(self.frame.problem.objective(new), point)
            allowed = jnp.where(rung[0] == 0, value + gap + 2 * epsilon(point) * jnp.abs(value), best[1])
            taken = (rung[0] == 0) | ((value <= allowed) & jnp.isfinite(value))
            return (select(taken, new, best[0]), allowed), None

        return jax.lax.scan(
            attempt, (point, gap), as_real(np.transpose([(0, 1e-6, 1e-4, 1e-2, 1e-2), reaches]), point)
        )[0][0]

    def _loss_at(self, params: PyTree) -> jax.Array:
        return self.frame.problem._full_loss(self.frame.inward(params))

    def _with_smooth_loss(self, multipliers: list, smoothing: list) -> Problem:
        problem = self.frame.problem
        return (
            replace(problem, loss=problem._kinked.smoothed(multipliers[0], smoothing[0]))
            if self._own
            else problem
        )

    def _smoothed(self, multipliers: list, smoothing: list) -> Automatic:
        problem, own = self._with_smooth_loss(multipliers, smoothing), self._own
        if self.parts.terms:
            problem = augmented(
                problem, self.parts.base, self.parts.terms, multipliers[own:], smoothing[own:]
            )
        return replace(self.inner, frame=Frame(problem))


def _gap(found: list[Tangent]) -> jax.Array:
    return functools.reduce(jnp.add, [one.gap for one in found])


def _floor(found: list[Tangent], grains: list[jax.Array]) -> jax.Array:
    """The gap that rounding explains."""
    return functools.reduce(
        jnp.add, [one.sensitivity * grain for one, grain in zip(found, grains, strict=True)]
    )
