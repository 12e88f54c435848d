"""The augmented Lagrangian engine on random convex programs in any units, and on small nonconvex ones."""

import functools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxprox as jp
from jaxprox.prox import L1, Box, Composed, GroupL2, SecondOrderCone
from tests.engines.default import programs
from tests.support import slow

cp = pytest.importorskip("cvxpy")
pytestmark = [
    pytest.mark.usefixtures("quick_compilation", "standard_promotion", "x64"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
ENTRIES, ROWS, EQUAL = 8, 16, 2


def random_program(random, rank, degenerate, repeated):
    """`x'P x / 2 + q'x` within bounds and with `lower <= A x <= upper`. It is feasible and bounded."""
    A, inside = random.normal(size=(ROWS, ENTRIES)), random.normal(size=ENTRIES)
    A *= random.random(A.shape) < 0.7
    slack = random.random(ROWS) * (np.arange(ROWS) >= (ROWS - 4 if degenerate else EQUAL))
    if repeated:
        A[1], A[-3:], slack[-3:] = A[0], A[EQUAL : EQUAL + 3], slack[EQUAL : EQUAL + 3]
    upper, root = A @ inside + slack, random.normal(size=(rank, ENTRIES))
    lower = np.where(np.arange(ROWS) < EQUAL, upper, -np.inf)
    box = inside - 2 * random.random(ENTRIES), inside + 2 * random.random(ENTRIES)
    return root.T @ root, 3 * random.normal(size=ENTRIES), A, lower, upper, box, inside


def solve_in_units(kind, dtype, seed, rank, degenerate, repeated):
    """jaxprox's result in random units, with its objective and CVXPY's least one, and its violation."""
    random = np.random.default_rng(seed)
    P, q, A, lower, upper, box, inside = random_program(random, rank, degenerate, repeated)
    B, x = random.normal(size=(4, ENTRIES)), cp.Variable(ENTRIES)
    shift = np.r_[np.linalg.norm(B[1:] @ inside) - B[0] @ inside + 0.1, np.zeros(3)]
    goal = cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x
    limits = [A @ x <= upper, A[:EQUAL] @ x >= lower[:EQUAL], x >= box[0], x <= box[1]]

    # `y = x / size` is what jaxprox sees.
    size, row, own, (unit, cone) = (10 ** random.uniform(-6, 6, count) for count in (ENTRIES, ROWS, 4, 2))
    phi = Box(dtype(box[0] / size), dtype(box[1] / size))
    phi += Composed(Box(dtype(lower * row), dtype(upper * row)), dtype(row[:, None] * A * size))
    if kind == "cone":
        limits.append(cp.norm(B[1:] @ x) <= B[0] @ x + shift[0])
        phi += Composed(SecondOrderCone(), lambda y: dtype(cone * B * size) @ y + dtype(cone * shift))
    if kind == "sum":
        goal += cp.norm1(x) + cp.norm1(B @ x) + cp.norm(B[:2] @ x - 1)
        phi += L1(dtype(unit * size)) + Composed(L1(dtype(unit / own)), dtype(own[:, None] * B * size))
        phi += Composed(
            GroupL2(dtype(unit / cone), axis=0), lambda y: dtype(cone * B[:2] * size) @ y - dtype(cone)
        )
    least = cp.Problem(cp.Minimize(goal), limits).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    curvature, slope = dtype(unit * size[:, None] * P * size), dtype(unit * q * size)
    problem = jp.Problem(lambda y, _: y @ (curvature @ y) / 2 + slope @ y, None, phi)
    result = jp.solve(problem, np.zeros(ENTRIES, dtype), tol="auto")
    x.value = size * np.float64(result.params)
    return result, goal.value, least, max(np.max(limit.violation()) for limit in limits)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("polyhedron", np.float64),
        slow("polyhedron", np.float32),
        *(slow(kind, dtype) for kind in ("cone", "sum") for dtype in (np.float64, np.float32)),
    ],
)
@settings(max_examples=30, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.sampled_from([0, 3, ENTRIES]), st.booleans(), st.booleans())
def test_convex_programs_in_any_units_match_cvxpy(kind, dtype, seed, rank, degenerate, repeated):
    result, found, least, violation = solve_in_units(kind, dtype, seed, rank, degenerate, repeated)
    tolerance = 1e-7 if dtype is np.float64 else 1e-4
    assert result.status == jp.Status.CONVERGED and violation <= tolerance / 10
    assert found == pytest.approx(least, rel=tolerance, abs=tolerance)


def solve_program(program, dtype=np.float64):
    values = functools.partial(programs.values, program)
    phi = Composed(Box(0.0, dtype(programs.ceilings(program))), lambda x: values(x)[1:])
    phi += Box(*map(dtype, programs.bounds(program))) if np.isfinite(programs.bounds(program)).any() else 0
    return jp.solve(jp.Problem(lambda x, _: values(x)[0], None, phi), dtype(program.start), tol="auto")


@pytest.mark.slow
@pytest.mark.parametrize("number", programs.PROGRAMS)
def test_a_nonconvex_program_reaches_a_kkt_point_wherever_slsqp_does(number):
    program = programs.PROGRAMS[number]
    result = solve_program(program)
    if result.status == jp.Status.CONVERGED:
        assert programs.is_kkt_point(program, np.asarray(result.params))
    else:
        assert not programs.is_kkt_point(program, programs.by_slsqp(program))
