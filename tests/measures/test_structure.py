"""Rank, sparsity and the epoch of identification."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import measures

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_rank_sees_through_rounding(dtype):
    random = np.random.default_rng(0)
    matrix = jnp.asarray(random.standard_normal((300, 7)) @ random.standard_normal((7, 40)), dtype)
    assert measures.rank(matrix) == 7
    assert measures.rank(0 * matrix) == 0 and measures.rank(matrix.at[0, 0].set(np.nan)) == -1
    assert measures.rank(matrix, tolerance=1e9) == 0
    with pytest.raises(ValueError, match="`matrix` must be one array with two axes"):
        measures.rank(matrix[0])


def test_sparsity_and_the_epoch_of_identification():
    assert measures.sparsity(
        {"a": jnp.array([0, 1e-30, np.nan]), "b": jnp.zeros((1, 2), jnp.bfloat16)}
    ) == pytest.approx(0.6)
    history = {"a": np.array([[1, 0], [1, 0], [2, 0], [3, 0.0]]), "b": np.array([0, 1, 0, 0])}
    assert measures.identification_epoch(history) == 2
    assert measures.identification_epoch(history["a"]) == 0
    assert measures.identification_epoch(np.array([0, 0, 1])) == 2
    with pytest.raises(ValueError, match="common leading axis"):
        measures.identification_epoch({"a": np.ones(3), "b": np.ones(4)})


def test_rank_counts_the_singular_values_above_a_given_tolerance():
    left, right = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 6, 4)))[0]
    matrix = jnp.asarray(left * [7.0, 3.0, 0.4, 0.05] @ right.T)
    assert [measures.rank(matrix, tolerance=t) for t in (0.01, 0.3, 0.5, 4.0, 8.0)] == [4, 3, 2, 1, 0]
