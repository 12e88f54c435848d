"""A sparse matrix read by columns, against SciPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxprox.data._columns import IndexedRows, combine
from jaxprox.data._sparse import SparseRows

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("density", [0.01, 0.4])
def test_products_by_column_with_full_empty_and_stored_zero_entries(density):
    random = np.random.default_rng(0)
    X = np.float32(random.standard_normal((37, 90)) * (random.random((37, 90)) < density))
    X[:, [0, -1]], X[:, 5], X[3] = 2, 0, 0
    X = scipy.sparse.csr_array(X)
    X.data[::7] = 0
    vector, coef = np.float32(random.standard_normal(37)), np.float32(random.integers(-1, 2, 90))

    @jax.jit
    def products(rows, vector, coef):
        indexed = IndexedRows.of(rows)
        moments = jax.lax.map(lambda j: indexed.by_column.moments(j, vector), np.arange(90, dtype=np.int32))
        return indexed.transposed_times(vector), *moments, combine(indexed.by_column, coef, 37)

    expected = vector @ X, vector @ X, vector @ X**2, X @ coef
    for found, wanted in zip(products(SparseRows.from_scipy("X", X), vector, coef), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize("size", [37, 90])
def test_a_constant_vector_is_not_filled_anew_for_each_column(size):
    rows = SparseRows.from_scipy("X", scipy.sparse.eye(37, 90, dtype=np.float32))

    @jax.jit
    def product(rows):
        indexed, ones = IndexedRows.of(rows), jnp.ones(size)
        return indexed.transposed_times(ones) if size == 37 else combine(indexed.by_column, ones, 37)

    text = product.lower(rows).compile().as_text()
    computations = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    bodies = [computations[name] for name in re.findall(r"body=(%[\w.-]+)", text)]
    assert bodies and not [
        body for body in bodies if re.search(rf"f32\[{size}\]\S* (fusion|broadcast)\(", body)
    ]
