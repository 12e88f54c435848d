"""Functions of the singular values of a matrix, with derivatives that stay finite where values repeat.

The derivative of an SVD divides by the gaps between singular values. That of `U f(s) Vᴴ` only needs divided
differences of `f`, which have limits (Candès, Sing-Long and Trzasko, 2013).
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._numerics import epsilon, times
from jaxprox._pytree import Scalar

Change: TypeAlias = Callable[[jax.Array], jax.Array]
"""A `jax.tree_util.Partial` from singular values, largest first, to new ones."""

dot = functools.partial(jnp.matmul, precision="highest")

_RESOLVED = 0.05
"""One Gram matrix gives the singular values above this share of the largest to about 100 roundings."""


def adjoint(matrix: jax.Array) -> jax.Array:
    return matrix.conj().T


def guarded(decompose: Callable[[jax.Array], Any], matrix: jax.Array) -> Any:
    """A decomposition that is all NaN if an entry is not finite. LAPACK might not return from that."""
    finite = jnp.isfinite(matrix).all()
    return jax.tree.map(
        lambda part: jnp.where(finite, part, jnp.nan), decompose(jnp.where(finite, matrix, 0))
    )


def _svd(matrix: jax.Array) -> Any:
    return guarded(functools.partial(jnp.linalg.svd, full_matrices=False), matrix)


def is_long(matrix: jax.Array) -> bool:
    """Whether Gram matrices repay their longer compilation."""
    return matrix.size >= 20_000 and max(matrix.shape) >= 3 * min(matrix.shape)


def _gram(matrix: jax.Array) -> jax.Array:
    """The Gram matrix of the shorter side."""
    tall = matrix.shape[0] >= matrix.shape[1]
    return dot(adjoint(matrix), matrix) if tall else dot(matrix, adjoint(matrix))


def _apply(matrix: jax.Array, square: jax.Array) -> jax.Array:
    """Multiplies the shorter side by `square`, or by its adjoint if that side is the left."""
    return dot(matrix, square) if matrix.shape[0] >= matrix.shape[1] else dot(adjoint(square), matrix)


def _roots(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    squares, vectors = guarded(jnp.linalg.eigh, gram)
    return jnp.sqrt(jnp.maximum(squares[::-1], 0)), vectors[:, ::-1]


def _factor(gram: jax.Array) -> jax.Array:
    """A matrix with this Gram matrix: the Cholesky factor, unless it is singular."""

    def by_eigenvectors() -> jax.Array:
        roots, vectors = _roots(gram)
        return times(adjoint(vectors), roots[:, None])

    lower = jnp.linalg.cholesky(gram)
    return lax.cond(jnp.isfinite(lower).all(), lambda: adjoint(lower), by_eigenvectors)


def _short_side(matrix: jax.Array, suffices: Callable[[jax.Array], jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The singular values of a long matrix, and the singular vectors of its shorter side.

    A Gram matrix loses the singular values below `sqrt(eps)` of the largest. Unless what it resolves
    `suffices`, a second one recovers them: in the basis that the first has found, the small directions
    are separate columns, which no longer share their rounding errors with the large ones.
    """
    values, vectors = _roots(_gram(matrix))
    info = jnp.finfo(matrix.dtype)
    in_range = (values[0] > float(info.tiny) ** 0.25) & (values[0] < float(info.max) ** 0.25)

    def rescaled() -> tuple[jax.Array, jax.Array]:
        unit = jnp.maximum(jnp.max(jnp.abs(matrix)), info.tiny)
        return unit, _roots(_gram(times(matrix, 1 / unit)))[1]

    def refined() -> tuple[jax.Array, jax.Array]:
        unit, basis = lax.cond(in_range, lambda: (values[0], vectors), rescaled)
        gram = _gram(_apply(matrix, times(basis, 1 / unit)))
        sizes = jnp.maximum(jnp.sqrt(jnp.diag(gram).real), float(info.eps) ** 2)
        _, accurate, right = _svd(times(_factor(times(gram, 1 / jnp.outer(sizes, sizes))), sizes[None]))
        return unit * accurate, dot(basis, adjoint(right))

    return lax.cond(in_range & suffices(values), lambda: (values, vectors), refined)


