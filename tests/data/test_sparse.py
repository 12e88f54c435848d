import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox.data._sparse import SparseRows
from tests.support import uneven_matrix

pytestmark = pytest.mark.usefixtures("x64", "quick_compilation")


@pytest.mark.parametrize(
    "matrix", [uneven_matrix(), scipy.sparse.eye(40, 300, 3).tocsr()], ids=["uneven", "even"]
)
@pytest.mark.parametrize("rows", [None, [7], [7, 0, 3, 3, 39, 1]])
@pytest.mark.parametrize("outputs", [(), (3,)])
def test_products_and_their_derivatives_match_dense_ones(matrix, rows, outputs):
    def compute(X):
        def loss(w):
            return jnp.sum(jnp.sin(X @ w))

        w = np.random.default_rng(0).standard_normal((300, *outputs))
        return X @ w, jax.grad(loss)(w), jax.grad(lambda w: jnp.sum(jax.grad(loss)(w) ** 2))(w)

    sparse, dense = SparseRows.from_scipy("X", matrix), matrix.toarray()
    if rows is not None:
        sparse, dense = sparse.take(jnp.array(rows, jnp.int32)), dense[rows]
        np.testing.assert_array_equal(
            jax.jit(SparseRows.dense_columns)(sparse, jnp.array([0, 10, 4])), dense[:, [0, 10, 4]]
        )
    for actual, expected in zip(jax.jit(compute)(sparse), jax.jit(compute)(dense), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-11)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_every_scipy_format_is_read(form):
    matrix = scipy.sparse.coo_array(
        ([1.0, 2.0, 4.0, 0.0], ([0, 0, 2, 1], [1, 1, 0, 2])), shape=(4, 3)
    ).asformat(form)
    np.testing.assert_array_equal(SparseRows.from_scipy("X", matrix) @ np.eye(3), matrix.toarray())


def test_unsorted_duplicates_add_up_and_the_input_is_untouched():
    matrix = scipy.sparse.csr_matrix(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3]))
    np.testing.assert_array_equal(SparseRows.from_scipy("X", matrix) @ np.eye(3), [[2, 0, 5]])
    assert matrix.indices.tolist() == [2, 0, 2]


def test_memory_follows_the_nonzeros_when_one_row_is_a_thousand_times_longer():
    lengths = np.array([10_000] + [10] * 4_999)
    columns = np.concatenate([np.arange(length) * 3 + row for row, length in enumerate(lengths)])
    X = scipy.sparse.csr_array((np.ones(len(columns)), columns, np.append(0, np.cumsum(lengths))))
    problem = jp.problems.linear_model(X, np.arange(5_000) % 2, regularizer=jp.prox.L1(0.1))

    def fit(problem, params):
        return jp.solve(problem, params, jp.rda(0.1, problem.regularizer), batch_size=500)

    use = jax.jit(fit).lower(problem, np.zeros(X.shape[1])).compile().memory_analysis()
    # Padding a single batch to the longest row would take 60 MB.
    assert use.argument_size_in_bytes + use.temp_size_in_bytes < 8 * 12 * X.nnz


def test_sharding_over_one_device_gives_a_matrix_for_a_linear_model():
    matrix, w = uneven_matrix(), np.linspace(-1, 1, 300)
    X, y = jp.data.shard_rows((matrix, np.ones(40)), jax.make_mesh((1,), ("rows",)))
    objective = jax.jit(jp.Problem.objective)(jp.problems.linear_model(X, y, "squared"), w)
    np.testing.assert_allclose(objective, np.mean((matrix @ w - 1) ** 2) / 2, 1e-5)
