"""Which leaves of a network are its weights, and what their axes mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._checks import check_count, dtype_of
from jaxprox._pytree import Node, PyTree, static
from jaxprox.prox._trees import as_mask, flags_of

# Flax's attention has these as (in, heads, width). Only the name tells that from a convolution.
_INTO_HEADS = [[name, "kernel"] for name in ("query", "key", "value")]


class Weight(NamedTuple):
    """A chosen leaf: its place among the leaves, its path, and its shape. Axes count from 0."""

    place: int
    name: str
    shape: tuple[int, ...]
    stacked: bool
    output_axis: int

    @property
    def input_axis(self) -> int:
        """The neighbour of the output axis, in (..., in, out) and in (out, in, ...) alike."""
        if len(self.shape) - self.stacked == 3 and self.name.split("/")[-2:] in _INTO_HEADS:
            return int(self.stacked)
        last = self.output_axis == len(self.shape) - 1
        return max(self.output_axis - 1, self.stacked) if last else self.output_axis + 1

    @property
    def fan_in(self) -> tuple[int, ...]:
        """The axes of one neuron's weights. A vector counts as one neuron."""
        axes = tuple(range(self.stacked, len(self.shape)))
        return tuple(axis for axis in axes if axis != self.output_axis) or axes


class Layout(Node):
    mask: Callable[[PyTree], PyTree] | None
    stacked: Callable[[PyTree], PyTree]
    output_axis: int | None = static()

    @classmethod
    def of(cls, mask: Any, stacked: Any, output_axis: int | None) -> "Layout":
        if output_axis is not None:
            check_count("output_axis", output_axis, -64)
        return cls(None if mask is None else as_mask("mask", mask), as_mask("stacked", stacked), output_axis)

    def weights(self, params: PyTree) -> list[Weight]:
        leaves = jax.tree.leaves_with_path(params)
        if not leaves:
            return []
        stacks = flags_of("stacked", self.stacked, params)
        chosen = None if self.mask is None else flags_of("mask", self.mask, params)
        found = []
        for place, ((path, leaf), stacked) in enumerate(zip(leaves, stacks, strict=True)):
            name, rank = name_of(path), np.ndim(leaf) - stacked
            if not (rank >= 2 if chosen is None else chosen[place]) or not np.size(leaf):
                continue
            if jnp.issubdtype(dtype_of(leaf), jnp.complexfloating):
                raise TypeError(f"`params` has the complex leaf {name}. Leave it out with `mask`.")
            axis = _usual_axis(path) if self.output_axis is None else self.output_axis
            if not -rank <= axis < rank:
                raise ValueError(
                    f"`output_axis` is {axis}, but a layer of {name} has {max(rank, 0)} axes. Choose another "
                    "axis, or leave that leaf out with `mask`."
                )
            found.append(Weight(place, name, np.shape(leaf), stacked, stacked + axis % rank))
        return found


def name_of(path: tuple[Any, ...]) -> str:
    """A leaf's path, without the box that Flax NNX keeps each array in."""
    boxed = len(path) > 1 and path[-1] == jax.tree_util.GetAttrKey("value")
    return jax.tree_util.keystr(path[:-1] if boxed else path, simple=True, separator="/") or "params"


def _usual_axis(path: tuple[Any, ...]) -> int:
    """Equinox's layers have the attribute `weight`, with the outputs first. Flax has them last."""
    return 0 if path and path[-1] == jax.tree_util.GetAttrKey("weight") else -1
