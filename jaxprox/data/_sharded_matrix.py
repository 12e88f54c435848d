"""A matrix whose rows lie on several devices, with products that neither move nor copy it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxprox._pytree import Node, PyTree, replace, static
from jaxprox.data._shards import Shards
from jaxprox.data._sparse import SparseRows, add_at, add_tiles, check_product, gather, tile_products

# A device reads its rows in this many blocks, so that whatever it computes from them is small.
_BLOCKS = 32
_SAMPLE_BLOCK = 256


class ShardedMatrix(Node):
    """The rows `rows` (all, if `None`) of a matrix that is split over `axes`. It acts as `SparseRows` do.

    Attributes:
        stored: The devices' `SparseRows`, with each of their arrays joined. Within the default solver it may
            be a dense array, of which no rows are selected.
        height: The number of stored rows.
        own: Whether `rows` is split over the devices too, so that each selects from its own.
        changes: What `changed` has asked for. It is applied as a block is read.
    """

    stored: Any
    axes: tuple[str, ...] = static()
    height: int = static()
    dtype: Any = static()
    rows: jax.Array | None = None
    own: bool = static(False)
    changes: tuple[Partial, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return (self.height if self.rows is None else len(self.rows)), self.stored.shape[1]

    @property
    def shards(self) -> Shards:
        return Shards(jax.typeof(jax.tree.leaves(self.stored)[0]).sharding.mesh, self.axes)

    def astype(self, dtype: Any) -> "ShardedMatrix":
        return replace(self, dtype=jnp.dtype(dtype))

    def take(self, indices: jax.Array, own: bool = False) -> "ShardedMatrix":
        assert not self.changes
        if self.rows is None:
            return replace(self, rows=indices, own=own)
        return replace(self, rows=self.rows[indices], own=False)

    def changed(self, function: Callable[..., jax.Array], *per_column: jax.Array) -> "ShardedMatrix":
        return replace(self, changes=(*self.changes, Partial(function, *per_column)))

    def squared(self) -> "ShardedMatrix":
        return self.changed(jnp.square)

    def __matmul__(self, other: Any) -> jax.Array:
        shards, other = self.shards, check_product(self, other)
        if self.rows is None:
            return shards.map(self._times, self.stored, self.changes, other)
        if self.own:
            return shards.map(lambda part, v: self._select(*part) @ v, (self.stored, self.rows), other)

        def some(piece: SparseRows, rows: jax.Array, other: jax.Array) -> jax.Array:
            return self._where_held(rows, self._select(piece, rows) @ other)

        return shards.sum(some, self.stored, self.rows, other)

    def transposed_times(self, other: jax.Array) -> jax.Array:
        if self.rows is None:
            return self.shards.sum(self._transposed_times, (self.stored, other), self.changes)
        zeros = jnp.zeros((self.shape[1], *other.shape[1:]), other.dtype)
        return jax.vjp(self.__matmul__, zeros)[1](other)[0]

    def sum_over_sample(
        self, function: Callable[..., PyTree], rows: jax.Array, weights: jax.Array, chosen: jax.Array
    ) -> PyTree:
        """The sum of `function(X[some rows][:, chosen], their weights)`. Each device has `rows` of its own."""

        def add_up(part: tuple[Any, ...], changes: tuple[Partial, ...], chosen: jax.Array) -> PyTree:
            piece, *sample = part
            size = min(len(sample[0]), _SAMPLE_BLOCK)
            blocks = [jnp.pad(one, (0, -len(one) % size)).reshape(-1, size) for one in sample]

            def term(rows: jax.Array, weights: jax.Array) -> PyTree:
                if isinstance(piece, SparseRows):
                    block = piece.take(rows).dense_columns(chosen)
                else:
                    block = gather(piece, rows if len(chosen) == piece.shape[1] else (rows[:, None], chosen[None]))
                return function(self._read(block, changes, lambda vector: vector[chosen][None]), weights)

            def add(total: PyTree, block: list[jax.Array]) -> tuple[PyTree, None]:
                return jax.tree.map(jnp.add, total, term(*block)), None

            shapes = jax.eval_shape(term, blocks[0][0], blocks[1][0])
            return jax.lax.scan(add, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes), blocks)[0]

        return self.shards.sum(add_up, (self.stored, rows, weights), self.changes, chosen)

    # The rest runs on each device, whose part of `stored` is the `piece`.

    def _select(self, piece: SparseRows, rows: jax.Array) -> SparseRows:
        return piece.take(rows % piece.shape[0])

    def _where_held(self, rows: jax.Array, values: jax.Array) -> jax.Array:
        held = rows // (self.height // self.shards.number) == self.shards.index().astype(rows.dtype)
        return jnp.where(held.reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    def _times(self, piece: Any, changes: tuple[Partial, ...], other: jax.Array) -> jax.Array:
        def add(total: jax.Array, values: jax.Array, columns: Any, place: jax.Array) -> jax.Array:
            if columns is not None:
                return add_at(total, place, tile_products(columns, values, other))
            return jax.lax.dynamic_update_slice_in_dim(total, values @ other, place, 0)

        return self._fold(piece, changes, add, jnp.zeros((piece.shape[0], *other.shape[1:]), other.dtype))

    def _transposed_times(self, part: tuple[Any, jax.Array], changes: tuple[Partial, ...]) -> jax.Array:
        piece, other = part

        def add(total: jax.Array, values: jax.Array, columns: Any, place: jax.Array) -> jax.Array:
            if columns is not None:
                return add_tiles(total, columns, values, gather(other, place))
            return total + (jax.lax.dynamic_slice_in_dim(other, place, len(values)).T @ values).T

        return self._fold(piece, changes, add, jnp.zeros((piece.shape[1], *other.shape[1:]), other.dtype))

    def _fold(
        self, piece: Any, changes: tuple[Partial, ...], function: Callable[..., jax.Array], total: jax.Array
    ) -> jax.Array:
        """Folds `function(total, values, columns, rows)` over blocks of tiles, or of dense rows.

        A dense block has no `columns`, and `rows` is its first.
        """
        sparse = isinstance(piece, SparseRows)
        length = len(piece.values if sparse else piece)

        def visit(total: jax.Array, start: jax.Array, size: int) -> jax.Array:
            block = jax.tree.map(
                lambda array: jax.lax.dynamic_slice_in_dim(array, start, size),
                (piece.values, piece.columns, piece.owners) if sparse else piece,
            )
            values, columns, rows = block if sparse else (block, None, start)
            values = self._read(values, changes, lambda v: gather(v, columns) if sparse else v[None])
            return function(total, values, columns, rows)

        # Without the checkpoint, a derivative would keep every block.
        visit, size = jax.checkpoint(visit, prevent_cse=False, static_argnums=(2,)), -(-length // _BLOCKS)
        starts = jnp.arange(length // size, dtype=jnp.int32) * size
        total = jax.lax.scan(lambda total, start: (visit(total, start, size), None), total, starts)[0]
        return visit(total, starts[-1] + size, length % size) if length % size else total

    def _read(self, values: jax.Array, changes: tuple[Partial, ...], spread: Callable[..., Any]) -> jax.Array:
        values = values.astype(self.dtype)
        for change in changes:
            values = change.func(values, *map(spread, change.args))
        return values
