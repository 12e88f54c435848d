"""The `Regularizer` contract, and the machinery for operators that act entry by entry."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._checks import check_nonnegative, is_traced
from jaxprox._numerics import as_inexact, cast_like, real_dtype, total, widen, working_dtype
from jaxprox._pytree import Node, PyTree, Scalar


class Regularizer(Node, abc.ABC):
    """A penalty or a constraint `phi` with a proximal operator.

    A subclass is a frozen dataclass and a pytree without any decorator: annotate its fields and write the
    four members. Numeric fields are leaves, so they can be traced, mapped and differentiated. A field made
    with `dataclasses.field(metadata={"static": True})`, or one that holds a function, is not a leaf.

    A regulariser is not callable, because `optax.inject_hyperparams` would take it for a schedule.
    """

    @abc.abstractmethod
    def value(self, x: PyTree) -> jax.Array:
        """Returns `phi(x)`. For a set: 0 inside, to rounding, and `inf` outside."""

    @abc.abstractmethod
    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """Returns a global minimiser of `step * phi(y) + 0.5 * ‖y - x‖²`, shaped and typed like `x`."""

    @abc.abstractmethod
    def subgradient(self, x: PyTree) -> PyTree:
        """Returns an element of the subdifferential, the least in norm where that is cheap; 0 for a set."""

    @property
    @abc.abstractmethod
    def weak_convexity(self) -> Scalar:
        """The least `rho` that makes `phi + rho/2 * ‖.‖²` convex: 0 if convex, `inf` if there is none."""

    # Traits for the library's own use. Each default is the cautious answer.

    @property
    def _is_set(self) -> bool:
        """Whether `phi` takes only the values 0 and `inf`."""
        return False

    @property
    def _is_finite(self) -> bool:
        """Whether `phi` is finite everywhere, so that a rounding error cannot leave its domain."""
        return False

    @property
    def _is_elementwise(self) -> bool:
        """Whether `phi` is a sum over entries. If so, `step` may be a tree like `x`: a step per entry."""
        return False


def check_regularizer(name: str, value: Any) -> None:
    if not isinstance(value, Regularizer):
        raise TypeError(
            f"`{name}` must be a `jaxprox.prox.Regularizer`, such as `jaxprox.prox.L1(0.1)`, or "
            f"`jaxprox.prox.Zero()` for none; got {value!r}."
        )


class Rule(Regularizer):
    """A regulariser made from another, whose traits it shares unless it says otherwise."""

    regularizer: Regularizer

    def __post_init__(self) -> None:
        check_regularizer("regularizer", self.regularizer)

    @property
    def weak_convexity(self) -> Scalar:
        return self.regularizer.weak_convexity

    @property
    def _is_set(self) -> bool:
        return self.regularizer._is_set

    @property
    def _is_finite(self) -> bool:
        return self.regularizer._is_finite

    @property
    def _is_elementwise(self) -> bool:
        return self.regularizer._is_elementwise


def check_convex(name: str, regularizer: Regularizer) -> None:
    modulus = regularizer.weak_convexity
    if not is_traced(modulus) and np.any(np.asarray(modulus) > 0):
        raise ValueError(
            f"`{name}` must be convex here, but this {type(regularizer).__name__} has a weak convexity of "
            f"{np.max(modulus):g}. Use a convex one."
        )


def check_real(owner: Regularizer, x: PyTree) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"{type(owner).__name__} has no meaning for complex `x`. Pass real arrays, such as the real and "
            "imaginary parts as two leaves."
        )


def is_array(value: PyTree) -> bool:
    """Whether a field is one leaf, or a list of numbers that stands for a vector."""
    if isinstance(value, list | tuple):
        return bool(value) and all(np.isscalar(entry) for entry in value)
    return jax.tree_util.all_leaves([value])


def paired(first: PyTree, second: PyTree) -> list[tuple[Any, Any]]:
    """The arrays of two fields that meet on some leaf. Either field may be a prefix of the other."""
    if is_array(first) and is_array(second):
        return [(first, second)]
    pairs: list[tuple[Any, Any]] = []
    if is_array(second):
        jax.tree.map(lambda one: pairs.append((one, second)), first, is_leaf=is_array)
    elif is_array(first):
        jax.tree.map(lambda other: pairs.append((first, other)), second, is_leaf=is_array)
    else:
        jax.tree.map(lambda *both: pairs.extend(paired(*both)), first, second, is_leaf=_below(first))
    return pairs


def _below(root: PyTree) -> Callable[[Any], bool]:
    return lambda node: node is not root


def per_leaf(name: str, value: PyTree, x: PyTree) -> list[Any]:
    """The part of a scalar, an array or a prefix of `x` that belongs to each leaf of `x`."""

    def assign(one: Any, part: PyTree) -> list[Any]:
        if jax.tree_util.all_leaves([one]):
            return [one] * len(jax.tree.leaves(part))
        if isinstance(one, list | tuple) and jax.tree_util.all_leaves([part]):
            return [jnp.asarray(one)]
        pairs: list[tuple[Any, Any]] = []
        jax.tree.map(lambda *both: pairs.append(both), one, part, is_leaf=_below(one))
        # A part without leaves, such as one that a mask has hidden, needs no value.
        return [leaf for child, sub in pairs if jax.tree.leaves(sub) for leaf in assign(child, sub)]

    try:
        values = assign(value, x) if jax.tree.leaves(x) else []
        if len(values) != len(jax.tree.leaves(x)):
            raise ValueError("A leaf has no value.")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a scalar, an array or a tree like the parameters, {jax.tree.structure(x)}; "
            f"got {jax.tree.structure(value)}."
        ) from error
    return values


def spread(name: str, value: PyTree, x: PyTree) -> list[jax.Array]:
    """Gives a scalar, an array or a tree like `x` one array for each leaf of `x`.

    Each array has its leaf's real working dtype (a complex value stays complex), and its leaf's shape unless
    it is a scalar.
    """
    arrays = []
    for one, leaf in zip(per_leaf(name, value, x), jax.tree.leaves(x), strict=True):
        if jnp.iscomplexobj(one) and not jnp.iscomplexobj(leaf):
            raise TypeError(
                f"`{name}` is complex, but the parameters are real. Make both real or both complex."
            )
        array = jnp.asarray(one).astype(working_dtype(leaf) if jnp.iscomplexobj(one) else real_dtype(leaf))
        try:
            arrays.append(jnp.broadcast_to(array, np.shape(leaf)) if array.ndim else array)
        except ValueError as error:
            raise ValueError(
                f"`{name}` has shape {array.shape}, which does not broadcast to the parameters' shape "
                f"{np.shape(leaf)}. Pass a scalar, or an array of that shape."
            ) from error
    return arrays


def map_leaves(function: Callable[..., Any], x: PyTree, **values: PyTree) -> PyTree:
    """Applies `function(leaf, **values)` to each leaf in its working dtype, with the values `spread`."""
    leaves, structure = jax.tree.flatten(widen(x))
    columns = {name: spread(name, value, x) for name, value in values.items()}
    return jax.tree.unflatten(
        structure,
        [function(leaf, **{n: column[i] for n, column in columns.items()}) for i, leaf in enumerate(leaves)],
    )


def indicator(inside: PyTree, x: PyTree) -> jax.Array:
    """The value of a set at `x`: 0 if every entry of the tree `inside` is true, else `inf`."""
    return total(jax.tree.map(lambda flags: jnp.where(jnp.all(flags), 0.0, jnp.inf), inside), x)


class Elementwise(Regularizer):
    """A sum of functions of one entry each.

    A subclass defines `_value(x, **fields)`, `_prox(x, step, **fields)` and `_subgradient(x, **fields)` for
    one array, entry by entry. They receive the non-static fields by name, cast and broadcast to suit it.
    """

    _takes_complex: ClassVar[bool] = False
    _value: ClassVar[Callable[..., jax.Array]]
    _prox: ClassVar[Callable[..., jax.Array]]
    _subgradient: ClassVar[Callable[..., jax.Array]]

    def _map(self, function: Callable[..., Any], x: PyTree, **extra: PyTree) -> PyTree:
        if not self._takes_complex:
            check_real(self, x)
        fields = [field.name for field in dataclasses.fields(self) if not field.metadata.get("static")]
        return map_leaves(function, x, **extra, **{name: getattr(self, name) for name in fields})

    def value(self, x: PyTree) -> jax.Array:
        return total(self._map(self._value, x), x)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        check_nonnegative("step", step)
        return cast_like(self._map(self._prox, x, step=step), x)

    def subgradient(self, x: PyTree) -> PyTree:
        return cast_like(self._map(self._subgradient, x), x)

    @property
    def weak_convexity(self) -> Scalar:
        return 0.0

    @property
    def _is_finite(self) -> bool:
        return True

    @property
    def _is_elementwise(self) -> bool:
        return True


def zeros_like(x: PyTree) -> PyTree:
    """The subgradient of a set."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(as_inexact(leaf)), x)
