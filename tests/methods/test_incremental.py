"""The three incremental proximal methods, and their subproblems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp
from tests.methods.reference import START, X, Y, assert_same, gradient, in_float64, minimize, record
from tests.support import regression

pytestmark = pytest.mark.usefixtures("quick_compilation")

p = jp.prox
VARIANTS = ("plain", "conditional", "projected")
RADIUS = 0.85


def project(v):
    return v * min(1, RADIUS / np.linalg.norm(v))


def through(projection, v, step, a, b):
    """The prox of `|<a, y> - b|` over a set, by a search for the slope that it has there."""

    def residual(slope):
        return a @ projection(v - step * slope * a) - b

    if residual(1) >= 0 or residual(-1) <= 0:
        return projection(v - step * np.sign(residual(0)) * a)
    return projection(v - step * scipy.optimize.brentq(residual, -1, 1, xtol=1e-15) * a)


@in_float64
def test_each_variant_follows_a_numpy_loop_and_they_differ():
    ends = []
    for variant in VARIANTS:
        y, old, older, points = START, START, START, []
        for k in range(20):
            epoch, term = k // 4, (0.5 / (2 + k // 4), X[::-1][k % 4], Y[k % 4] / 3)
            v = y - 0.2 / (1 + epoch) * gradient(y, k)
            y = through(project if variant == "conditional" else lambda v: v, v, *term)
            y = project(y) if variant == "projected" else y
            if k % 4 == 3:
                y = project(y + 0.4 / (1 + epoch) ** 2 * (old - older))
                old, older = y, old
            points.append(y)
        optimizer = jp.incremental_prox(
            jp.schedules.polynomial(0.2),
            p.L2Ball(RADIUS),
            4,
            variant=variant,
            prox_step=jp.schedules.polynomial(0.5, offset=2.0),
            momentum=jp.schedules.polynomial(0.4, 2.0),
        )
        params, _, state = record(
            optimizer, gradient, 20, lambda k: {"prox_loss": p.AbsResidual(X[::-1][k % 4], Y[k % 4] / 3)}
        )
        assert_same(params, points)
        assert not state.worst_residual.any()
        assert (np.linalg.norm(params, axis=1).max() > RADIUS + 1e-12) == (variant == "plain")
        ends.append(params[-1])
    assert min(np.linalg.norm(ends[i] - ends[i - 1]) for i in range(3)) > 1e-4


def conditional_step(term, constraint, v, step, **options):
    optimizer = jp.incremental_prox(step, constraint, 2, variant="conditional", **options)
    updates, state = optimizer.update(0 * v, optimizer.init(v), v, prox_loss=term)
    return v + updates, state.worst_residual


def cases(count=6):
    random = np.random.default_rng(0)
    return *random.standard_normal((2, count, 5)), random.normal(size=count), np.geomspace(0.03, 3, count)


TERMS = {
    "abs": (p.AbsResidual, lambda cp, y, a, b: cp.abs(a @ y - b)),
    "hinge": (lambda a, b: p.Hinge(3 * a, b > 0), lambda cp, y, a, b: cp.pos(1 - 3 * np.sign(b) * a @ y)),
    "l1": (lambda a, b: p.Shifted(p.L1(1.0), a), lambda cp, y, a, b: cp.norm1(y - a)),
    "smooth": (
        lambda a, b: p.Iterative(lambda y: jnp.logaddexp(0, a @ y - b)),
        lambda cp, y, a, b: cp.logistic(a @ y - b),
    ),
    "kinked": (lambda a, b: p.Iterative(lambda y: jnp.abs(a @ y - b)), lambda cp, y, a, b: cp.abs(a @ y - b)),
}
SETS = {
    "ball": (p.L2Ball(RADIUS), lambda cp, y: [cp.norm2(y) <= RADIUS]),
    "box": (p.Box(-0.3, 0.5), lambda cp, y: [y >= -0.3, y <= 0.5]),
    "simplex": (p.Simplex(), lambda cp, y: [y >= 0, y.sum() == 1]),
}


@in_float64
@pytest.mark.parametrize(
    ("term", "region", "closed"),
    [
        ("abs", "ball", True),
        ("hinge", "ball", True),
        ("l1", "box", True),
        ("abs", "box", False),
        ("hinge", "simplex", False),
        ("l1", "ball", False),
        ("smooth", "box", False),
        ("kinked", "box", False),
    ],
)
def test_the_conditional_step_matches_cvxpy(term, region, closed):
    (make, penalty), (constraint, within) = TERMS[term], SETS[region]
    ours = jax.jit(lambda v, a, b, step: conditional_step(make(a, b), constraint, v, step))
    for v, a, b, step in zip(*cases(), strict=True):
        point, residual = ours(v, a, b, step)
        best, _ = minimize(
            lambda cp, y, v=v, a=a, b=b, step=step: step * penalty(cp, y, a, b) + cp.sum_squares(y - v) / 2,
            5,
            within,
        )
        np.testing.assert_allclose(point, best, rtol=0, atol=1e-6)
        assert residual == 0 if closed else residual < 1e-6


@in_float64
def test_a_nonconvex_conditional_step_beats_a_grid():
    a, box = np.array([1.0, 0.5]), p.Box(-0.5, 1.0)
    grid = np.stack(np.meshgrid(*[np.linspace(-0.5, 1, 601)] * 2), -1)
    ours = jax.jit(lambda v, step: conditional_step(p.AbsQuadratic(a, 1.0), box, v, step))
    for v, step in zip(cases()[0][:, :2] + 0.5, np.linspace(0.05, 0.35, 6), strict=True):
        point, residual = ours(v, step)
        costs = [step * abs((y @ a) ** 2 - 1) + ((y - v) ** 2).sum(-1) / 2 for y in (np.asarray(point), grid)]
        assert costs[0] <= costs[1].min() + 1e-12 and residual < 1e-12 and box.value(point) == 0


@in_float64
def test_the_state_keeps_the_residual_that_was_really_reached():
    v, a = np.array([2.0, 0.1, -0.2, 0.0, 0.3]), np.array([3.0, 1.0, -1.0, 0.5, 0.2])
    step = jax.jit(
        lambda **options: conditional_step(p.AbsResidual(a, 1.0), p.Box(-0.5, 0.5), v, 1.0, **options)
    )
    exact = through(lambda y: np.clip(y, -0.5, 0.5), v, 1.0, a, 1.0)
    capped, loose, tight = (
        step(tolerance=tolerance, max_iterations=limit)
        for tolerance, limit in [(1e-9, 2), (1e-3, 200), (1e-9, 200)]
    )
    assert capped[1] > 1e-3 >= loose[1] > 1e-9 >= tight[1]
    for point, residual in (capped, loose, tight):
        assert np.abs(point).max() <= 0.5 + 1e-15
        assert abs(a @ point - 1) / np.linalg.norm(a) <= residual + 1e-15
    np.testing.assert_allclose(tight[0], exact, atol=1e-8)

    wrapped = p.Shifted(p.Iterative(lambda y: jnp.sum(y**4), max_iterations=2), 0.0)
    point, residual = conditional_step(wrapped, None, v, 0.01)
    assert 0 < float(residual) == pytest.approx(np.linalg.norm(point - v + 0.04 * point**3))


@pytest.mark.slow
@in_float64
@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_solves_constrained_least_absolute_deviations(variant):
    A, b = regression()
    best, least = minimize(lambda cp, w: cp.norm1(A @ w - b) / 30, 5, lambda cp, w: [cp.norm2(w) <= RADIUS])
    assert np.linalg.norm(best) == pytest.approx(RADIUS)
    ball = p.L2Ball(RADIUS)
    problem = jp.Problem(lambda w, _: 0.0, (A, b), ball, prox_loss=lambda example: p.AbsResidual(*example))
    rules = jp.schedules.solodov(0.1, 1.0, prox_ratio=2.0)._asdict()
    optimizer = jp.incremental_prox(constraint=ball, steps_per_epoch=30, variant=variant, **rules)
    result = jp.solve(problem, jnp.zeros(5), optimizer, epochs=20_000, sampling="cyclic", metrics={})
    assert -1e-9 < problem.objective(result.params) - least < 1e-4
    np.testing.assert_allclose(result.params, best, atol=1e-3)


def test_the_stochastic_proximal_point_method_recovers_a_phase_at_a_long_step():
    A, signal = regression(60)[0].astype(np.float32), np.float32([1, -2, 0.5, 0, 1])
    problem = jp.Problem(lambda w, _: 0.0, (A, (A @ signal) ** 2), prox_loss=lambda e: p.AbsQuadratic(*e))
    result = jp.solve(problem, signal + 0.5, jp.incremental_prox(100.0, None, 60), epochs=10)
    np.testing.assert_allclose(result.params, signal, atol=1e-5)
    # A subgradient stays long at this sharp minimum. The recorded residual does not.
    slope = np.linalg.norm(jax.grad(problem.objective)(result.params))
    assert result.history["residual"][-1] < min(slope, result.history["residual"][0]) / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": p.Sphere(1.0)}, "`constraint` must be a convex set"),
        ({"constraint": p.L1(1.0)}, "`constraint` must be a set.*Move a penalty"),
        ({"variant": "exact"}, "`variant` must be one of 'plain', 'conditional', 'projected'; got 'exact'"),
        ({"prox_step": -1.0}, "`prox_step`"),
        ({"momentum": -1.0}, "`momentum`"),
        ({"tolerance": np.nan}, "`tolerance`"),
        ({"max_iterations": 0}, "`max_iterations`"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jp.incremental_prox(0.1, steps_per_epoch=3, **{"constraint": None} | options)


@in_float64
def test_the_tolerance_follows_its_schedule_by_epoch():
    v, a = np.array([2.0, 0.1, -0.2, 0.0, 0.3]), np.array([3.0, 1.0, -1.0, 0.5, 0.2])
    tolerances = np.array([3e-2, 2e-5, 4e-9])
    optimizer = jp.incremental_prox(
        0.7,
        p.Box(-0.5, 0.5),
        2,
        variant="conditional",
        tolerance=lambda epoch: jnp.asarray(tolerances)[epoch],
    )
    exact = through(lambda y: np.clip(y, -0.5, 0.5), v, 0.7, a, 1.3)
    update, state = jax.jit(optimizer.update), optimizer.init(v)
    for k in range(6):
        # Each step gets the same subproblem, and reports its own residual.
        state = state._replace(worst_residual=np.zeros(()))
        updates, state = update(0 * v, state, v, prox_loss=p.AbsResidual(a, 1.3))
        assert tolerances[k // 2] / 1000 < state.worst_residual <= tolerances[k // 2]
        np.testing.assert_allclose(v + updates, exact, rtol=0, atol=10 * tolerances[k // 2])
