import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxprox.data._sampling import permute
from tests.support import slow

pytestmark = pytest.mark.usefixtures("quick_compilation")


def draw(size, count, positions=None):
    positions = jnp.arange(size) if positions is None else jnp.array(positions)
    keys = jax.random.split(jax.random.key(size), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: permute(key, positions, size)))(keys))


def assert_uniform(cells, count):
    assert stats.chisquare(np.bincount(cells.ravel(), minlength=count)).pvalue > 1e-4


@pytest.mark.parametrize("size", [1, 2, 7, 64, 1000, 65_537])
def test_the_shuffle_is_a_permutation(size):
    np.testing.assert_array_equal(np.sort(draw(size, 3)), np.tile(np.arange(size), (3, 1)))


@pytest.mark.parametrize("size", [slow(2), 3, slow(4), slow(6)])
def test_all_permutations_of_a_few_examples_are_equally_likely(size):
    number = {order: i for i, order in enumerate(itertools.permutations(range(size)))}
    assert_uniform(
        np.array([number[tuple(order)] for order in draw(size, 100_000).tolist()]), math.factorial(size)
    )


@pytest.mark.parametrize("size", [100, slow(1_000_000), slow(2**31 - 8)])
def test_entries_are_uniform_and_pairwise_independent(size):
    entries = draw(size, 100_000, [0, 1, size // 2, size - 1]).astype(np.int64)
    assert entries.min() >= 0 and entries.max() < size
    for first, second in itertools.combinations(entries.T, 2):
        # Given one entry, the other is uniform on the remaining size - 1 places.
        gap = (second - first - 1) % size
        assert_uniform(first * 4 // size * 3 + gap * 3 // (size - 1), 12)
        assert_uniform(first % 4 * 3 + gap % 3, 12)


def test_one_long_shuffle_has_the_statistics_of_a_random_one():
    size = 1_000_000
    order = draw(size, 1)[0].astype(np.int64)
    assert_uniform(order[::2] * 30 // size * 30 + order[1::2] * 30 // size, 900)
    assert abs(np.sum(np.diff(order) > 0) - (size - 1) / 2) < 4 * np.sqrt((size + 1) / 12)
    # Neighbours that took the same swaps would stay neighbours. By chance, about 2 do.
    assert np.sum(np.abs(np.diff(order)) == 1) < 12
