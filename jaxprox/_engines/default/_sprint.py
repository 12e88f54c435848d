"""The method of multipliers with bare accelerated steps, for a well-scaled loss beside linear terms.

There the curvature has a known bound, so a step costs one gradient and needs no test. That suits images,
whose Newton steps are dear, and high differences, whose narrow smoothing needs very many steps. The momentum
lives on when the multipliers change, which makes this about as quick as a primal-dual method with tuned
steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._engines.default._kinks import Kinks
from jaxprox._numerics import (
    add_scaled,
    as_real,
    count_entries,
    entrywise,
    inner,
    norm,
    scaled,
    select,
    subtract,
    total,
    value_and_gradient,
)
from jaxprox._pytree import PyTree
from jaxprox.problems._augmented import augmented
from jaxprox.problems._problem import Problem
from jaxprox.prox._sums._pieces import Split

_BLOCK = 10
# An epoch's steps: about this many entries' worth, within these limits.
_ENTRIES, _LEAST_STEPS, _MOST_STEPS = 2**22, 100, 10_000
# A smoothing shrinks by this factor whenever an update leaves more than that share of its term's miss.
_SHRINK, _ENOUGH = 0.5, 0.6


class Stride(NamedTuple):
    """What the steps carry from one epoch to the next.

    Attributes:
        curvature: A bound on that of the loss, or `inf` if these steps do not suit it.
        bends: For each term, a bound on the curvature of its envelope.
        misses: For each term, how far its residuals were from their prox at the latest update.
        origin: The point at that update.
        steps: Those since then.
        previous: The point before the latest step.
        age: The steps since the momentum was last dropped.
    """

    curvature: jax.Array
    bends: jax.Array
    misses: jax.Array
    origin: PyTree
    steps: jax.Array
    previous: PyTree
    age: jax.Array

    def at_rest(self, point: PyTree) -> "Stride":
        zero = jnp.zeros_like(self.age)
        return self._replace(origin=point, steps=zero, previous=point, age=zero)

    @property
    def sweeps(self) -> jax.Array:
        """The `steps`, in units of those that the smoothing alone needs to shrink an error by a factor."""
        return self.steps / jnp.sqrt(1 + self.bends.sum() / self.curvature)

    @property
    def stalled(self) -> jax.Array:
        return jnp.isinf(self.curvature) | (self.sweeps > 200)


def first_stride(point: PyTree, terms: int, typical: jax.Array, greatest: jax.Array) -> Stride:
    """For envelopes that bend as much as the loss. One step length cannot suit a badly scaled loss."""
    zero, ones = jnp.zeros_like(greatest), jnp.ones(terms, greatest.dtype)
    curvature = jnp.where(greatest <= 50 * typical, greatest, jnp.inf)
    return Stride(curvature, greatest * ones, jnp.finfo(ones.dtype).max * ones, point, zero, point, zero)


class Runner(NamedTuple):
    point: PyTree
    multipliers: list[PyTree]
    smoothing: list[PyTree]
    stride: Stride


def sprint(
    problem: Problem, parts: Split, start: Runner, is_closed: Callable[[Runner], jax.Array]
) -> tuple[Runner, jax.Array]:
    """An epoch of steps, and whether it was cut short since they stalled or the gap `is_closed`."""
    base, terms = parts
    size = count_entries(start.point) + count_entries(problem.data) // 16
    blocks = min(max(_ENTRIES // size, _LEAST_STEPS), _MOST_STEPS) // _BLOCK

    def slopes(point: PyTree, now: Runner) -> list[tuple[PyTree, PyTree]]:
        known = zip(terms, now.smoothing, now.multipliers, strict=True)
        return [term.slopes_and_gradient(point, width, multipliers) for term, width, multipliers in known]

    def block(now: Runner) -> tuple[Runner, jax.Array]:
        """Some steps, and an estimate of what is left to gain before the multipliers change."""
        length = 1 / (now.stride.curvature + now.stride.bends.sum())

        def step(_: int, carry: tuple) -> tuple:
            x, ahead, age = carry[:3]
            grads = value_and_gradient(problem._full_loss, ahead)[1]
            grads = functools.reduce(lambda a, b: add_scaled(a, 1, b[1]), slopes(ahead, now), grads)
            new = base.prox(add_scaled(ahead, -length, grads), length)
            return new, add_scaled(new, (age + 1) / (age + 4), subtract(new, x)), age + 1

        x, age = now.point, now.stride.age
        first = x, add_scaled(x, age / (age + 3), subtract(x, now.stride.previous)), age
        previous, ahead, age = jax.lax.fori_loop(1, _BLOCK, step, first)
        x, _, age = step(0, (previous, ahead, age))
        gap = subtract(ahead, x)
        age = jnp.where(inner(gap, subtract(x, previous)) > 0, 0, age)
        stride = now.stride._replace(steps=now.stride.steps + _BLOCK, previous=previous, age=age)
        return now._replace(point=x, stride=stride), norm(gap) / length * norm(subtract(x, stride.origin))

    def update(now: Runner, found: list[PyTree], gains: jax.Array) -> tuple[Runner, jax.Array]:
        stride, closed = now.stride, is_closed(now)
        misses, factors = jnp.sqrt(gains / stride.bends), []
        for index, (term, width) in enumerate(zip(terms, now.smoothing, strict=True)):
            wanted = jnp.where(misses[index] > _ENOUGH * stride.misses[index], _SHRINK, 1)
            grain = Kinks(term).grain(now.point, now.point, width)
            factors.append(Kinks(term).shrinkage(width, found[index], grain, as_real(wanted, grain)))
        stride = stride._replace(
            bends=stride.bends / jnp.stack(factors), misses=misses, origin=now.point, steps=0 * stride.steps
        )
        new = Runner(now.point, found, list(map(scaled, factors, now.smoothing)), stride)
        return select(closed, now, new), closed

    def turn(carry: tuple[Any, Runner, jax.Array]) -> tuple[Any, Runner, jax.Array]:
        count, old, _ = carry
        now, left = block(old)
        found = [own for own, _ in slopes(now.point, now)]
        changes = zip(subtract(found, now.multipliers), now.smoothing, strict=True)
        gains = jnp.stack(
            [as_real(inner(change, entrywise(width, change)), left) for change, width in changes]
        )
        # At first the slow errors have not begun to move, and the estimate misses them.
        ready = (left <= 3 * total(gains, left)) & (now.stride.sweeps >= 2)
        now, closed = jax.lax.cond(ready, lambda: update(now, found, gains), lambda: (now, jnp.array(False)))
        return count + 1, now, closed | ~jnp.isfinite(left)

    def goes_on(carry: tuple[Any, Runner, jax.Array]) -> jax.Array:
        return (carry[0] < blocks) & ~carry[2] & ~carry[1].stride.stalled

    _, end, closed = jax.lax.while_loop(goes_on, turn, (jnp.int32(0), start, jnp.array(False)))

    # The loss's curvature was measured at the start. If it has outgrown the bound, the epoch is undone.
    objective = augmented(problem, base, terms, end.multipliers, end.smoothing).objective
    before, after = objective(start.point), objective(end.point)
    sound = jnp.isfinite(after) & ~(after > before + 1e-3 * jnp.abs(before))
    undone = start._replace(stride=start.stride._replace(curvature=4 * start.stride.curvature))
    return select(sound, end, undone), closed | end.stride.stalled | ~sound
