"""Frozen dataclasses that are pytrees, so that their numbers can be traced, mapped and differentiated."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import chex
import jax

PyTree: TypeAlias = Any
"""Not `chex.ArrayTree`, which excludes Python numbers and registered classes, and has no `@` or `["w"]`."""
Scalar: TypeAlias = chex.Numeric
"""A Python or NumPy number, or a JAX array with no axes (possibly traced)."""

_Node = TypeVar("_Node", bound="Node")


@jax.tree_util.register_static
class Function:
    """A plain function as a pytree with no leaves. It compares by the identity of the function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def identity(self) -> tuple[Any, ...]:
        """The objects that define the function. Python makes a new bound method at every access."""
        function: Any = self.function
        return (function.__self__, function.__func__) if hasattr(function, "__func__") else (function,)

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.identity())))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and [*map(id, self.identity())] == [*map(id, other.identity())]


def _wrap(value: Any) -> Any:
    return Function(value) if callable(value) and jax.tree_util.all_leaves([value]) else value


def hide_functions(tree: PyTree) -> PyTree:
    """Moves the functions among a tree's leaves into its structure, so that it can cross `jit`."""
    return jax.tree.map(_wrap, tree)


def same_structure(one: PyTree, other: PyTree) -> bool:
    """Whether two trees have the same containers and static fields."""
    structure: Any = jax.tree.structure(one)
    return structure == jax.tree.structure(other)


def static(default: Any = dataclasses.MISSING, *, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declares a hashable field that is part of the structure: a new value recompiles.

    Pass `default` by name. Otherwise type checkers take the field for a required one.
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def _build(cls: type[_Node], fields: Iterable[tuple[str, Any]]) -> _Node:
    # JAX rebuilds nodes around tracers, axis numbers and sentinels, so the checks in __init__ must not run.
    node = object.__new__(cls)
    for name, value in fields:
        object.__setattr__(node, name, value.function if isinstance(value, Function) else value)
    return node


def replace(node: _Node, **changes: Any) -> _Node:
    """Returns a copy with some fields changed, without running the constructor's checks."""
    return _build(type(node), (vars(node) | changes).items())


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static))
class Node:
    """Every subclass is a frozen dataclass and a pytree.

    Fields are children, except those declared with `static` and those that hold a plain function.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in children]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            return [_wrap(getattr(node, n)) for n in children], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            values, structure = flatten(node)
            return list(zip(keys, values, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], values: Iterable[Any]) -> Node:
            return _build(cls, zip(fixed + children, (*structure, *values), strict=True))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
