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

from jaxprox._engines._base import Engine, Keys, Verdict, Witness
from jaxprox._engines.default._automatic import Automatic, AutomaticState, Working
from jaxprox._engines.default._centring import Frame
from jaxprox._engines.default._kinks import Kinks, Tangent
from jaxprox._engines.default._stopping import OBJECTIVE_SHARE
from jaxprox._numerics import (
    add_scaled,
    as_real,
    cast_like,
    epsilon,
    largest,
    noise,
    select,
    total,
    typical_size,
    value_and_gradient,
)
from jaxprox._pytree import PyTree, replace
from jaxprox.problems._augmented import augmented
from jaxprox.problems._problem import Problem, scores_of
from jaxprox.prox._sums._pieces import split
from jaxprox.prox._sums._term import Term

_NEWTON_STEPS = 16


class MultiplierState(NamedTuple):
    """`point` is the latest iterate, with a centred intercept. The parameters are the best iterate.

    `multipliers` and `smoothing` have an entry for the loss, if it has kinks, and then one for each term.
    """

    point: PyTree
    multipliers: list[PyTree]
    smoothing: list[PyTree]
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

    def start(self, problem: Problem, params: PyTree) -> tuple[PyTree, MultiplierState]:
        self = self.prepare(problem, params)
        point, own = self.frame.inward(params), self._own
        zeros = [jax.tree.map(jnp.zeros_like, part.term.residuals(point)) for part in self._kinks]
        # A wide smoothing is the easiest, but without convexity it lets outliers spoil a good start.
        smoothing = [
            part.smoothing_of_width(point, problem._scored is not None) for part in self._kinks[:own]
        ]
        if self.parts.terms:
            ahead, curvature = _first_step(self._with_smooth_loss(zeros, smoothing), point)
            smoothing += [part.smoothing_of_curvature(ahead, curvature) for part in self._kinks[own:]]
        return params, MultiplierState(point, zeros, smoothing, self.inner.start(problem, point)[1])

    def unpack(self, problem: Problem, params: PyTree, state: MultiplierState) -> Smoothed:
        point, multipliers, smoothing, stored = state
        working = self._smoothed(multipliers, smoothing).unpack(problem, point, stored)
        witness = self._witness(point, working, self._tangents(point, working, multipliers, smoothing))
        loss = as_real(self._loss_at(params), point)
        return Smoothed(point, multipliers, smoothing, working, loss, witness, Verdict.open())

    def pack(self, state: Smoothed) -> MultiplierState:
        return MultiplierState(*state[:3], state.inner.state)

    def loss_and_gradient(
        self, problem: Problem, params: PyTree, state: Smoothed
    ) -> tuple[jax.Array, PyTree]:
        return state.loss, state.witness.grads

    def witness(self, params: PyTree, state: Smoothed) -> Witness:
        return state.witness

    def verdict(self, state: Smoothed) -> Verdict:
        return state.verdict

    def prox_length(self, state: Smoothed) -> jax.Array:
        return self.inner.prox_length(state.inner)

    def epoch(self, problem: Problem, params: PyTree, state: Smoothed, keys: Keys) -> tuple[PyTree, Smoothed]:
        grains = [part.grain(state.point, state.point) for part in self._kinks]
        point, working, found, steps, ready = self._descend(state, grains, keys)
        parts = zip(self._kinks, state.smoothing, found, grains, strict=True)
        smoothing = [part.next_smoothing(*known, steps) for part, *known in parts]
        multipliers, smoothing = select(
            ready, ([one.slopes for one in found], smoothing), (state.multipliers, state.smoothing)
        )

        new, gap, floor = (
            self.frame.outward(self._with_zeros(point, state)),
            _gap(found),
            _floor(found, grains),
        )
        loss = exact = as_real(self._loss_at(new), point)
        if self._own:
            exact = as_real(self._kinks[0].term.outer.value(found[0].residuals) / self._kinks[0].rows, point)
            loss = exact if self.frame.centre is None and not self.parts.terms else loss
        penalty = as_real(problem.regularizer.value(new), point)
        size = jnp.abs(loss) + jnp.abs(penalty)
        # Rounding a large intercept may cost more than all the rest.
        lost = jnp.maximum(loss - exact, 0)
        vanishes = size <= _floor(found, [part.grain(point, new) for part in self._kinks])
        certain = vanishes | (gap + lost <= 4 * OBJECTIVE_SHARE * size)
        settled = working.verdict.settled & (gap <= floor) & certain & jnp.isfinite(penalty)
        settled = settled if self.judges else jnp.array(False)
        rise = loss - state.loss + penalty - problem.regularizer.value(params)
        # A constraint is approached from outside, where the objective is infinite.
        worse = (rise > floor + 4 * epsilon(point) * size) & ~settled
        params, loss = select(worse, (params, state.loss), (new, loss))

        verdict, witness = Verdict(settled, working.verdict.failed), self._witness(point, working, found)
        working = self._smoothed(multipliers, smoothing).refit(point, working)
        return params, Smoothed(point, multipliers, smoothing, working, loss, witness, verdict)

    def _descend(
        self, state: Smoothed, grains: list[jax.Array], keys: Keys
    ) -> tuple[PyTree, Working, list[Tangent], Any, Any]:
        """Inner epochs, until less is left of the smooth problem than new multipliers would gain."""
        engine = self._smoothed(state.multipliers, state.smoothing)
        tangents = functools.partial(self._tangents, multipliers=state.multipliers, smoothing=state.smoothing)

        def step(carry: tuple) -> tuple:
            point, working, _, count, _ = carry
            own = keys._replace(batches=jax.random.fold_in(keys.batches, count))
            point, working = engine.epoch(engine.frame.problem, point, working, own)
            found = tangents(point, working)
            near = working.progress <= 0.3 * total([one.gain for one in found], point)
            # Once the gap is closed, new multipliers would only keep the smooth problem from settling.
            near &= _gap(found) > _floor(found, grains) / 2
            return point, working, found, count + 1, working.verdict.settled | near

        def goes_on(carry: tuple) -> jax.Array:
            # An accelerated epoch is a hundred steps already.
            return ~carry[-1] & (carry[-2] < jnp.where(carry[1].state.features > 0, _NEWTON_STEPS, 1))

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
        return [Kinks(Term(loss.outer(problem.data), residuals), problem._size), *terms]

    def _tangents(self, point: PyTree, working: Working, multipliers: list, smoothing: list) -> list[Tangent]:
        residuals = [part.term.residuals(point) for part in self._kinks]
        if working.fit.scores is not None:
            problem = self.frame.problem
            residuals[0] = scores_of(problem).departures(working.fit.scores, *problem.data[1:])
        return list(map(Kinks.tangent, self._kinks, residuals, multipliers, smoothing))

    def _witness(self, point: PyTree, working: Working, found: list[Tangent]) -> Witness:
        return Witness(point, working.fit.grads, _gap(found))

    def _with_zeros(self, point: PyTree, state: Smoothed) -> PyTree:
        return point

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
            problem = augmented(problem, *self.parts, multipliers[own:], smoothing[own:])
        return replace(self.inner, frame=Frame(problem))


