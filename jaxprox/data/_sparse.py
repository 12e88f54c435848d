"""A sparse matrix whose rows can be selected and multiplied at the cost of their nonzeros."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._pytree import Node, replace, static

_MAX_WIDTH = 128


class SparseRows(Node):
    """The rows `rows` (all, if `None`) of a matrix that is stored as tiles of equal width.

    Each row is cut into as many tiles as it needs, at least one, and its last tile is filled with zeros.
    The width is no more than about the mean row length, so memory stays in proportion to the nonzeros however
    uneven the rows are. XLA needs static shapes, so a product loops over fixed-size groups of tiles.

    Attributes:
        columns: The column of each entry, with a row for each tile. Filling repeats a column of its tile.
        values: The entries, likewise.
        starts: Row `i` owns the tiles from `starts[i]` to before `starts[i + 1]`.
        owners: The row of each tile.
    """

    columns: Any
    values: Any
    starts: Any
    owners: Any
    rows: jax.Array | None
    features: int = static()

    @classmethod
    def from_scipy(cls, name: str, matrix: Any, dtype: Any = None) -> "SparseRows":
        if matrix.ndim != 2 or matrix.dtype.kind == "c":
            raise ValueError(f"`{name}` must be a real sparse matrix with two axes, got {matrix!r}.")
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        dtype = jax.dtypes.canonicalize_dtype(dtype or (matrix.dtype if matrix.dtype.kind == "f" else float))
        with np.errstate(over="ignore"):
            entries = matrix.data[: matrix.nnz].astype(dtype, copy=False)
        if not np.isfinite(entries).all():
            at = np.argmin(np.isfinite(entries))
            index = [int(np.searchsorted(matrix.indptr, at, "right")) - 1, int(matrix.indices[at])]
            raise ValueError(
                f"`{name}` must be finite, but holds {entries[at]} at index {index}. Remove or replace the "
                "NaN and inf values."
            )
        lengths = np.diff(matrix.indptr)
        width = _width(lengths)
        counts = np.maximum(-(-lengths // width), 1)
        starts = np.concatenate([[0], np.cumsum(counts)])
        if max(_round_up(int(starts[-1])) * width, matrix.shape[1]) >= 2**31:
            raise ValueError(
                f"`{name}` is too large for 32-bit indices. Feed it in parts to `solve_batches`."
            )
        owners = np.full(_round_up(int(starts[-1])), max(len(lengths) - 1, 0), np.int32)
        owners[: starts[-1]] = np.repeat(np.arange(len(lengths)), counts)
        used = np.zeros(len(owners), np.int64)
        used[: starts[-1]] = width
        used[starts[1:] - 1] = lengths - (counts - 1) * width
        filled = np.arange(width) < used[:, None]
        columns, values = np.zeros(filled.shape, np.int32), np.zeros(filled.shape, dtype)
        columns[filled], values[filled] = matrix.indices[: matrix.nnz], entries
        np.copyto(columns, columns[:, :1].copy(), where=~filled)
        return jax.device_put(cls(columns, values, starts.astype(np.int32), owners, None, matrix.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.starts) - 1 if self.rows is None else len(self.rows)), self.features

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def astype(self, dtype: Any) -> "SparseRows":
        return replace(self, values=self.values.astype(dtype))

    def take(self, indices: jax.Array) -> "SparseRows":
        return replace(self, rows=indices if self.rows is None else self.rows[indices])

    def __matmul__(self, other: Any) -> jax.Array:
        """The product with a dense vector or matrix, differentiable in `other`."""
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != self.features:
            raise ValueError(
                f"Cannot multiply a sparse matrix of shape {self.shape} by an array of shape {other.shape}."
            )
        if self.rows is None:
            products = _tile_products(self.columns, self.values, other)
            return jax.ops.segment_sum(
                products, self.owners, self.shape[0], indices_are_sorted=True, mode="promise_in_bounds"
            )
        return _multiply(self, other)

    def transposed_times(self, other: jax.Array) -> jax.Array:
        """`X.T @ other`."""
        if self.rows is not None:
            return _multiply_transposed(self, other)
        zeros = jnp.zeros((self.features, *other.shape[1:]), other.dtype)
        return _add_tiles(zeros, self.columns, self.values, gather(other, self.owners))

    def fold_tiles(self, function: Any, initial: Any) -> Any:
        """Folds `function(carry, slots, columns, values)` over groups of the selected rows' tiles.

        `slots` gives each tile's position in `rows`. Tiles that only fill up the last group are all zeros.
        """
        assert self.rows is not None
        first = gather(self.starts, self.rows)
        counts = gather(self.starts, self.rows + 1) - first
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        # About a quarter of a typical batch: few rounds, and little filling in the last one.
        group = int(
            np.clip(
                len(self.rows) * len(self.values) / (len(self.starts) - 1) / 4,
                4,
                2**15 // self.values.shape[1],
            )
        )

        def body(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            done, result = carry
            positions = done + jnp.arange(group, dtype=jnp.int32)
            valid = positions < ends[-1]
            positions = jnp.minimum(positions, ends[-1] - 1)
            method = "compare_all" if len(ends) <= 32 else "scan_unrolled"
            slots = jnp.searchsorted(ends, positions, side="right", method=method)
            tiles = positions + gather(first + counts - ends, slots)
            values = jnp.where(valid[:, None], gather(self.values, tiles), 0)
            return done + group, function(result, slots, gather(self.columns, tiles), values)

        return jax.lax.while_loop(lambda carry: carry[0] < ends[-1], body, (jnp.int32(0), initial))[1]


def gather(array: jax.Array, indices: jax.Array) -> jax.Array:
    """`array[indices]` for indices that are known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _width(lengths: np.ndarray) -> int:
    """Near half the mean row length: wide tiles have less overhead, and narrow ones less filling."""
    mean = lengths.mean() if len(lengths) else 1.0
    if len(lengths) and 0 < lengths.max() <= min(1.25 * mean, _MAX_WIDTH):
        return int(lengths.max())
    return int(min(2 ** np.floor(np.log2(max(mean / 2, 1))), _MAX_WIDTH))


