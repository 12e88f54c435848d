"""No operator depends on the default precision of products, which accelerators lower."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import prox as p
from jaxprox._engines.stepping._draws import _equations
from tests.accelerators import products_of
from tests.prox.table import ROWS, TABLE, Q, S
from tests.support import slow

ROWS, Q = np.float32(ROWS), np.float32(Q)
X = np.random.default_rng(1).standard_normal(10, np.float32)
FOREIGN = {
    "Custom": p.Custom(lambda x: x @ x / 2, lambda x, step: Q.T @ (Q @ x) / (1 + step)),
    "Projection": p.Projection(lambda x: x - Q[:2].T @ (Q[:2] @ x)),
    "Iterative": p.Iterative(lambda x: jnp.logaddexp(0, ROWS @ x).sum()),
    "Rotated": p.Rotated(p.L1(0.3), lambda x: Q @ x),
    "Composed": p.Composed(p.L1(0.3), lambda x: jnp.convolve(x, ROWS[0, :3], "valid")),
    "Composed-set": p.Composed(p.Box(-1.0, 1.0), lambda x: ROWS @ x),
}


class Ridge(p.Regularizer):
    """A user's own class, whose prox the derivative rule of `SingularValues` calls."""

    weak_convexity = 0.0

    def value(self, x):
        return x @ x / 2

    def prox(self, x, step):
        return jnp.eye(x.size) @ x / (1 + step)

    def subgradient(self, x):
        return jnp.eye(x.size) @ x


def rough_products(function, *args):
    """The products of default precision in a function's program. Nothing is compiled."""
    exact, found = ((), (lax.Precision.HIGHEST,) * 2), _equations(jax.make_jaxpr(function)(*args).jaxpr)
    return [str(equation) for equation in found if equation.params.get("precision", ()) not in exact]


def with_derivatives(phi, x):
    results, pull = jax.vjp(lambda x, step: (phi.prox(x, step), phi.value(x), phi.subgradient(x)), x, 0.5)
    return results, pull(jax.tree.map(jnp.ones_like, results))


def link_step(term, x):
    link = jp.multipliers(term, 0.5)
    return link.update(x, link.init(x), x)


def test_the_search_finds_a_rough_product_within_a_loop():
    assert len(rough_products(lambda x: lax.fori_loop(0, 2, lambda _, x: Q @ x, x), X)) == 1


@pytest.mark.parametrize("name", [name if name in ("Nuclear", "Quadratic") else slow(name) for name in TABLE])
def test_a_row_and_its_derivatives_hold_no_rough_product(name):
    case = TABLE[name]
    x = case.tree(np.ones(case.size, np.float32))
    assert not rough_products(lambda s, x: with_derivatives(case.make(s), x), np.float32(S), x)


@pytest.mark.parametrize("name", [name if name in ("Custom", "Rotated") else slow(name) for name in FOREIGN])
def test_nor_does_a_users_function(name):
    assert not rough_products(with_derivatives, FOREIGN[name], X)
    assert not rough_products(link_step, FOREIGN[name], X)


@pytest.mark.slow
@pytest.mark.parametrize("phi", [p.Nuclear(1.0), p.SingularValues(Ridge())], ids=["Nuclear", "own"])
def test_nor_does_a_long_matrix(phi):
    assert not rough_products(with_derivatives, phi, jax.ShapeDtypeStruct((4096, 256), np.float32))


@pytest.mark.slow
def test_nor_does_a_term_within_a_method_or_a_measure():
    def step(x):
        method = jp.incremental_prox(0.1, p.L2Ball(1.0), 2, variant="conditional")
        return method.update(x, method.init(x), x, prox_loss=FOREIGN["Iterative"])

    assert not rough_products(step, X)


@pytest.mark.parametrize(
    "measure",
    [
        jp.measures.natural_residual,
        jp.measures.subdifferential_distance,
        lambda problem, z: jp.measures.merit(problem, z, 0.5, lipschitz=1.0),
        lambda problem, z: jp.measures.normal_map_residual(problem, z, 0.5),
        lambda problem, x: jp.measures.moreau_residual(problem, x, 0.5, weak_convexity=0.0),
        lambda problem, x: jp.measures.rank(x.reshape(5, 2)),
    ],
    ids=["natural", "distance", "merit", "normal map", "moreau", "rank"],
)
def test_nor_does_a_measure_of_a_users_loss(measure):
    problem = jp.Problem(lambda x, rows: jnp.mean((rows @ x) ** 2), ROWS, p.L1(0.1))
    assert not rough_products(measure, problem, X)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(jax, "make_user_context"), reason="needs a cache key for the rounding")
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("accelerator", ["gpu", "tpu"])
def test_results_stay_exact_when_products_are_rounded(accelerator):
    def run(x):
        pulled = link_step(p.Composed(p.SquaredL2(1.0), lambda x: ROWS @ x), x)[0]
        return Q @ x, FOREIGN["Rotated"].prox(x, 1.0), jax.grad(FOREIGN["Custom"].value)(x), pulled

    with products_of(accelerator):
        plain, *found = jax.jit(run)(X)
    turned = np.float64(Q) @ X
    assert np.abs(plain - turned).max() > 1e-4
    expected = Q.T @ (turned - np.clip(turned, -0.3, 0.3)), X, X + ROWS.T @ (np.float64(ROWS) @ X) / 2
    assert_allclose(found, expected, rtol=2e-6, atol=2e-6)


def test_the_gram_matrix_is_formed_as_suits_the_target():
    def program(platform):
        lowered = export.export(jax.jit(p.Nuclear(1.0).value), platforms=[platform])
        return lowered(jax.ShapeDtypeStruct((4096, 256), np.float32)).mlir_module()

    assert "2048x256" in program("cpu") and "2048x256" not in program("cuda")


@pytest.mark.slow
@pytest.mark.parametrize("least", [0.05, 1e-3], ids=["by the Gram matrix", "by an SVD"])
def test_the_subgradient_of_a_large_nuclear_norm_is_the_polar_factor(least):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(size, 5)))[0] for size in (128, 8192))
    found = jax.jit(p.Nuclear(2.0).subgradient)(np.float32(left * np.geomspace(1, least, 5) @ right.T))
    assert np.linalg.norm(found - 2 * left @ right.T, 2) < 1e-6 / least
