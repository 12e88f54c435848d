"""What `groups` is, and what it is mistaken for."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import prox as p

GROUPED = pytest.mark.parametrize("make", [p.GroupL2, p.GroupMCP, functools.partial(p.SparseGroup, 0.0)])
X = np.float32([3, 4, 0, 2])


@GROUPED
def test_one_number_warns_and_still_makes_one_group(make):
    with pytest.warns(UserWarning, match="label for each entry") as caught:
        phi = make(1.0, groups=2)
    assert caught[0].filename == __file__
    assert_allclose(phi.value(X), make(1.0).value(X), rtol=1e-6)


@GROUPED
@pytest.mark.parametrize(
    "groups",
    [
        [np.array([0, 1]), np.array([2, 3])],
        (np.array([0, 1, 2]), np.array([3])),
        [np.arange(4)],
        [[0, 1], [2, 3]],
        [[0, 1, 2], [3]],
        [{0, 1}, {2, 3}],
    ],
    ids=range(6),
)
def test_lists_of_indices_are_refused(make, groups):
    for x in (X, {"w": X}):
        with pytest.raises((ValueError, TypeError), match="label for each entry"):
            jax.eval_shape(lambda x: make(1.0, groups=groups).prox(x, 1.0), x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("groups", "x"),
    [
        ([np.array([0, 0]), np.array([0, 1])], [X[:2], X[2:]]),
        ([[0, 0, 1], [0]], [X[:3], X[3:]]),
        ([[0, 0], [1, 2]], X.reshape(2, 2)),
        ({"a": 0, "b": [0, 1]}, {"a": X[:2], "b": X[2:]}),
    ],
    ids=range(4),
)
def test_lists_and_trees_of_labels_work(groups, x):
    assert p.GroupL2(1.0, groups=groups).value(x) == 7
