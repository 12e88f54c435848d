"""A matrix read one column at a time, by loops that can be part of a kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._kernel import as_kernel, read, write
from jaxprox._pytree import Node
from jaxprox.data._sparse import SparseRows, gather

# A turn of a loop costs as much as several entries, and most columns of text have few.
_TILE = 8


class DenseColumns(Node):
    transposed: jax.Array

    def dot(self, column: jax.Array, vector: jax.Array) -> jax.Array:
        return jnp.dot(read(self.transposed, column), vector, precision="highest")

    def moments(self, column: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weighted sums of a column's entries and of their squares."""
        return self.dot(column, weights), self.dot(column, weights * read(self.transposed, column))

    def add(self, column: jax.Array, factor: jax.Array, weights: jax.Array, total: jax.Array) -> jax.Array:
        """`total + factor * weights * X[:, column]`."""
        return total + factor * weights * read(self.transposed, column)


class SparseColumns(Node):
    """The members of `DenseColumns`. Column `j` has the entries from `starts[j]` to before `starts[j + 1]`."""

    starts: jax.Array
    rows: jax.Array
    values: jax.Array

    @classmethod
    def of(cls, X: SparseRows) -> "SparseColumns":
        """A whole matrix, by a counting sort. XLA's own sort would take longer than a fit."""
        return cls(*jax.custom_batching.sequential_vmap(_sort_by_column)(lax.stop_gradient(X)))

    def dot(self, column: jax.Array, vector: jax.Array) -> jax.Array:
        def add(total: jax.Array, rows: jax.Array, values: jax.Array) -> jax.Array:
            return total + jnp.sum(values * gather(vector, rows))

        return self._fold(column, add, jnp.zeros((), vector.dtype))

    def moments(self, column: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        def add(sums: tuple[jax.Array, jax.Array], rows: jax.Array, values: jax.Array) -> tuple:
            terms = values * gather(weights, rows)
            return sums[0] + jnp.sum(terms), sums[1] + jnp.sum(terms * values)

        return self._fold(column, add, (jnp.zeros((), weights.dtype),) * 2)

    def add(self, column: jax.Array, factor: jax.Array, weights: jax.Array, total: jax.Array) -> jax.Array:
        def add(total: jax.Array, rows: jax.Array, values: jax.Array) -> jax.Array:
            terms = factor * values * gather(weights, rows)
            for entry in range(_TILE):  # a scatter cannot be part of a kernel
                total = write(total, rows[entry], read(total, rows[entry]) + terms[entry])
            return total

        return self._fold(column, add, total)

    def _fold(self, column: jax.Array, function: Callable[..., Any], initial: Any) -> Any:
        """Folds `function(carry, rows, values)` over a column's tiles. The last is filled with zeros."""
        stop = read(self.starts, column + 1)

        def tile(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            at, result = carry
            rows, values = (
                lax.dynamic_slice_in_dim(array, at, _TILE, allow_negative_indices=False)
                for array in (self.rows, self.values)
            )
            values = jnp.where(jnp.arange(_TILE, dtype=at.dtype) < stop - at, values, 0)
            return at + _TILE, function(result, rows, values)

        return lax.while_loop(lambda carry: carry[0] < stop, tile, (read(self.starts, column), initial))[1]


Columns = DenseColumns | SparseColumns


def _sort_by_column(X: SparseRows) -> tuple[jax.Array, jax.Array, jax.Array]:
    size, width = X.values.size, X.values.shape[1]
    # The zeros that fill the tiles go to a further column.
    keys, entries = jnp.where(X.values != 0, X.columns, X.features).ravel(), X.values.ravel()

    def count(entry: jax.Array, counts: jax.Array) -> jax.Array:
        return write(counts, read(keys, entry), read(counts, read(keys, entry)) + 1)

    def place(entry: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        at, free, rows, values = carry
        free = write(free, read(keys, entry), at + 1)
        rows = write(rows, at, read(X.owners, lax.div(entry, jnp.int32(width))).astype(rows.dtype))
        # The next place is read a turn ahead. A read before the write would make XLA copy the whole array.
        return read(free, read(keys, entry + 1)), free, rows, write(values, at, read(entries, entry))

    def sort(counts: jax.Array, rows: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        span = jnp.int32(0), jnp.int32(size)
        counts = lax.fori_loop(*span, count, counts)
        starts = lax.scan(lambda before, one: (before + one, before), jnp.int32(0), counts)[1]
        return starts, *lax.fori_loop(*span, place, (read(starts, read(keys, span[0])), starts, rows, values))[2:]

    room = size + _TILE
    return as_kernel(
        sort, jnp.zeros(X.features + 1, jnp.int32), jnp.zeros(room, jnp.uint32), jnp.zeros(room, X.dtype)
    )
