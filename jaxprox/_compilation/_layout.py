"""Takes a tree apart into its arrays, its users' functions, and a hashable description of the rest."""

import enum
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxprox._pytree import Function, PyTree, is_own


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)


def is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, numbers.Number)


class _Slot(enum.Enum):
    ARRAY = enum.auto()
    FUNCTION = enum.auto()
    HIDDEN_FUNCTION = enum.auto()
    UNHASHABLE = enum.auto()


class Layout(NamedTuple):
    """A tree without its arrays and functions. A slot is a kind and a position, or a type and a value."""

    structure: Any
    slots: tuple[tuple[Any, Any], ...]

    def fill(self, arrays: Sequence[Any], functions: Sequence[Callable[..., Any]]) -> PyTree:
        def leaf(kind: Any, value: Any) -> Any:
            if kind is _Slot.ARRAY:
                return arrays[value]
            if kind is _Slot.HIDDEN_FUNCTION:
                return Function(functions[value])
            if kind is _Slot.UNHASHABLE:
                return value.function
            return functions[value] if kind is _Slot.FUNCTION else value

        return self.structure.unflatten([leaf(*slot) for slot in self.slots])


def take_apart(
    tree: PyTree, is_traceable: Callable[[Any], bool]
) -> tuple[Layout, list[Any], list[Callable[..., Any]]]:
    """The layout, the leaves that are to be traced, and the distinct functions that are not the library's."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: type(node) is Function)
    slots: list[tuple[Any, Any]] = []
    arrays: list[Any] = []
    functions: dict[Function, int] = {}
    for leaf in leaves:
        hidden = type(leaf) is Function
        if not hidden and is_traceable(leaf):
            slots.append((_Slot.ARRAY, len(arrays)))
            arrays.append(leaf)
        elif callable(leaf) and not is_own(leaf.function if hidden else leaf):
            position = functions.setdefault(leaf if hidden else Function(leaf), len(functions))
            slots.append((_Slot.HIDDEN_FUNCTION if hidden else _Slot.FUNCTION, position))
        elif type(leaf).__hash__ is None:
            slots.append((_Slot.UNHASHABLE, Function(leaf)))
        else:
            slots.append((type(leaf), leaf))
    return Layout(structure, tuple(slots)), arrays, [one.function for one in functions]