def _gap(found: list[Tangent]) -> jax.Array:
    return functools.reduce(jnp.add, [one.gap for one in found])


def _floor(found: list[Tangent], grains: list[jax.Array]) -> jax.Array:
    """The gap that rounding explains."""
    return functools.reduce(
        jnp.add, [one.sensitivity * grain for one, grain in zip(found, grains, strict=True)]
    )


def _first_step(problem: Problem, point: PyTree) -> tuple[PyTree, jax.Array]:
    """A gradient step on the loss, at which a curved function shows its scale, and the loss's curvature."""
    loss = problem._full_loss
    if problem._kinked is not None:
        loss = functools.partial(problem._kinked.stiffest, point, batch=problem.data)
    grads = value_and_gradient(problem._full_loss, point)[1]
    pull_back = jax.vjp(lambda x: value_and_gradient(loss, x)[1], point)[1]
    curvature = 2 * typical_size(pull_back(cast_like(noise(jax.tree.map(jnp.ones_like, point), 0), point)))
    # A linear loss has no curvature to take its units from.
    slope, size = typical_size(grads), largest(point)
    curvature = jnp.where(
        curvature > 0, curvature, jnp.where(slope > 0, slope, 1) / jnp.where(size > 0, size, 1)
    )
    return add_scaled(point, -1 / curvature, grads), curvature
