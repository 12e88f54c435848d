"""Any JAX function as a regulariser, with a prox that is computed iteratively."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._checks import check_count, is_traced
from jaxprox._numerics import add_scaled, inner, norm
from jaxprox._pytree import PyTree, Scalar
from jaxprox.prox._base import Regularizer
from jaxprox.prox._bundle import enclose
from jaxprox.prox._elementwise import Zero
from jaxprox.prox._operator import Operator, check_size, epsilon, number

# Gradient steps that have not lowered the residual in this many tries are taken to have met a kink.
_PATIENCE = 20


def attainable(tolerance: Scalar, x: PyTree, y: PyTree) -> jax.Array:
    """`tolerance`, or the residual that rounding leaves in a subproblem at `x` with the solution `y`."""
    return jnp.maximum(number(tolerance, x), 2 * epsilon(x) * (norm(x) + norm(y)))


def select(flag: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


class _Descent(NamedTuple):
    count: Any
    patience: jax.Array
    trial: PyTree
    point: PyTree
    slope: PyTree
    best: PyTree
    residual: jax.Array


class Iterative(Operator):
    """Any finite JAX function of `x`, with its prox computed iteratively.

    The prox takes spectral gradient steps until `‖y - x + step * grad(y)‖ <= tolerance`. If the solution lies
    on a kink, where that residual does not vanish, a cutting-plane method takes over and bounds the distance
    to the solution instead. That bound cannot fall below about `sqrt(eps * step * |function|)`.

    Derivatives of the prox come from the implicit function theorem. They are NaN where the gradient steps did
    not converge, as on a kink.

    Args:
        function: Maps `x` to a number. It may close over an example.
        modulus: The weak convexity of `function`, 0 if it is convex. Steps must stay below `1 / modulus`.
        tolerance: The residual at which to stop; 0 means rounding. `incremental_prox` uses its own.
        max_iterations: The most gradients for each of the two methods. `incremental_prox` uses its own.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> quartic = jp.prox.Iterative(lambda x: jnp.sum(x**4) / 4)
        >>> print(quartic.prox(jnp.array([2.0, 10.0]), 1.0).round(4))
        [1. 2.]
    """

    function: Callable[[PyTree], jax.Array]
    _: dataclasses.KW_ONLY
    modulus: Scalar = 0.0
    tolerance: Scalar = 0.0
    max_iterations: Scalar = 200

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"`function` must map the parameters to a number, got {self.function!r}.")
        check_size("modulus", self.modulus)
        check_size("tolerance", self.tolerance)
        check_count("max_iterations", self.max_iterations, traceable=True)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        check_size("step", step)
        if not is_traced((step, self.modulus)) and float(step) * float(self.modulus) >= 1:
            raise ValueError(
                f"`step` must be below 1 / modulus = {1 / float(self.modulus):g} for an "
                f"iterative prox to find the global minimiser, got {step}."
            )
        return super().prox(x, step)

    @property
    def weak_convexity(self) -> Scalar:
        return self.modulus

    def _value(self, x: PyTree) -> jax.Array:
        value = self.function(x)
        if not jax.tree_util.all_leaves([value]) or jnp.ndim(value) != 0:
            raise ValueError(
                f"`function` must return a scalar, but returned shape {jax.tree.map(jnp.shape, value)}."
            )
        return number(value, x)

    def _subgradient(self, x: PyTree) -> PyTree:
        return jax.grad(self._value)(x)

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        return self._solve(Zero(), x, step, self.tolerance, self.max_iterations)[0]

    def _solve(
        self, constraint: Regularizer, x: PyTree, step: jax.Array, tolerance: Scalar, iterations: Scalar
    ) -> tuple[PyTree, jax.Array]:
        """The prox over a convex set, and its residual or, on a kink, a bound on its error."""

        def slope(y: PyTree) -> PyTree:
            return add_scaled(add_scaled(y, -1, x), step, self._subgradient(y))

        def search(start: PyTree) -> tuple[PyTree, tuple[jax.Array, jax.Array]]:
            point, residual = _descend(slope, constraint, start, tolerance, iterations)
            # Stiff functions amplify rounding, so a residual somewhat above its floor still marks no kink.
            smooth = residual <= jnp.maximum(number(tolerance, x), 64 * attainable(0, x, point))
            found = enclose(
                self._value,
                self.modulus,
                constraint,
                x,
                step,
                jnp.where(smooth, 0, iterations),
                lambda found, _: found.error <= number(tolerance, x),
            )
            point, residual = select(found.error < residual, (found.point, found.error), (point, residual))
            return point, (residual, jnp.where(smooth, 1, jnp.full_like(residual, jnp.nan)))

        if not isinstance(constraint, Zero):
            point, (residual, _) = search(x)
            return point, residual

        def conjugate_gradients(hessian: Callable[[PyTree], PyTree], right: PyTree) -> PyTree:
            solution = jax.scipy.sparse.linalg.cg(hessian, right, tol=4 * epsilon(x))[0]
            # For a right side that is NaN, `cg` stops at once and returns 0.
            return add_scaled(solution, 0 * norm(right), right)

        # The stopping rule of `cg` is not linear in the right side, so it cannot be transposed as it stands.
        invert = functools.partial(jax.lax.custom_linear_solve, solve=conjugate_gradients, symmetric=True)
        point, (residual, gate) = jax.lax.custom_root(
            slope, x, lambda _, start: search(start), invert, has_aux=True
        )
        return jax.tree.map(lambda leaf: _scale_derivative(leaf, gate.astype(leaf.dtype)), point), residual


@jax.custom_jvp
def _scale_derivative(value: jax.Array, factor: jax.Array) -> jax.Array:
    return value


_scale_derivative.defjvp(lambda primals, tangents: (_scale_derivative(*primals), primals[1] * tangents[0]))


def _descend(
    slope: Callable[[PyTree], PyTree], constraint: Regularizer, x: PyTree, tolerance: Scalar, limit: Scalar
) -> tuple[PyTree, jax.Array]:
    """Projected gradient steps of Barzilai and Borwein's length. Returns the best point and its residual."""

    def advance(old: _Descent) -> _Descent:
        point, gradient = old.trial, slope(old.trial)
        residual = norm(add_scaled(point, -1, constraint.prox(add_scaled(point, -1, gradient), 1.0)))
        move, change = add_scaled(point, -1, old.point), add_scaled(gradient, -1, old.slope)
        bend = inner(move, change)
        rate = jnp.where(bend > 0, bend / inner(change, change), 1)
        ahead = _Descent(
            old.count + 1,
            jnp.where(residual < 0.99 * old.residual, _PATIENCE, old.patience - 1),
            constraint.prox(add_scaled(point, -rate, gradient), 1.0),
            point,
            gradient,
            *select(residual < old.residual, (point, residual), (old.best, old.residual)),
        )
        # A step that overshoots far, or into overflow, is taken back by three quarters.
        back = old._replace(count=old.count + 1, trial=add_scaled(old.point, 0.25, move))
        return select(residual <= 1e3 * old.residual, ahead, back)

    def goes_on(now: _Descent) -> jax.Array:
        return (now.count < limit) & (now.patience > 0) & (now.residual > attainable(tolerance, x, now.best))

    start = constraint.prox(x, 1.0)
    first = _Descent(jnp.int32(0), jnp.int32(_PATIENCE), start, start, start, start, number(jnp.inf, x))
    last = jax.lax.while_loop(goes_on, advance, first)
    # With no finite gradient at the start there is no answer, and `x` must not pass for one.
    return add_scaled(last.best, jnp.where(jnp.isfinite(last.residual), 0, jnp.nan), x), last.residual
