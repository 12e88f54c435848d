"""The normal map of a nonconvex set whose projection has a dear part, which is redone only now and then."""

from typing import Any

import jax
import optax

from jaxprox._pytree import PyTree
from jaxprox.methods._base import own_copy
from jaxprox.methods._normal_map import NormalMap
from jaxprox.networks._layout import Layout


class Compression(NormalMap):
    """Its `regularizer` is `Zero`: the set moves, and `solve` would take a point outside it for divergence.

    A subclass's state has `count`, `z`, `inner_state`, and a tree with an array for each chosen leaf.
    """

    layout: Layout

    def places(self, z: PyTree) -> list[int]:
        """Which of the leaves are compressed."""
        return [weight.place for weight in self.layout.weights(z)]

    def start(self, params: PyTree) -> Any:
        if jax.tree.leaves(params) and not self.places(params):
            raise ValueError(
                "No leaf of `params` would be compressed. By default those with two or more axes are: choose "
                "others with `mask`."
            )
        return super().start(params)

    def preimage(self, x: PyTree) -> PyTree:
        return own_copy(x)

    def acts_on(self, z: PyTree) -> list[jax.Array]:
        leaves = jax.tree.leaves(z)
        return [leaves[place] for place in self.places(z)]

    def was_loaded(self, state: Any, params: PyTree, blank: optax.OptState) -> jax.Array:
        return state.count == 0


def per_weight(z: PyTree, arrays: dict[int, Any]) -> PyTree:
    """A tree like `z` with the arrays in their places, and `None` in the others."""
    leaves, structure = jax.tree.flatten(z)
    return structure.unflatten(map(arrays.get, range(len(leaves))))
