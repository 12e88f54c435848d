"""Argument checks are not assertions: a program that switches chex's off is still told of its mistakes."""

import chex
import numpy as np
import pytest

import jaxprox as jp


@pytest.fixture
def without_assertions():
    chex.disable_asserts()
    yield
    chex.enable_asserts()


@pytest.mark.usefixtures("without_assertions")
@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: jp.prox.L1(-1.0), ValueError, "`strength` must be finite and at least 0"),
        (lambda: jp.prox.LowRank(0.5), TypeError, "`rank` must be an integer"),
        (lambda: jp.prox.Simplex(np.ones(2)), ValueError, "must be one number"),
        (lambda: jp.measures.rank(np.ones(2)), ValueError, "`matrix`"),
        (lambda: jp.problems.linear_model(np.ones((3, 2)), np.ones(2), "squared"), ValueError, "rows"),
        (lambda: jp.prox_sgd(0.1, jp.prox.L1(0.1)).init(np.arange(2)), TypeError, "floating-point"),
    ],
)
def test_mistakes_are_refused_without_chexs_assertions(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
