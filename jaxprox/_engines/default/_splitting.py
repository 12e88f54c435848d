"""A start for a badly scaled quadratic model whose regulariser allows no step per coordinate."""

import jax
import jax.numpy as jnp

from jaxprox.prox import Regularizer

_PENALTIES, _STEPS = 12, 25


def split(hessian: jax.Array, slope: jax.Array, start: jax.Array, regularizer: Regularizer) -> jax.Array:
    """A point `start + d` that roughly minimises `slope @ d + d @ hessian @ d / 2 + phi`, by ADMM.

    ADMM solves with the matrix, but any one penalty suits only the curvatures near it. So the penalty sweeps
    over all of them, as the shifts do in an alternating-direction method, and the best point is kept.
    """
    diagonal = jnp.diagonal(hessian)

    def cost(point: jax.Array) -> jax.Array:
        move = point - start
        return jnp.vdot(move, slope + hessian @ move / 2) + regularizer.value(point)

    def with_penalty(best: tuple[jax.Array, ...], penalty: jax.Array) -> tuple[tuple, None]:
        factor = jax.scipy.linalg.cho_factor(hessian + penalty * jnp.eye(len(start), dtype=start.dtype))

        def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            point, dual = carry
            free = start + jax.scipy.linalg.cho_solve(factor, penalty * (point - start) - dual - slope)
            point = regularizer.prox(free + dual / penalty, 1 / penalty)
            return point, dual + penalty * (free - point)

        point, dual = jax.lax.fori_loop(0, _STEPS, step, (best[0], best[2]))
        value = cost(point)
        # Near the solution the costs differ by less than their rounding, and more steps are the better bet.
        better = value <= best[1] + 4 * float(jnp.finfo(value.dtype).eps) * jnp.abs(best[1])
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), (point, value, dual), best), None

    penalties = jnp.geomspace(diagonal.max(), diagonal.min() / 100, _PENALTIES, dtype=start.dtype)
    return jax.lax.scan(
        with_penalty, (start, cost(start), -slope), jnp.concatenate([penalties, penalties[::-1]])
    )[0][0]
