"""Measures of stationarity and of structure. Each returns a scalar array, and runs under `jit` and `vmap`."""

import jax

from jaxprox._checks import check_positive
from jaxprox._numerics import add_scaled, like, norm, widen
from jaxprox._pytree import PyTree, Scalar
from jaxprox.problems._problem import Problem, value_and_gradient
from jaxprox.prox import Regularizer

__all__ = ["natural_residual", "normal_map_residual"]


def _prox_residual(regularizer: Regularizer, params: PyTree, grads: PyTree, step: Scalar) -> jax.Array:
    length = norm(add_scaled(params, -1, regularizer.prox(add_scaled(params, -step, grads), step)))
    return length / like(step, length)


def natural_residual(problem: Problem, params: PyTree, step: Scalar = 1.0) -> jax.Array:
    """`‖x - prox(x - step * grad f(x), step)‖ / step`, which is 0 exactly at stationary points.

    Args:
        problem: A problem with a smooth loss `f`.
        params: The point `x`.
        step: Positive, and below `1 / weak_convexity` for a nonconvex regulariser.

    Examples:
        >>> import jaxprox as jp
        >>> problem = jp.Problem(lambda x, _: (x - 3) ** 2 / 2, regularizer=jp.prox.L1(1.0))
        >>> print(jp.measures.natural_residual(problem, 0.0), jp.measures.natural_residual(problem, 2.0))
        2.0 0.0
    """
    check_positive("step", step)
    return _prox_residual(
        problem.regularizer, params, value_and_gradient(problem._full_loss, params)[1], step
    )


def normal_map_residual(problem: Problem, z: PyTree, prox_step: Scalar) -> jax.Array:
    """`‖grad f(x) + (z - x) / prox_step‖` at `x = prox(z, prox_step)`.

    It bounds the distance from 0 to the objective's subdifferential at `x` from above.

    Args:
        problem: A problem with a smooth loss `f`.
        z: The point before the prox: `state.z` of a normal-map method.
        prox_step: That method's `prox_step`.
    """
    check_positive("prox_step", prox_step)
    x = problem.regularizer.prox(widen(z), prox_step)
    return norm(add_scaled(value_and_gradient(problem._full_loss, x)[1], 1 / prox_step, add_scaled(z, -1, x)))
