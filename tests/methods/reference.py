"""A least-squares example for NumPy loops, and CVXPY at full accuracy."""

import jax
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.support import regression

X, Y = regression(rows=4)
START = np.array([0.7, -0.01, 0.0, 0.2, -0.4])
in_float64 = pytest.mark.usefixtures("x64")


def gradient(x, k):
    return (X[k % 4] @ x - Y[k % 4]) * X[k % 4]


def record(optimizer, gradient, steps, extra=lambda k: {}):
    """The parameters, the reported point and the state after each step of a user's own loop."""

    @jax.jit
    def step(params, state, grads, extra):
        updates, state = optimizer.update(grads, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return params, jp.eval_params(state, params), state

    rows = [(START, START, optimizer.init(START))]
    for k in range(steps):
        params, _, state = rows[-1]
        rows.append(jax.device_get(step(params, state, gradient(params, k), extra(k))))
    return jax.tree.map(lambda *column: np.array(column), *rows[1:])


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


def minimize(objective, size, within=lambda cp, y: []):
    """The minimiser and the minimum of `objective(cp, y)`."""
    cp = pytest.importorskip("cvxpy")
    y = cp.Variable(size)
    problem = cp.Problem(cp.Minimize(objective(cp, y)), within(cp, y))
    # An interior-point solver's answer is off by the root of its gap, which is not close enough.
    problem.solve(solver="SCS", eps=1e-11)
    return y.value, problem.value
