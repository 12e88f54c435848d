"""Templates for operators that couple entries: they check, compile once, and keep dtypes."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._checks import check_nonnegative, check_scalar, check_values, is_traced
from jaxprox._numerics import cast_like, real_dtype, squared_magnitude, total, widen, working_dtype
from jaxprox._pytree import PyTree, Scalar
from jaxprox.prox._base import Regularizer, check_real, indicator, zeros_like


@jax.custom_jvp
def with_value(smooth: jax.Array, exact: jax.Array) -> jax.Array:
    """`exact`, with the derivative of `smooth`. The two must be equal but for rounding."""
    return exact


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))


def epsilon(x: PyTree) -> float:
    """The rounding unit of the coarsest dtype in which a leaf of `x` is stored."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(x)]
    units = [float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return max(units, default=float(jnp.finfo(real_dtype(x)).eps))


def number(value: Scalar, x: PyTree) -> jax.Array:
    """A hyper-parameter in the real working dtype of `x`."""
    return jnp.asarray(value).astype(real_dtype(x))


def check_size(name: str, value: Scalar) -> None:
    """Raises unless `value` is one finite number of at least 0."""
    check_nonnegative(name, value)
    check_scalar(name, value)


def store_array(owner: Regularizer, name: str, *ranks: int) -> None:
    """Checks that a field is a finite real array of one of these ranks. A list becomes an array."""
    value = getattr(owner, name)
    if isinstance(value, list | tuple):
        value = (jnp if is_traced(value) else np).asarray(value, float)
        object.__setattr__(owner, name, value)
    check_values(name, value, np.isfinite, "finite")
    if not jax.tree_util.all_leaves([value]) or np.ndim(value) not in ranks or not np.size(value):
        kinds = " or ".join(("a number", "a vector", "a matrix")[rank] for rank in ranks)
        raise ValueError(f"`{name}` must be {kinds} with entries, got shape {jax.tree.map(np.shape, value)}.")


def check_columns(name: str, matrix: Any, vector: jax.Array) -> None:
    if matrix.shape[1] != vector.size:
        raise ValueError(
            f"`{name}` has {matrix.shape[1]} columns, but needs one for each of {vector.size} entries."
        )


@jax.jit
def length(x: PyTree) -> jax.Array:
    """The Euclidean norm of a tree, also where its squares overflow or underflow. Its gradient at 0 is 0."""
    leaves = jax.tree.leaves(widen(x))
    squares = total([jnp.vdot(leaf, leaf, precision="highest").real for leaf in leaves], x)
    info = jnp.finfo(jnp.float32 if epsilon(leaves) > 1e-10 else jnp.float64)
    floor = float(info.tiny) / float(info.eps) ** 2

    def rescaled() -> jax.Array:
        unit = jnp.where(squares < floor, floor**0.5 * float(info.eps) ** 2, float(info.max) ** 0.75)
        unit = unit.astype(squares.dtype)
        small = total([squared_magnitude(leaf * (1 / unit).astype(leaf.dtype)) for leaf in leaves], x)
        return jnp.where(small == 0, 0, unit * jnp.sqrt(jnp.where(small == 0, 1, small)))

    safe = (squares >= floor) & (squares < jnp.inf)
    return jax.lax.cond(safe, lambda: jnp.sqrt(jnp.where(safe, squares, 1)), rescaled)


def ravel(x: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """A tree as one vector in its widest working dtype, and the function that undoes that."""
    leaves, structure = jax.tree.flatten(x)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*map(working_dtype, leaves))
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def unravel(vector: jax.Array) -> PyTree:
        parts = [(vector[end - np.size(leaf) : end], leaf) for leaf, end in zip(leaves, ends, strict=True)]
        return jax.tree.unflatten(
            structure,
            [(part if jnp.iscomplexobj(leaf) else part.real).reshape(np.shape(leaf)) for part, leaf in parts],
        )

    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in leaves]), unravel