def _unchanged(values: jax.Array, new: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(new - values)) <= 4 * epsilon(values) * values[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def change_singular_values(shrinks: bool, change: Change, matrix: jax.Array) -> jax.Array:
    """`U change(s) Vᴴ`. If `change` only `shrinks`, a long matrix needs only the shorter of `U` and `V`."""
    if not (shrinks and is_long(matrix)):
        left, values, right = _svd(matrix)
        new = change(values)
        return jnp.where(_unchanged(values, new), matrix, dot(times(left, new[None]), right))

    def drops_the_unresolved(values: jax.Array) -> jax.Array:
        floor = _RESOLVED * values[0]
        return jnp.all((values >= floor) | (change(jnp.maximum(values, floor)) == 0))

    values, vectors = _short_side(matrix, drops_the_unresolved)
    new = change(values)
    square = dot(times(vectors, (new / jnp.where(values == 0, 1, values))[None]), adjoint(vectors))
    return _apply(
        matrix, jnp.where(_unchanged(values, new), jnp.eye(values.size, dtype=matrix.dtype), square)
    )


def quotient(rise: jax.Array, run: jax.Array, noise: Scalar, limit: Scalar) -> jax.Array:
    """`rise / run`, or its `limit` where `run` is lost in `noise`."""
    tied = jnp.abs(run) <= noise
    return jnp.where(tied, limit, rise / jnp.where(tied, 1, run))


@change_singular_values.defjvp
def _change_jvp(shrinks: bool, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (change, matrix), (change_dot, matrix_dot) = primals, tangents
    left, values, right = _svd(matrix)
    in_left, in_right = dot(adjoint(left), matrix_dot), dot(matrix_dot, adjoint(right))
    core = dot(in_left, adjoint(right))
    new, new_dot = jax.jvp(lambda f, s: f(s), (change, values), (change_dot, jnp.diag(core).real))
    jacobian = jax.jacfwd(change)(values)
    slopes = jnp.diag(jacobian)

    noise = 16 * epsilon(values) * values[0]
    sums, gaps = values[:, None] + values[None], values[:, None] - values[None]
    tied = slopes[:, None] - jacobian
    stretch = quotient(
        new[:, None] - new[None], gaps, noise + epsilon(values) ** 0.5 * sums, (tied + tied.T) / 2
    )
    turn = quotient(new[:, None] + new[None], sums, noise, (slopes[:, None] + slopes[None]) / 2)
    inner = times(core + adjoint(core), stretch / 2) + times(core - adjoint(core), turn / 2)
    result = dot(dot(left, inner + jnp.diag(new_dot).astype(inner.dtype)), right)

    ratios = quotient(new, values, noise, slopes)
    if matrix.shape[0] > matrix.shape[1]:
        result += dot(times(in_right - dot(left, core), ratios[None]), right)
    elif matrix.shape[0] < matrix.shape[1]:
        result += dot(times(left, ratios[None]), in_left - dot(core, right))
    return change_singular_values(shrinks, change, matrix), result


@jax.custom_jvp
def singular_values(matrix: jax.Array) -> jax.Array:
    """The singular values, largest first."""
    if is_long(matrix):
        return _short_side(matrix, lambda values: values[-1] >= _RESOLVED * values[0])[0]
    return guarded(functools.partial(jnp.linalg.svd, compute_uv=False), matrix)


@singular_values.defjvp
def _values_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    left, values, right = _svd(primals[0])
    return values, jnp.sum(dot(adjoint(left), tangents[0]) * right.conj(), axis=1).real


@jax.custom_jvp
def positive_part(matrix: jax.Array) -> jax.Array:
    """A Hermitian matrix with its negative eigenvalues set to 0."""
    values, vectors = guarded(jnp.linalg.eigh, matrix)
    nearest = dot(times(vectors, jnp.maximum(values, 0)[None]), adjoint(vectors))
    inside = values[0] >= -4 * epsilon(values) * values[-1]
    return jnp.where(inside, matrix, (nearest + adjoint(nearest)) / 2)


@positive_part.defjvp
def _positive_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    values, vectors = guarded(jnp.linalg.eigh, primals[0])
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    # The divided differences of `max(., 0)`, in a form that does not cancel.
    weights = quotient(kept[:, None] + kept[None], sizes[:, None] + sizes[None], 0.0, 1.0)
    core = times(dot(dot(adjoint(vectors), tangents[0]), vectors), weights)
    return positive_part(primals[0]), dot(dot(vectors, core), adjoint(vectors))
