"""The Moreau measure, alone and as the residual of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import measures
from jaxprox import prox as p
from tests.methods.reference import in_float64, minimize
from tests.support import regression

pytestmark = pytest.mark.usefixtures("quick_compilation")

A, B = regression(40, 6)
RING = jp.Problem(lambda x, _: jnp.abs(x**2 - 1), smooth=False)
REGULARIZERS = {
    "l1": (p.L1(0.1), lambda cp, w: 0.1 * cp.norm1(w), lambda cp, w: []),
    "box": (p.Box(-0.3, 0.3), lambda cp, w: 0, lambda cp, w: [cp.abs(w) <= 0.3]),
}


def proximal_point(name, x, step):
    _, penalty, within = REGULARIZERS[name]

    def objective(cp, w):
        return cp.norm1(A @ w - B) / 40 + penalty(cp, w) + cp.sum_squares(w - x) / (2 * step)

    return minimize(objective, 6, within)[0]


@in_float64
@pytest.mark.parametrize("name", REGULARIZERS)
def test_it_bounds_the_true_value_at_any_budget_and_converges_to_it(name):
    problem = jp.problems.linear_model(A, B, "absolute", REGULARIZERS[name][0])
    random, best = np.random.default_rng(0), proximal_point(name, np.zeros(6), np.inf)
    for distance in (1.0, 1e-2, 1e-4):
        x = best + distance * random.standard_normal(6)
        truth = np.linalg.norm(proximal_point(name, x, 0.5) - x) / 0.5
        bounds = [measures.moreau_residual(problem, x, 0.5, max_iterations=n) for n in (1, 2, 5, 16, 200)]
        assert (np.diff(bounds) <= 0).all() and truth - 1e-8 <= bounds[-1] <= 1.002 * truth + 1e-6


@pytest.mark.parametrize("x", [0.0, 0.4, 0.999, 1.0, 1.2, -3.0])
def test_a_weakly_convex_loss_and_its_certificate(x):
    grid = np.linspace(-3, 3, 600_001)
    nearest = grid[np.argmin(abs(grid**2 - 1) + (grid - x) ** 2 / 0.5)]
    found = measures.near_stationarity(RING, x, 0.25, weak_convexity=2.0)
    assert abs(nearest - x) - 1e-5 <= found.distance <= 1.002 * abs(nearest - x) + 1e-3
    assert found.residual == pytest.approx(4 * found.distance)


def test_a_tree_of_complex_and_half_precision_leaves_with_a_nonconvex_regulariser():
    problem = jp.Problem(
        lambda x, _: jnp.abs(x["z"] - 1j), None, p.Separable({"z": None, "w": p.MCP(1.0, 2.0)})
    )
    x = {"z": jnp.complex64(3 + 5j), "w": jnp.bfloat16(1.0)}
    # The first entry moves by the step. The second goes to (1 - step) / (1 - step / 2).
    expected = np.hypot(0.5, 1 / 3) / 0.5
    rounding = 4 * np.sqrt(np.finfo(np.float32).eps * problem.objective(x) / 0.5)
    assert expected <= measures.moreau_residual(problem, x, 0.5, weak_convexity=0.0) <= expected + rounding


@in_float64
def test_tol_stops_a_nonsmooth_run_only_where_the_true_measure_is_within_it():
    phi = REGULARIZERS["l1"][0]
    problem = jp.problems.linear_model(A, B, "absolute", phi)
    optimizer = jp.prox_sgd(jp.schedules.geometric_total(0.2, 10.0), phi)
    for tol in (1e-1, 1e-4):
        result = jp.solve(problem, jnp.zeros(6), optimizer, epochs=1000, tol=tol)
        x = np.asarray(result.params)
        assert result.status == jp.Status.CONVERGED
        assert (
            tol / 10
            < np.linalg.norm(proximal_point("l1", x, 1.0) - x)
            <= result.history["residual"][-1]
            <= tol
        )
    slope = A.T @ np.sign(A @ x - B) / 40
    assert np.linalg.norm(x - phi.prox(x - slope, 1.0)) > 100 * tol


def test_pgsg_supplies_the_weak_convexity_for_tol():
    result = jp.solve(jp.Problem(RING.loss), 0.3, jp.pgsg(0.25, 2.0, 200), epochs=5000, tol=0.02)
    assert result.status == jp.Status.CONVERGED
    assert abs(result.params - 1) / 0.25 <= 0.02
    assert result.history["residual"][0] == pytest.approx(1.2, rel=2e-3)


def test_the_residual_lets_derivatives_pass_through_solve():
    def objective(target):
        problem = jp.Problem(lambda x, _: jnp.abs(x - target), smooth=False)
        return jp.solve(problem, 0.0, jp.prox_sgd(0.1, p.Zero()), epochs=2).history["objective"][-1]

    assert jax.grad(objective)(3.0) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measures.moreau_residual(RING, 0.0, 0.1), "`weak_convexity` is needed"),
        (lambda: measures.moreau_residual(RING, 0.0, 0.5, weak_convexity=2.0), "`prox_step` times"),
        (lambda: jp.solve(RING, 0.0, jp.prox_sgd(0.1, p.Zero()), tol=0.1), "`tol`.*the loss's is unknown"),
        (lambda: jp.solve(jp.Problem(RING.loss), 0.0, jp.parameter_free_pgsg(), tol=0.1), "`tol` cannot be"),
        (
            lambda: jp.solve(
                jp.problems.linear_model(A, B, "absolute"), jnp.zeros(6), jp.prox_sgd(0.1, p.L0(1.0)), tol=0.1
            ),
            "`tol`.*the regulariser has none",
        ),
    ],
)
def test_what_cannot_be_certified_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
