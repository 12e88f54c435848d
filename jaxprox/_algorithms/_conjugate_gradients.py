"""Preconditioned conjugate gradients for `H d = b`, stopped at negative curvature.

    z = P^-1 r      p <- z + (r'z / old r'z) p      a = r'z / p'H p      d <- d + a p      r <- r - a H p

References:
    Hestenes and Stiefel, Methods of conjugate gradients for solving linear systems, 1952.
    Nocedal and Wright, Numerical Optimization, 2006, algorithm 7.1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._algorithms._matrix import Product


class _Iterate(NamedTuple):
    number: jax.Array
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array
    first_energy: jax.Array
    definite: jax.Array


def conjugate_gradients(
    product: Product, precondition: Product, right: jax.Array, tolerance: jax.Array | float, limit: int
) -> tuple[jax.Array, jax.Array]:
    """The solution, and whether `H` was positive in every direction that was tried.

    It stops when the residual, measured by the preconditioner, has fallen to `tolerance` times the first.
    """

    def iterate(old: _Iterate) -> _Iterate:
        guess = precondition(old.residual)
        energy = old.residual @ guess
        first = jnp.where(old.number == 0, energy, old.first_energy)
        direction = guess + jnp.where(old.number == 0, 0, energy / old.energy) * old.direction
        image = product(direction)
        curvature = direction @ image
        # A product that underflows to 0 comes from a residual of no account.
        definite = (curvature > 0) | ((curvature == 0) & ~(energy > jnp.finfo(energy.dtype).tiny ** 0.5))
        length = jnp.where(curvature > 0, energy / curvature, 0)
        solution, residual = old.solution + length * direction, old.residual - length * image
        return _Iterate(old.number + 1, solution, residual, direction, energy, first, definite)

    def goes_on(now: _Iterate) -> jax.Array:
        large = now.energy > tolerance**2 * now.first_energy
        return (now.number == 0) | (now.definite & large & (now.number < limit))

    zeros, one = jnp.zeros_like(right), jnp.ones((), right.dtype)
    start = _Iterate(jnp.int32(0), zeros, right, zeros, one, one, jnp.array(True))
    end = jax.lax.while_loop(goes_on, iterate, start)
    return end.solution, end.definite