def _round_up(tiles: int) -> int:
    """Rounds up by at most a sixteenth, so that matrices with about as many nonzeros share a compilation."""
    unit = 2 ** max(tiles.bit_length() - 5, 0)
    return -(-tiles // unit) * unit


def _tile_products(columns: jax.Array, values: jax.Array, other: jax.Array) -> jax.Array:
    values = values.astype(other.dtype).reshape(values.shape + (1,) * (other.ndim - 1))
    return jnp.sum(values * gather(other, columns), axis=1)


def _add_tiles(total: jax.Array, columns: jax.Array, values: jax.Array, factors: jax.Array) -> jax.Array:
    terms = values.astype(total.dtype).reshape(values.shape + (1,) * (total.ndim - 1)) * factors[:, None]
    return total.at[columns].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


# A loop of unknown length has no reverse-mode derivative, but each product's is the other product.


@jax.custom_vjp
def _multiply(matrix: SparseRows, other: jax.Array) -> jax.Array:
    def add(total: jax.Array, slots: jax.Array, columns: jax.Array, values: jax.Array) -> jax.Array:
        products = _tile_products(columns, values, other)
        return total.at[slots].add(products, mode="promise_in_bounds", wrap_negative_indices=False)

    return matrix.fold_tiles(add, jnp.zeros((matrix.shape[0], *other.shape[1:]), other.dtype))


@jax.custom_vjp
def _multiply_transposed(matrix: SparseRows, other: jax.Array) -> jax.Array:
    def add(total: jax.Array, slots: jax.Array, columns: jax.Array, values: jax.Array) -> jax.Array:
        return _add_tiles(total, columns, values, gather(other, slots))

    return matrix.fold_tiles(add, jnp.zeros((matrix.features, *other.shape[1:]), other.dtype))


def _pair(product: Any, transpose: Any) -> None:
    def forward(matrix: Any, other: Any) -> tuple[jax.Array, SparseRows]:
        if matrix.values.perturbed:
            raise TypeError(
                "A batch of sparse rows has no derivative with respect to its entries. Use dense data."
            )
        matrix, other = jax.custom_derivatives.custom_vjp_primal_tree_values((matrix, other))
        return product(matrix, other), matrix

    def backward(matrix: SparseRows, cotangent: Any) -> tuple[None, jax.Array | None]:
        zero = isinstance(cotangent, jax.custom_derivatives.SymbolicZero)
        return None, None if zero else transpose(matrix, cotangent)

    product.defvjp(forward, backward, symbolic_zeros=True)


_pair(_multiply, _multiply_transposed)
_pair(_multiply_transposed, _multiply)
