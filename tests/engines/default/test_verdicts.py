"""Problems with no solution get a verdict, others never do, and the summary's advice is true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import prox as p
from tests.engines.default import verdicts
from tests.engines.default.sums import distance_to

pytestmark = pytest.mark.usefixtures("quick_compilation")
CONVERGED, MAX_EPOCHS, DIVERGED, INFEASIBLE = jp.Status
slow = pytest.mark.slow


def solve(loss, phi, start, **options):
    return jp.solve(jp.Problem(loss, None, phi), start, **{"tol": "auto"} | options)


def square(x, _):
    return jnp.sum(x**2)


def fate(result):
    if result.status == DIVERGED and "is unbounded" in repr(result):
        return "unbounded"
    return {CONVERGED: "optimal", INFEASIBLE: "infeasible"}.get(int(result.status))


@slow
def test_the_verdict_on_200_convex_problems_in_mixed_units_is_that_of_cvxpy(dtype):
    programs = list(map(verdicts.draw, range(200)))
    theirs = list(map(verdicts.by_cvxpy, programs))
    ours = [fate(verdicts.by_jaxprox(program, seed, dtype)) for seed, program in enumerate(programs)]
    assert min(map(theirs.count, verdicts.FATES)) >= 66
    assert not [seed for seed, one in enumerate(ours) if one not in (None, theirs[seed])]
    assert ours.count(None) <= 10


@pytest.mark.parametrize("phi", [p.Hyperplane(np.array([1.0, -1.0]), 1.0), pytest.param(None, marks=slow)])
def test_a_ray_along_an_equality_is_unbounded(dtype, phi):
    phi = phi or p.Composed(p.Box(1.0, 1.0), lambda x: x[0] - x[1])
    result = solve(lambda x, _: x[0], phi, np.zeros(2, dtype))
    assert fate(result) == "unbounded" and result.epochs <= 5 and np.isfinite(result.params).all()


@slow
def test_a_graphical_lasso_of_an_indefinite_matrix_is_unbounded(dtype):
    S = np.array([[96, 12], [12, -61]], dtype)
    result = solve(lambda x, _: jnp.sum(S * x), p.LogDet(1.0) + p.L1(1 - np.eye(2)), np.eye(2, dtype=dtype))
    assert fate(result) == "unbounded" and result.epochs <= 25 and "raise `epochs`" not in repr(result)


CONFLICTS = {
    "a simplex and a box": (p.Simplex() + p.Box(0.15, 0.35), 73),
    "two boxes": (p.Box(0.0, 1.0) + p.Box(2.0, 3.0), 3),
    "a ball and a plane": (p.L2Ball(1.0) + p.Hyperplane(np.ones(4), 2.1), 4),
    "an intersection": (p.Intersection([p.L2Ball(1.0), p.Box(0.6, 1.0)]), 4),
    "a box and a row": (p.Box(0.0, 1.0) + p.Composed(p.Box(3.01, np.inf), jnp.sum), 3),
}


@pytest.mark.parametrize(
    "name", [*list(CONFLICTS)[:1], *(pytest.param(n, marks=slow) for n in list(CONFLICTS)[1:])]
)
def test_sets_with_no_common_point_are_infeasible(dtype, name):
    phi, size = CONFLICTS[name]
    result = solve(square, phi, np.zeros(size, dtype))
    assert result.status == INFEASIBLE and result.epochs <= 10
    assert "no common point" in repr(result) and "local" not in repr(result)


NARROW = {
    "one point": (p.Simplex() + p.Box(0.25, 0.35), 4),
    "a ball that touches a plane": (p.L2Ball(1.0) + p.Hyperplane(np.ones(4), 2.0), 4),
    "a corner": (p.Box(0.0, 1.0) + p.Composed(p.Box(3.0, np.inf), jnp.sum), 3),
    "no multipliers": (p.Composed(p.Box(-np.inf, 0.0), lambda x: jnp.sum((x - 1) ** 2)), 3),
    "far away": (p.Composed(p.Box(-1e12, np.inf), jnp.sum) + p.Box(-np.inf, 0.0), 3),
    "a wedge": (p.Composed(p.Box(-np.inf, 1.0), np.array([[-1.0, 1.0], [0.999, -1.0]])), 2),
}


@slow
@pytest.mark.parametrize("name", NARROW)
def test_a_problem_that_is_barely_feasible_or_barely_bounded_gets_neither_verdict(dtype, name):
    phi, size = NARROW[name]
    result = solve(lambda x, _: x.sum(), phi, np.zeros(size, dtype))
    assert result.status in (CONVERGED, MAX_EPOCHS)


@slow
def test_the_summary_names_the_constraint_that_is_most_violated():
    rows = p.Composed(p.Box(np.array([-9.0, 5.0]), 9.0), np.array([[1.0, -1.0], [1.0, 1.0]]))
    result = solve(square, p.L1(0.1) + p.L2Ball(1.0) + rows, np.zeros(2, np.float32))
    assert result.status == INFEASIBLE and "term 2 of the regulariser, at its entry 1, by" in repr(result)


@slow
def test_the_infeasibility_of_a_nonconvex_constraint_is_called_local():
    wells = p.Composed(p.Box(-np.inf, 0.0), lambda x: jnp.sum((x**2 - 1) ** 2 + 0.3 * x))
    stuck, free = (solve(distance_to(np.float32([s])), wells, np.float32([s])) for s in (1.0, -1.0))
    assert stuck.status == INFEASIBLE and "local" in repr(stuck) and free.status == CONVERGED


@slow
def test_each_problem_under_vmap_gets_its_own_verdict():
    def status(slope, least):
        phi = p.NonNegative() + p.Composed(
            p.Box(jnp.array([least, -jnp.inf]), np.array([np.inf, 1.0])),
            lambda x: x[0] * np.ones(2, np.float32),
        )
        return solve(lambda x, _: x[0] + slope * x[1], phi, jnp.zeros(2)).status

    found = jax.jit(jax.vmap(status))(jnp.array([1.0, 1.0, -1.0, -1.0]), jnp.array([0.5, 2.0, 0.5, 2.0]))
    assert found.tolist() == [CONVERGED, INFEASIBLE, DIVERGED, INFEASIBLE]


@slow
def test_a_run_with_a_verdict_resumes_on_the_mended_problem():
    def between(least, most, resume=None):
        rows = p.Composed(p.Box(np.float32([least, -9]), np.float32([most, 1])), np.float32([[1, 1], [1, 0]]))
        phi = rows + p.Box(-np.inf, np.float32([np.inf, 1]))
        return solve(lambda x, _: x[1], phi, np.zeros(2, np.float32), resume=resume)

    for least, verdict in (-np.inf, "unbounded"), (5, "infeasible"):
        first = between(least, np.inf)
        mended = between(-1, 3, first)
        assert (fate(first), fate(mended)) == (verdict, "optimal")
        np.testing.assert_allclose(mended.params, [1, -2], atol=1e-5)


@slow
def test_an_undeclared_kink_is_named_and_more_epochs_are_not_advised():
    A, b = np.split(np.random.default_rng(0).normal(size=(30, 6)).astype(np.float32), [5], axis=1)
    result = solve(lambda x, _: jnp.abs(A @ x - b[:, 0]).max(), None, np.zeros(5, np.float32))
    assert result.status == MAX_EPOCHS and "raise `epochs`" not in repr(result)
    assert "step collapsed" in repr(result) and "smooth=False" in repr(result)


@slow
def test_a_nan_gradient_on_the_boundary_is_named():
    counts = np.float32([0, 3, 0, 5])

    def loss(mean, _):
        return jnp.sum(mean - jax.scipy.special.xlogy(counts, mean))

    result = solve(loss, p.NonNegative(), np.ones(4, np.float32))
    assert result.status != CONVERGED and "NaN" in repr(result) and "raise `epochs`" not in repr(result)


def test_more_epochs_are_advised_only_while_they_gain():
    problem = jp.Problem(lambda x, _: jnp.sum((x - 1) ** 2))
    gaining, done = (
        jp.solve(problem, jnp.zeros(2), jp.prox_sgd(rate, p.Zero()), epochs=40) for rate in (0.001, 0.5)
    )
    assert "raise `epochs`" in repr(gaining) and "raise `epochs`" not in repr(done)
