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


def test_a_kink_is_no_failure():
    point = strict(p.Iterative(lambda x: jnp.sum(jnp.abs(x)))).prox(X, 1.5)
    assert_allclose(point, [1.5, 0, 0.5], atol=1e-2)
