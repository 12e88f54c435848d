"""The step at which `solve` measures its residual."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.support import regression, soft

pytestmark = pytest.mark.usefixtures("x64", "quick_compilation")


def test_a_weakly_convex_penalty_is_measured_at_half_its_longest_step():
    (X, y), x, phi, step = regression(), np.array([0.3, -0.1, 0.0, 0.5, -2.0]), jp.prox.MCP(0.9, 1.4), 0.7
    result = jp.solve(jp.problems.linear_model(X, y, "squared", phi), x, jp.prox_sgd(0.05, phi), epochs=0)
    v = x - step * X.T @ (X @ x - y) / 30
    moved = np.where(np.abs(v) > 0.9 * 1.4, v, soft(v, 0.9 * step) / (1 - step / 1.4))
    np.testing.assert_allclose(result.history["residual"], [np.linalg.norm(x - moved) / step], rtol=1e-12)


def test_the_terms_of_a_prox_loss_set_the_step_by_their_mean_modulus():
    a, b = np.array([[0.5], [1.2], [0.8]]), np.array([9.0, 16.0, 25.0])
    problem = jp.Problem(lambda x, _: 0.0, (a, b), prox_loss=lambda example: jp.prox.AbsQuadratic(*example))
    result = jp.solve(problem, jnp.array([0.6]), jp.incremental_prox(0.05, None, 3), epochs=0)
    # Near the start the objective is `-rho x² / 2` plus a constant. The loss is assumed to add 0.5 to `rho`.
    rho = 2 * np.mean(a**2)
    step = 0.5 / (rho + 0.5)
    exact = 0.6 * rho / (1 - step * rho)
    assert exact - 1e-9 <= result.history["residual"][0] <= 1.002 * exact
