"""Derivatives of a solution, from its fixed point `x = prox(x - step * grad f(x), step)`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._engines.default._accelerated import equilibrate
from jaxprox._numerics import (
    add_scaled,
    cast_like,
    descend,
    entrywise,
    inner,
    like,
    norm,
    real_dtype,
    value_and_gradient,
    widen,
)
from jaxprox._pytree import PyTree
from jaxprox._tracing import hoist, partial_jvp
from jaxprox.problems._problem import Problem

Linear = Callable[[PyTree], PyTree]
_MAX_ITERATIONS = 20_000


def as_fixed_point(problem: Problem, params: PyTree) -> PyTree:
    """`params`, with the derivatives of the stationary point that it is."""
    phi, x = problem.regularizer, widen(jax.lax.stop_gradient(params))
    elementwise, dtype = phi._traits.is_elementwise, real_dtype(x)
    steps = jax.tree.map(lambda leaf: jnp.real(leaf).astype(dtype), x) if elementwise else jnp.ones((), dtype)
    oracle, of_loss = hoist(lambda point: value_and_gradient(problem._full_loss, point), x)
    prox, of_prox = hoist(lambda point, step: phi.prox(point, step), x, steps)

    def advance(constants: Any, point: PyTree, steps: PyTree) -> PyTree:
        return prox(constants[1], descend(point, steps, oracle(constants[0], point)[1]), steps)

    @jax.custom_jvp
    def solution(x: PyTree, rho: jax.Array, constants: Any) -> PyTree:
        return x

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        # By calling itself, the rule also gives derivatives of higher order.
        x, constants = solution(*primals), primals[2]
        point, rho, fixed = jax.lax.stop_gradient(primals)
        metric = equilibrate(functools.partial(oracle, fixed[0]), point, elementwise)
        steps = jax.tree.map(lambda size: jnp.minimum(1 / size.astype(dtype), 0.5 / _finite(rho)), metric)
        slope = norm(oracle(fixed[0], point)[1])
        steps = _shorten(functools.partial(advance, fixed, point), point, steps, slope, jnp.isinf(rho))

        _, push = partial_jvp(lambda values: advance(values, x, steps), (constants,), (tangents[2],))
        grads, hessian = jax.linearize(lambda point: oracle(constants[0], point)[1], x)
        _, jacobian = jax.linearize(lambda point: prox(constants[1], point, steps), descend(x, steps, grads))
        return x, _invert(jacobian, hessian, steps, push)

    rho = jnp.asarray(phi.weak_convexity).astype(dtype)
    return cast_like(solution(x, rho, (of_loss, of_prox)), params)


def _finite(rho: jax.Array) -> jax.Array:
    return jnp.where(jnp.isinf(rho), 0, rho)


def _minus(one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, one, other)


def _shorten(advance: Linear, x: PyTree, steps: PyTree, slope: jax.Array, jumps: jax.Array) -> PyTree:
    """Shortens the steps until `x` is a fixed point: if the prox `jumps`, long ones leave local minima."""

    def leaves(carry: tuple[jax.Array, PyTree]) -> jax.Array:
        count, steps = carry
        return jumps & (count < 8) & (norm(entrywise(steps, _minus(advance(steps), x), -1)) > 0.01 * slope)

    def shorter(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        return carry[0] + 1, jax.tree.map(lambda step: step / 4, carry[1])

    return jax.lax.while_loop(leaves, shorter, (jnp.int32(0), steps))[1]


def _invert(jacobian: Linear, hessian: Linear, steps: PyTree, push: PyTree) -> PyTree:
    """Solves `(I - P (I - S H)) v = push`, for the prox's Jacobian `P`, the steps `S` and the Hessian `H`.

    That matrix is not symmetric, but `M = P ((I - P) / S + H P)` is, and at a minimum it is semidefinite. So
    conjugate gradients on `M` solve both the system and its transpose.
    """

    def forward(v: PyTree) -> PyTree:
        return _minus(v, jacobian(descend(v, steps, hessian(v))))

    def symmetric(u: PyTree) -> PyTree:
        kept = jacobian(u)
        return jacobian(add_scaled(entrywise(steps, _minus(u, kept), -1), 1, hessian(kept)))

    def solve(_: Linear, b: PyTree) -> PyTree:
        scaled = entrywise(steps, b, -1)
        u = _conjugate_gradients(symmetric, jacobian(_minus(scaled, hessian(b))), steps, scaled)
        return add_scaled(b, 1, jacobian(u))

    def solve_transposed(_: Linear, c: PyTree) -> PyTree:
        # JAX transposes without conjugating.
        c = jax.tree.map(jnp.conj, c)
        kept = jacobian(_conjugate_gradients(symmetric, jacobian(c), steps, c))
        return jax.tree.map(jnp.conj, add_scaled(c, 1, _minus(entrywise(steps, kept, -1), hessian(kept))))

    return jax.lax.custom_linear_solve(forward, push, solve, solve_transposed)


def _conjugate_gradients(matrix: Linear, b: PyTree, steps: PyTree, scale: PyTree) -> PyTree:
    """The best iterate, preconditioned by `steps`, or NaN if its residual is not small beside `scale`.

    On a singular system the iterates come close and then run away, so `jax.scipy`'s last one will not do.
    """
    eps = float(jnp.finfo(real_dtype(b)).eps)
    limit = min(100 + 20 * sum(leaf.size for leaf in jax.tree.leaves(b)), _MAX_ITERATIONS)

    def square(residual: PyTree) -> jax.Array:
        return inner(residual, entrywise(steps, residual))

    def unfinished(carry: tuple) -> jax.Array:
        count, _, _, _, size, (_, least) = carry
        return (count < limit) & (least > eps**1.5 * square(b)) & (eps * size < least)

    def iterate(carry: tuple) -> tuple:
        count, u, residual, direction, size, best = carry
        product = matrix(direction)
        length = size / inner(direction, product)
        u, residual = add_scaled(u, length, direction), add_scaled(residual, -length, product)
        new = square(residual)
        best = jax.tree.map(functools.partial(jnp.where, new < best[1]), (u, new), best)
        return (
            count + 1,
            u,
            residual,
            add_scaled(entrywise(steps, residual), new / size, direction),
            new,
            best,
        )

    zeros = jax.tree.map(jnp.zeros_like, b)
    start = jnp.int32(0), zeros, b, entrywise(steps, b), square(b), (zeros, square(b))
    u, _ = jax.lax.while_loop(unfinished, iterate, start)[-1]
    solved = square(_minus(b, matrix(u))) <= eps ** (2 / 3) * (square(b) + square(scale))
    return jax.tree.map(lambda leaf: leaf * like(jnp.where(solved, 1, jnp.nan), leaf), u)
