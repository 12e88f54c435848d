"""What the catalogue does not cover of the example losses and the iterative prox."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

from jaxprox import prox as p
from tests.support import soft

pytestmark = pytest.mark.usefixtures("quick_compilation")

A = np.array([1.0, -2.0, 0.5])


@pytest.mark.parametrize("loss", [p.AbsResidual, p.Hinge, p.AbsQuadratic])
def test_zero_features_leave_the_point_alone(loss):
    def moved(a):
        return loss(a, 1.0).prox(jnp.ones(3), 2.0)

    np.testing.assert_array_equal(moved(jnp.zeros(3)), 1)
    assert np.isfinite(jax.jit(jax.jacobian(moved))(jnp.zeros(3))).all()


def test_every_coding_of_a_label_gives_the_same_hinge():
    assert [p.Hinge(A, label).value(A) for label in (-1, 0, False, 1, True)] == [6.25] * 3 + [0] * 2


def test_a_negative_intensity_makes_a_convex_quadratic():
    phi = p.AbsQuadratic(A, -1.0)
    assert phi.weak_convexity == 0
    np.testing.assert_allclose(phi.prox(A, 0.5), np.linalg.solve(np.eye(3) + np.outer(A, A), A), rtol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("function", "modulus", "exact"),
    [
        (lambda y: jnp.abs(y).sum(), 0.0, soft),
        (lambda y: jnp.abs((A @ y) ** 2 - 2), 10.5, p.AbsQuadratic(A, 2.0).prox),
        (
            lambda y: (y**2) @ np.array([1, 1e2, 1e4]) / 2,
            0.0,
            lambda x, t: x / (1 + t * np.array([1, 1e2, 1e4])),
        ),
        (lambda y: jnp.exp(5 * y).sum() / 5, 0.0, lambda x, t: x - lambertw(5 * t * np.exp(5 * x)).real / 5),
    ],
    ids=["kinks", "weakly convex", "stiff", "overflowing"],
)
def test_the_iterative_prox_matches_closed_forms(function, modulus, exact):
    prox = jax.jit(p.Iterative(function, modulus=modulus).prox)
    random = np.random.default_rng(0)
    for step in np.geomspace(1e-3, 0.9 / (modulus or 0.3), 20):
        x = random.standard_normal(3)
        np.testing.assert_allclose(prox(x, step), exact(x, step), atol=1e-6)


def test_the_iterative_prox_claims_no_derivative_on_a_kink():
    slope = jax.jit(jax.grad(lambda x: p.Iterative(jnp.abs).prox(x, 1.0)))
    assert float(slope(3.0)) == pytest.approx(1) and np.isnan(slope(0.3))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: p.AbsResidual(A, 1.0).prox(np.ones(4), 1.0), ValueError, "`a`.*shape"),
        (
            lambda: p.AbsResidual(A, 1.0).value({"u": A, "v": A}),
            ValueError,
            "`a` must have an entry for each",
        ),
        (lambda: p.AbsResidual(A, A), ValueError, "`b` must be one number"),
        (lambda: p.AbsQuadratic(A * np.inf, 1.0), ValueError, "`a` must be finite"),
        (lambda: p.Hinge(A, 2), ValueError, "`b` must be a label"),
        (lambda: p.Iterative(1.0), TypeError, "`function`"),
        (lambda: p.Iterative(jnp.abs).prox(A, 1.0), ValueError, "`function` must return a scalar"),
        (lambda: p.Iterative(jnp.cos, modulus=1.0).prox(0.0, 1.0), ValueError, "`step` must be below"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
