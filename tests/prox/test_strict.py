"""Under `strict`, an iterative prox reaches its tolerance or is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import prox as p
from jaxprox.prox._core._regularizer import strict

pytestmark = pytest.mark.usefixtures("quick_compilation")
X = np.float32([3, -1, 2])


def lens(**options):
    return p.Intersection([p.L2Ball(1.0), p.Shifted(p.L2Ball(1.0), np.float32([0, 1.5, 0]))], **options)


def quartic(x):
    return jnp.sum(x**4)


def test_an_exact_regulariser_is_returned_itself():
    for phi in p.L1(1.0), p.Separable({"w": p.Restricted(p.L1(1.0), p.Box(0.0, 1.0)), "b": None}):
        assert strict(phi) is phi


def test_a_nested_and_traced_part_reports_its_failure():
    def wrap(part):
        return p.Separable({"w": p.Masked(p.Scaled(p.AlongAxis(part), 2.0), True), "b": p.L1(1.0)})

    x = {"w": np.stack([X, np.float32([0, 0.75, 0])]), "b": X}
    phi = wrap(lens(max_iterations=1))
    plain, checked = jax.jit(lambda phi: (phi.prox(x, 1.0), strict(phi).prox(x, 1.0)))(phi)
    assert np.isfinite(plain["w"]).all() and np.isnan(checked["w"][0]).all()
    assert_allclose(checked["w"][1], x["w"][1])
    assert_allclose(checked["b"], [2, 0, 1])
    assert repr(strict(lens())) == repr(lens())


def test_a_prox_that_converges_is_unchanged():
    assert_allclose(strict(lens()).prox(X, 1.0), lens().prox(X, 1.0), atol=1e-6, equal_nan=False)


def test_a_function_fails_only_when_it_is_cut_short():
    prox = jax.jit(lambda count: strict(p.Iterative(quartic, max_iterations=count)).prox(X, 1.0))
    point = prox(200)
    assert_allclose(point + 4 * point**3, X, rtol=1e-5)
    assert np.isnan(prox(2)).all()
    for count in range(1, 20):
        assert np.isnan(prox(count)).all() or np.abs(prox(count) - point).max() < 0.02


def test_a_kink_is_no_failure():
    phi = strict(p.Iterative(lambda x: jnp.sum(jnp.abs(x))))
    assert_allclose(phi.prox(X, 1.5), [1.5, 0, 0.5], atol=1e-2)
    assert_allclose(phi.prox(1e-6 * X, 1.5), 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "reach"), [("float32", 10), ("float64", 1e4)])
def test_from_far_away_a_projection_is_right_or_nan(dtype, reach, x64):
    # As an `AffineSet` the plane takes the iteration, and as a `Hyperplane` the exact search.
    a, box = np.array([1.0, 2.0, 3.0, -1.0]), p.Box(0.0, 0.8)
    iterative = strict(p.Intersection([p.AffineSet(a[None], [1.0]), box]))
    exact = p.Intersection([p.Hyperplane(a, 1.0), box])
    for distance in (1, 10, 1e3, 1e4, 1e6, 1e9, 1e12):
        for x in distance * np.random.default_rng(0).normal(size=(5, 4)).astype(dtype):
            point = iterative.prox(x, 1.0)
            if distance <= reach or not np.isnan(point).all():
                assert_allclose(point, exact.prox(x, 1.0), rtol=0, atol=np.finfo(dtype).eps ** 0.5)


def test_the_tip_of_a_cone_is_no_failure_but_sets_that_do_not_meet_are():
    prox = jax.jit(lambda b, box: strict(p.Intersection([box, p.AffineSet(np.eye(3) + 0.3, b)])).prox(X, 1.0))
    assert_allclose(prox(np.zeros(3), p.Box(0.0, 1.0)), 0, atol=1e-6)
    assert np.isnan(prox(np.full(3, 9.0), p.Box(0.0, 1.0))).all()
