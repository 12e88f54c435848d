"""Entrywise terms within one hyperplane or half-space have an exact prox."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox import prox as p
from jaxprox.prox._core._regularizer import strict

SIZE = 7
# Each form, whether it has a half-space, and which of the penalty and the bounds it uses.
FORMS = {
    "both": (lambda l1, box, plane: p.Restricted(l1, p.Intersection([plane, box])), False, True, True),
    "penalty": (lambda l1, box, plane: p.Restricted(l1, plane), False, True, False),
    "half": (lambda l1, box, plane: p.Restricted(box, plane), True, False, True),
    "nested": (lambda l1, box, plane: p.Restricted(p.Restricted(l1, box), plane), True, True, True),
    "plane last": (lambda l1, box, plane: p.Intersection([box, plane]), False, False, True),
    "several": (
        lambda l1, box, plane: p.Intersection([p.Box(box.lower, np.inf), plane, p.Box(-np.inf, box.upper)]),
        *(False, False, True),
    ),
}


def tree(vector):
    return {"u": vector[:4].reshape(2, 2), "v": vector[4:]}


def make(form, a, b, lower, upper, strength):
    plane = (p.HalfSpace if FORMS[form][1] else p.Hyperplane)(tree(a), b)
    return FORMS[form][0](p.L1(strength), p.Box(tree(lower), tree(upper)), plane)


def solve(form, x, step, *fields):
    phi = make(form, *fields)
    point = phi.prox(tree(x), step)
    return jnp.concatenate([point["u"].ravel(), point["v"]]), phi.value(point)


def reference(form, *arguments):
    """The solution in rational numbers, from the two breakpoints that the multiplier lies between."""
    _, one_sided, penalised, bounded = FORMS[form]
    x, step, a, b, lower, upper, strength = map(np.frompyfunc(lambda v: Fraction(float(v)), 1, 1), arguments)
    threshold = step * strength * penalised

    def at(multiplier):
        z = x - multiplier * a
        z = np.maximum(z - threshold, 0) + np.minimum(z + threshold, 0)
        return np.minimum(np.maximum(z, lower), upper) if bounded else z

    if one_sided and a @ at(0) <= b:
        return at(0)
    knots = {
        (x[i] - level + shift) / a[i]
        for i in np.flatnonzero(a)
        for level in (0, lower[i], upper[i])
        for shift in (-threshold, threshold)
    }
    knots = [-(10**80), *sorted(knots), 10**80]
    k = next(k for k, knot in enumerate(knots) if a @ at(knot) <= b)
    before, after = at(knots[k - 1]), at(knots[k])
    return before + (after - before) * (a @ before - b) / (a @ (before - after))


def draw(random, distance, dtype, units=0):
    size, slope = 10 ** random.uniform(-units, units, 2)
    a = slope * random.normal(size=SIZE) * (np.arange(SIZE) != random.integers(SIZE))
    lower, upper = -size * random.random(SIZE) * (random.random(SIZE) < 0.5), size * random.random(SIZE)
    x, b = size * distance * random.normal(size=SIZE), a @ random.uniform(lower, upper)
    step = random.choice([1.0, distance])
    return [np.asarray(one, dtype) for one in (x, step, a, b, lower, upper, size * random.random())]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", FORMS)
def test_the_prox_is_exact_from_any_distance_and_in_any_units(form, dtype, request):
    if dtype == "float64":
        request.getfixturevalue("x64")
    random = np.random.default_rng(0)
    cases = [draw(random, distance, dtype, 9) for distance in (0.1, 1, 1e3, 1e6, 1e9) for _ in range(20)]
    points, values = jax.jit(jax.vmap(functools.partial(solve, form)))(
        *map(np.stack, zip(*cases, strict=True))
    )
    assert points.dtype == dtype and np.isfinite(values).all()
    for point, case in zip(np.asarray(points), cases, strict=True):
        exact = reference(form, *case).astype(float)
        x, step, a, _, lower, upper, strength = case
        pinned = (exact == 0) | (exact == lower) | (exact == upper)
        assert_array_equal(point[pinned], exact[pinned])
        # One free entry follows from the plane alone. Several also share the rounding of `x`.
        free = ~pinned & (a != 0)
        scale = np.abs(a) @ np.abs(exact) / np.abs(a[free]).max() if free.any() else 0
        rounding = np.where(free & (free.sum() == 1), 0, np.abs(x).max() + step * strength)
        assert (np.abs(point - exact) <= 8 * np.finfo(dtype).eps * (scale + rounding)).all()
    assert strict(phi := make(form, *cases[0][2:])) is phi


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    ("form", "dtype"), [("both", "float32"), ("nested", "float64"), ("penalty", "float64")]
)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_exact_differences(form, dtype, mode, request):
    if dtype == "float64":
        request.getfixturevalue("x64")
    random = np.random.default_rng(1)
    jacobian = jax.jit(mode(lambda case: solve(form, *case)[0]))
    for distance in (0.3, 0.3, 1, 1, 1, 1e3, 1e3, 1e9, 1e9, 1e9):
        case = draw(random, distance, dtype)
        for index, found in enumerate(jacobian(case)):
            # A lower bound of 0 lies on the penalty's kink, and has no derivative.
            change = random.normal(size=case[index].shape) * (case[index] != 0)
            h = 1e-7 * np.abs(case[index]).max(initial=0.1)
            ends = [
                [*case[:index], np.float64(case[index]) + s * change, *case[index + 1 :]] for s in (h, -h)
            ]
            expected = ((reference(form, *ends[0]) - reference(form, *ends[1])) / (2 * h)).astype(float)
            found = np.tensordot(np.asarray(found), change, change.ndim)
            assert_allclose(found, expected, rtol=0, atol=1e-3 * (1 + np.abs(expected).max()))


def test_a_far_point_lands_on_the_nearest_vertex():
    region = p.Intersection([p.Hyperplane(np.float32([1, 2, 3]), 1.0), p.Box(0.0, 0.8)])
    for distance in (3000, 1e9, 1e30):
        assert_array_equal(region.prox(np.float32([1.2, 3, 0.7]) * np.float32(distance), 1.0), [0, 0.5, 0])


def test_a_lasso_on_a_plane_has_exact_zeros():
    x = np.float32([3, 0.4, -2, 0.1])
    point = p.Restricted(p.L1(1.0), p.Hyperplane(1.0, 0.5)).prox(x, 1.0)
    assert_array_equal(point, [1.75, 0, -1.25, 0])
    assert_array_equal(p.Restricted(p.L1(9.0), p.Hyperplane(1.0, 0.0)).prox(x, 1.0), 0)
    assert_array_equal(p.Restricted(p.L1(0.1), p.Hyperplane(0.3, 0.0)).prox(np.full(4, 7.7, "f"), 1.0), 0)


def test_bounds_that_fill_the_plane_or_miss_it():
    x = np.random.default_rng(0).normal(size=20).astype(np.float32)
    for count in (3, 7, 10, 20):
        point = p.Intersection([p.Simplex(), p.Box(0.0, 1 / count)]).prox(1000 * x, 1.0)
        assert_array_equal(point, np.where(x >= np.sort(x)[-count], np.float32(1 / count), 0))
    apart = p.Intersection([p.Simplex(), p.Box(0.0, 0.04)])
    assert_array_equal(point := apart.prox(x, 1.0), np.float32(0.04))
    assert apart.value(point) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "penalty"),
    [
        (p.LogBarrier(0.3), lambda cp, y: -0.3 * cp.sum(cp.log(y))),
        (p.Huber(2.0, 0.5), lambda cp, y: cp.sum(cp.huber(y, 0.5))),
        (p.Shifted(p.ElasticNet(1.0, 2.0), 0.2), lambda cp, y: cp.norm1(y - 0.2) + cp.sum_squares(y - 0.2)),
        (p.Conjugate(p.Box(-1.0, 2.0)), lambda cp, y: cp.sum(cp.maximum(-y, 2 * y))),
    ],
    ids=["LogBarrier", "Huber", "Shifted", "Conjugate"],
)
def test_other_penalties_match_cvxpy(phi, penalty, x64):
    cp = pytest.importorskip("cvxpy")
    x, a = np.random.default_rng(2).normal(size=(2, SIZE))
    y = cp.Variable(SIZE)
    problem = cp.Problem(cp.Minimize(0.7 * penalty(cp, y) + cp.sum_squares(y - x) / 2), [a @ y == 2])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert_allclose(p.Restricted(phi, p.Hyperplane(a, 2.0)).prox(x, 0.7), y.value, atol=1e-5)


@pytest.mark.slow
def test_proximal_gradient_stays_at_the_best_portfolio():
    mu = np.random.default_rng(0).normal(0.05, 0.03, 20).astype(np.float32)
    region = p.Intersection([p.Hyperplane(1.0, 1.0), p.Box(0.0, 0.15)])
    problem = jp.Problem(lambda w, _: -mu @ w, None, region)
    result = jp.solve(problem, np.full(20, 0.05, "f"), jp.proximal_gradient(region), epochs=300)
    best = np.zeros(20)
    best[np.argsort(-mu)[:7]] = [0.15] * 6 + [0.1]
    assert_allclose(result.params, best, atol=1e-6)
    assert_allclose(result.history["objective"][50:], -mu @ best, rtol=1e-5)