def _is_empty(x: PyTree) -> bool:
    return not any(np.size(leaf) for leaf in jax.tree.leaves(x))


class Operator(Regularizer):
    """A regulariser whose members are compiled, so that an eager call compiles no loop a second time.

    A subclass defines `_value(x)`, `_prox(x, step)` and `_subgradient(x)`. They receive `x` in its working
    dtypes: as one vector if `_as_vector` is set, and otherwise as a tree. By default it is convex and finite.
    """

    _takes_complex: ClassVar[bool] = False
    _as_vector: ClassVar[bool] = False
    _value: ClassVar[Callable[..., jax.Array]]
    _prox: ClassVar[Callable[..., PyTree]]
    _subgradient: ClassVar[Callable[..., PyTree]]

    def _check(self, x: PyTree) -> None:
        """Raises if `x` does not suit the operator. It runs before tracing, while fields have values."""
        if not self._takes_complex:
            check_real(self, x)

    def value(self, x: PyTree) -> jax.Array:
        self._check(x)
        return total([], x) if _is_empty(x) else _compiled_value(self, x)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        check_size("step", step)
        self._check(x)
        return x if _is_empty(x) else _compiled_map(self, "_prox", x, step)

    def subgradient(self, x: PyTree) -> PyTree:
        self._check(x)
        return x if _is_empty(x) else _compiled_map(self, "_subgradient", x)

    @property
    def weak_convexity(self) -> Scalar:
        return 0.0

    @property
    def _is_finite(self) -> bool:
        return True


@jax.jit
def _compiled_value(operator: Operator, x: PyTree) -> jax.Array:
    return total(operator._value(ravel(x)[0] if operator._as_vector else widen(x)), x)


@functools.partial(jax.jit, static_argnums=1)
def _compiled_map(operator: Operator, member: str, x: PyTree, *steps: Scalar) -> PyTree:
    inner, restore = ravel(x) if operator._as_vector else (widen(x), lambda tree: tree)
    return cast_like(restore(getattr(operator, member)(inner, *(number(step, x) for step in steps))), x)


class Set(Operator):
    """A set. A subclass defines `_project(x)`, from which membership follows."""

    _convex: ClassVar[bool] = True
    _roundings: ClassVar[int] = 32
    """How many rounding errors, relative to the norm of a point, a projection may make."""
    _project: ClassVar[Callable[..., PyTree]]

    def value(self, x: PyTree) -> jax.Array:
        self._check(x)
        return total([], x) if _is_empty(x) else _membership(self, jax.lax.stop_gradient(x))

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        return self._project(x)

    def _subgradient(self, x: PyTree) -> PyTree:
        return zeros_like(x)

    def _slack(self, x: PyTree) -> Any:
        """The distance from the set that rounding explains."""
        return (2 * epsilon(x) + self._roundings * epsilon(widen(x))) * length(x)

    @property
    def weak_convexity(self) -> Scalar:
        return 0.0 if self._convex else np.inf

    @property
    def _is_set(self) -> bool:
        return True

    @property
    def _is_finite(self) -> bool:
        return False


@jax.jit
def _membership(region: Set, x: PyTree) -> jax.Array:
    region = jax.lax.stop_gradient(region)
    distance = length(jax.tree.map(jnp.subtract, widen(x), region.prox(widen(x), 1.0)))
    return indicator((distance <= region._slack(x)) & (distance < jnp.inf), x)


def value_near(regularizer: Regularizer, x: PyTree, slack: Scalar) -> jax.Array:
    """The value at `x`, or at the nearest point of the domain if that is within `slack`."""
    if regularizer._is_finite:
        return regularizer.value(x)
    nearest = regularizer.prox(x, 0.0)
    close = length(jax.tree.map(jnp.subtract, x, nearest)) <= slack
    if regularizer._is_set:
        return jnp.where(close, 0, regularizer.value(x))
    return regularizer.value(jax.tree.map(lambda a, b: with_value(a, jnp.where(close, b, a)), x, nearest))
