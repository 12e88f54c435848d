"""The rule of `tol="auto"`: a Newton step says how far the objective and the point can still move.

A gradient alone cannot tell, since along a flat valley it is tiny far from the solution. The step solves its
linear system only down to the gradient's rounding error, so that a direction in which the objective does not
change at all, as with a repeated column, is not mistaken for such a valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._engines.default._linearised import Expansion, Linear, Search, System, balanced_steps
from jaxprox._numerics import add_scaled, descend, entrywise, epsilon, inner, like, select
from jaxprox._pytree import PyTree
from jaxprox.measures._smooth import prox_gap
from jaxprox.prox import Regularizer

OBJECTIVE_SHARE = 2e-5
"""A point is not settled if more than this share of the objective is in doubt, unless that is 0 to rounding."""
_ROUNDINGS = 8
# Closer than this costs epochs in float64, and changes no use of the answer.
_FINEST = 1e-12


class Rounding(NamedTuple):
    """What the dtype can tell apart.

    Attributes:
        grads: A sample of the gradient's rounding error.
        objective: The size of the objective: that of the loss plus that of the regulariser.
        typical: The size of a typical term of the loss, or else of the objective.
        slack: Any further decrease that rounding rules out.
    """

    grads: PyTree
    objective: jax.Array
    typical: jax.Array
    slack: jax.Array | float = 0.0


def accuracy(x: PyTree) -> float:
    return max(epsilon(x), _FINEST)


def resolution(x: PyTree, metric: PyTree) -> jax.Array:
    """The curvature along a move of a few roundings of `x`."""
    return (_ROUNDINGS * accuracy(x)) ** 2 * inner(x, entrywise(metric, x))


def refine(
    model: Expansion, regularizer: Regularizer, short: PyTree, rounding: Rounding, limit: int
) -> tuple[PyTree, jax.Array]:
    """A Newton step on the fixed point, and whether `model.x` is settled.

    `short` are prox steps that the curvature allows. The new point may be worse, if the step changes which
    entries are zero or on a bound. `limit` products with the Hessian may become five times as many to settle.
    """
    x, grads, hessian, metric = model
    eps, rho = epsilon(x), regularizer.weak_convexity
    steps = balanced_steps(regularizer._traits.is_elementwise, rho, model, 1 / eps)
    # A prox that jumps would leave a local minimum on a long step.
    steps = jax.tree.map(lambda long, one: jnp.where(jnp.isinf(rho), like(one, long), long), steps, short)
    target = descend(x, steps, grads)
    image, jacobian = _linearize_prox(regularizer, target, steps)
    system, gap = System(jacobian, hessian, steps, metric), prox_gap(x, grads, steps, target, image)

    def error(sample: jax.Array, g: jax.Array, lost: jax.Array, v: jax.Array, p: jax.Array) -> jax.Array:
        signs = jnp.cos(2.4 * jnp.arange(g.size, dtype=jnp.float32)).reshape(g.shape)
        return sample + like(
            like(signs, jnp.abs(g)) * eps * (jnp.abs(g) + jnp.abs(jnp.where(p == v, 0, lost))), g
        )

    noise = system.square(
        jacobian(jax.tree.map(error, rounding.grads, grads, entrywise(steps, x, -1), target, image))
    )
    audible = 16 * noise + accuracy(x) ** 2 * like(rounding.typical, noise)
    floor = (
        resolution(x, metric) + like(rounding.slack, noise) + accuracy(x) ** 2 * like(rounding.typical, noise)
    )

    held, pull = system.reduce(jax.tree.map(jnp.negative, gap))
    right = jacobian(pull)

    def goes_on(now: Search) -> jax.Array:
        useful = (now.iterations < limit) & (now.size > eps * system.square(right))
        deciding = (now.iterations < 5 * limit) & (now.gain <= floor + audible)
        return now.definite & (now.size > audible) & (useful | deciding)

    found = system.search(right, goes_on)
    move = add_scaled(held, 1, jacobian(found.point))
    turn = hessian(move)
    decrement = jnp.maximum(-inner(move, entrywise(steps, gap, -1)), inner(move, turn))
    size = like(rounding.objective, noise)
    certain = (decrement + noise <= OBJECTIVE_SHARE * size) | (jnp.maximum(size, noise) <= floor)
    settled = found.definite & (decrement <= floor + audible) & certain

    point = _follow(model, regularizer, short, move, turn, decrement)
    # What is left to a settled point is rounding, which must not end a zero.
    return jax.tree.map(lambda old, new: jnp.where(settled & (old == 0), old, new), x, point), settled


def _linearize_prox(regularizer: Regularizer, target: PyTree, steps: PyTree) -> tuple[PyTree, Linear]:
    """The prox and its Jacobian. With 0 for one that is unknown, the step is a proximal gradient step."""
    try:
        image, jacobian = jax.linearize(lambda point: regularizer.prox(point, steps), target)
        jax.eval_shape(jacobian, target)
    except (TypeError, ValueError, NotImplementedError):  # a user's own prox need not have a derivative
        return regularizer.prox(target, steps), lambda v: jax.tree.map(jnp.zeros_like, v)
    return image, lambda v: jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), jacobian(v))


def _follow(
    model: Expansion,
    regularizer: Regularizer,
    short: PyTree,
    move: PyTree,
    turn: PyTree,
    decrement: jax.Array,
) -> PyTree:
    """Goes along `move` to its end, or to a kink beyond which the objective rises. Ends with a prox."""

    def probe(length: jax.Array) -> tuple[PyTree, jax.Array]:
        point, grads = add_scaled(model.x, length, move), add_scaled(model.grads, length, turn)
        target = descend(point, short, grads)
        image = regularizer.prox(target, short)
        slope = inner(move, entrywise(short, prox_gap(point, grads, short, target, image), -1))
        lost = inner(*(jax.tree.map(jnp.abs, tree) for tree in (move, entrywise(short, target, -1))))
        return image, slope <= 0.1 * decrement + 4 * epsilon(point) * lost

    def halve(carry: tuple) -> tuple:
        count, low, high, point = carry
        middle = jnp.where(count == 0, high, jnp.sqrt(low) * jnp.sqrt(high))
        image, falls = probe(middle)
        point = select(falls & (count > 0), point, image)
        return count + 1, jnp.where(falls, middle, low), jnp.where(falls, high, middle), point

    start = jnp.int32(0), jnp.full_like(decrement, 1e-18), jnp.ones_like(decrement), model.x
    return jax.lax.while_loop(lambda carry: (carry[0] < 22) & (carry[1] < 1), halve, start)[-1]
