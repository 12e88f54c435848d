"""The residuals, the distance to the subdifferential, and the merit function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxprox as jp
from jaxprox import measures
from jaxprox import prox as p
from tests.support import lasso, regression, soft

pytestmark = pytest.mark.usefixtures("quick_compilation")


def figure_two(nu):
    return jp.Problem(
        lambda x, _: jnp.sum((x + jnp.array([2.0, 1.0])) ** 2) / 2, None, p.ElasticNet(1.0, 2 * nu)
    )


@pytest.mark.parametrize("nu", [0.0, 0.5, 4.0])
def test_the_values_in_figure_two_of_qiu_jiang_and_milzarek(nu):
    problem, x = figure_two(nu), jnp.zeros(2)
    assert measures.natural_residual(problem, x, 0.5) == pytest.approx(1 / (1 + nu))
    assert measures.subdifferential_distance(problem, x) == pytest.approx(1)
    assert measures.normal_map_residual(problem, x, 0.5) == pytest.approx(np.sqrt(5))
    assert measures.merit(problem, x, 0.5, lipschitz=1.0) == pytest.approx(2.5 + 0.4 * 0.25 * 5)


@jax.jit
def three_measures(problem, z, step):
    x = problem.regularizer.prox(z, step)
    return (
        measures.natural_residual(problem, x, step),
        measures.subdifferential_distance(problem, x),
        measures.normal_map_residual(problem, z, step),
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "phi",
    [
        p.ElasticNet(0.5, 0.3),
        p.Box(-0.3, 0.7),
        p.Shifted(p.L1(0.8), 0.3),
        p.Restricted(p.L1(1.0), p.NonNegative()),
    ],
)
@given(seed=st.integers(0, 2**32), step=st.floats(0.01, 10))
def test_the_distance_lies_between_the_residuals(phi, seed, step):
    problem = jp.problems.linear_model(*regression(seed=seed), "squared", phi)
    natural, distance, normal = three_measures(problem, np.random.default_rng(seed).standard_normal(5), step)
    assert natural <= distance + 1e-10 and distance <= normal + 1e-10


@pytest.mark.parametrize(
    ("phi", "x", "slope", "distance"),
    [
        (p.L1(1.0), [0, 0, 0, 2, -1e-9], [0.9, -3, 0, 1, 1], [0, 2, 0, 2, 0]),
        (p.Box(0.3, 1.0), [0.3, 0.3, 1, 1, 0.5, 2], [1, -2, -1, 3, 4, 0], [0, 2, 0, 3, 4, np.inf]),
        (p.MCP(1.0, 2.0), [0, 1, 3], [1.5, 1, 1], [0.5, 1.5, 1]),
        (p.L0(1.0), [0, 1], [50, 2], [0, 2]),
        (p.Shifted(p.L0(1.0), 5.0), [5, 0], [50, 2], [0, 2]),
        (p.CappedL1(1.0, 2.0), [2, 2], [-0.4, -1], [0.4, 0]),
        (p.SquaredL2(1e6), [0, 1e-6], [3, 3], [3, 4]),
    ],
)
def test_the_distance_entry_by_entry(phi, x, slope, distance):
    def one(x, slope):
        return measures.subdifferential_distance(jp.Problem(lambda y, _: slope * y, None, phi), x)

    np.testing.assert_allclose(jax.jit(jax.vmap(one))(np.float32(x), np.float32(slope)), distance, atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_the_merit_function_falls_while_the_point_stands_still():
    problem, z = lasso(strength=0.3), np.zeros(5)
    lipschitz = np.linalg.norm(regression()[0], 2) ** 2 / 30

    def step(z, _):
        x = problem.regularizer.prox(z, 1.0)
        row = problem.objective(x), measures.merit(problem, z, 1.0, lipschitz=lipschitz)
        return z - 0.02 * (jax.grad(problem.loss)(x, problem.data) + z - x), row

    objectives, merits = jax.lax.scan(step, z, length=200)[1]
    assert objectives[0] == objectives[3] and (np.diff(merits) < 0).all()


def test_the_merit_function_of_norm_prr():
    problem = jp.Problem(lambda x, _: (x - 3) ** 2 / 2, None, p.MCP(1.0, 4.0))
    merit = measures.merit(problem, 0.0, 0.5, lipschitz=1.0, method="norm_prr")
    assert merit == pytest.approx(4.5 + 0.25 * 0.25 * 9)
    with pytest.raises(ValueError, match=r"`prox_step` must be below 1 / \(4 \* weak_convexity\) = 1"):
        measures.merit(problem, 0.0, 1.0, lipschitz=1.0, method="norm_prr")


def test_measures_refuse_problems_that_they_would_misjudge():
    hinge = jp.problems.linear_model(np.eye(2), [0, 1], "hinge")
    for measure in (measures.natural_residual, measures.subdifferential_distance):
        with pytest.raises(ValueError, match=r"nonsmooth loss.*moreau_residual"):
            measure(hinge, jnp.zeros(2))
    with pytest.raises(ValueError, match="sum over entries"):
        measures.subdifferential_distance(jp.Problem(lambda x, _: x, None, p.L2(1.0)), 1.0)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", ["norm_sgd", "norm_prr"])
def test_the_merit_function_is_its_formula(method):
    (X, y), z, lam, lipschitz, rho = regression(), np.array([0.9, -0.1, 0.0, -0.5, 2.0]), 0.3, 2.7, 0.25
    problem = jp.problems.linear_model(X, y, "squared", p.MCP(0.4, 1 / rho))
    x = np.where(np.abs(z) > 1.6, z, soft(z, 0.4 * lam) / (1 - lam * rho))
    capped = np.minimum(np.abs(x), 1.6)
    objective = np.mean((X @ x - y) ** 2) / 2 + np.sum(0.4 * capped - rho * capped**2 / 2)
    normal = X.T @ (X @ x - y) / 30 + (z - x) / lam
    weight = {
        "norm_sgd": 1 / (2 + 2 * lam**2 * lipschitz**2),
        "norm_prr": (1 - 4 * lam * rho) / (2 * (1 - 2 * lam * rho + lam**2 * lipschitz**2)),
    }[method]
    found = measures.merit(problem, z, lam, lipschitz=lipschitz, method=method)
    np.testing.assert_allclose(found, objective + weight * lam / 2 * normal @ normal, rtol=1e-12)
