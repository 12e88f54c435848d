"""Dtype rules and guarded arithmetic shared by operators and methods."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._pytree import PyTree, Scalar


def as_inexact(leaf: Any) -> jax.Array:
    """An array with the leaf's dtype, or the default float if the leaf holds integers."""
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def working_dtype(leaf: Any) -> Any:
    """The dtype to compute in: the leaf's own, but float32 for half precision."""
    dtype = jnp.result_type(leaf)
    if not jnp.issubdtype(dtype, jnp.inexact):
        return jnp.result_type(float)
    return jnp.dtype(jnp.float32) if dtype.itemsize < 4 else dtype


def widen(tree: PyTree) -> PyTree:
    """Casts each leaf to its working dtype. The result is never weakly typed."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(working_dtype(leaf)), tree)


def real_dtype(tree: PyTree) -> Any:
    """The real dtype for a number that describes a whole tree: the widest working dtype in it."""
    dtypes = [jnp.finfo(working_dtype(leaf)).dtype for leaf in jax.tree.leaves(tree)]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=jnp.dtype(jnp.float32))


def like(value: Scalar, leaf: Any) -> jax.Array:
    """Casts a real hyper-parameter so that multiplying `leaf` by it promotes nothing."""
    return jnp.asarray(value).astype(working_dtype(leaf))


def cast_like(tree: PyTree, reference: PyTree) -> PyTree:
    """Casts each leaf to the dtype of its counterpart (the default float for integers)."""
    return jax.tree.map(
        lambda leaf, other: jnp.asarray(leaf).astype(as_inexact(other).dtype), tree, reference
    )


def add_scaled(x: PyTree, scale: Scalar, y: PyTree) -> PyTree:
    """`x + scale * y`, in the working dtypes of `x`."""
    return jax.tree.map(lambda a, b: a + like(scale, a) * jnp.asarray(b).astype(a.dtype), widen(x), y)


def total(terms: PyTree, reference: PyTree) -> jax.Array:
    """The sum of every entry of every leaf of `terms`, in the real dtype of `reference`."""
    dtype = real_dtype(reference)
    sums = [jnp.sum(term).astype(dtype) for term in jax.tree.leaves(terms)]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros((), dtype)


def squared_magnitude(x: jax.Array) -> jax.Array:
    """`|x|²` for real or complex entries, differentiable at 0."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def safe_sqrt(x: jax.Array) -> jax.Array:
    """The square root, with gradient 0 in place of inf at 0."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm of a tree as one vector, with gradient 0 at 0."""
    return safe_sqrt(total(jax.tree.map(squared_magnitude, widen(tree)), tree))


def inner(x: PyTree, y: PyTree) -> jax.Array:
    """The real inner product of two trees, in the real dtype of `x`."""

    def product(a: jax.Array, b: Any) -> jax.Array:
        # Not a dot product, which JAX refuses along an explicitly sharded axis.
        return jnp.real(jnp.conj(a) * jnp.asarray(b).astype(a.dtype))

    return total(jax.tree.map(product, widen(x), y), x)


def value_and_gradient(function: Callable[[PyTree], jax.Array], params: PyTree) -> tuple[jax.Array, PyTree]:
    """A function's value and its direction of steepest ascent, which JAX conjugates for complex input."""
    value, grads = jax.value_and_grad(function)(params)
    return value, jax.tree.map(jnp.conj, grads)
