"""What holds for every operator. A new one joins by adding a row to the table.

Each row is compiled once per dtype, and Hypothesis varies the values.
"""

import functools
import pathlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from tests.compilation import QUICKLY, UNOPTIMIZED
from tests.prox.table import TABLE, S, flat
from tests.support import slow

LONGEST = max(case.size for case in TABLE.values())
# `make test` checks every row's prox against its reference, and everything else on one row of each kind.
SAMPLE = {"AbsResidual", "ElasticNet", "GroupL2", "Nuclear", "MCP", "Box", "Simplex", "KSparse", "Shifted"}
SAMPLE |= {"TotalVariation1D", "Separable", "Custom"}
STEPS = st.sampled_from([0.125, 0.5, 1.0, 1.5, 2.0, 3.0, 8.0]) | st.floats(0.125, 8, width=32)
SCALES = st.sampled_from([0.125, 1.0, 3.0])
POINTS = st.one_of(
    st.builds(lambda seed, scale: scale * noise(seed), st.integers(0, 2**32), SCALES),
    # A coarse lattice is full of zeros, ties and kinks.
    st.lists(st.integers(-4, 4), min_size=LONGEST, max_size=LONGEST).map(lambda x: S * np.array(x, float)),
)


def noise(seed):
    return np.random.default_rng(seed).normal(size=LONGEST).astype(np.float32).astype(float)


def rows(condition=lambda case: True, quick=SAMPLE):
    """A test for each row that meets the condition. Those that are not in `quick` are slow."""
    chosen = [
        (pytest.param if name in quick else slow)(case, id=name)
        for name, case in TABLE.items()
        if condition(case)
    ]
    return pytest.mark.parametrize("case", chosen)


def is_set(case):
    return case.penalty is None


def members(case, strength, x, step):
    phi, tree = case.make(strength), case.tree(x)
    return flat(phi.prox(tree, step)), phi.value(tree), flat(phi.subgradient(tree))


@functools.cache
def compiled(case, mapped):
    function = functools.partial(members, case)
    return jax.jit(jax.vmap(function), compiler_options=QUICKLY) if mapped else jax.jit(function)


def double(case, x, step=1.0, strength=S):
    """The prox, the value and the subgradient in float64, under `vmap` beside another point."""
    points = np.stack([x[: case.size], noise(0)[: case.size]])
    results = compiled(case, True)(np.array([strength, 0.5]), points, np.array([step, 0.25]))
    assert all(result.dtype == np.float64 for result in results)
    return [np.asarray(result)[0] for result in results]


def single(case, x, step=1.0, strength=S):
    """The same in float32, without `vmap`, and always in JAX's default mode so that it compiles once."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        results = compiled(case, False)(np.float32(strength), np.float32(x[: case.size]), np.float32(step))
    finally:
        jax.config.update("jax_enable_x64", before)
    assert all(result.dtype == np.float32 for result in results)
    return [np.asarray(result) for result in results]


@functools.cache
def program(case):
    cp = pytest.importorskip("cvxpy")
    y, x, step = cp.Variable(case.size), cp.Parameter(case.size), cp.Parameter(nonneg=True)
    penalty = case.penalty(y) if case.penalty else cp.Constant(0.0)
    objective = cp.Minimize(step * penalty + cp.sum_squares(y) / 2 - x @ y)
    return y, x, step, penalty, cp.Problem(objective, case.within(y) if case.within else [])


def reference(case, point):
    """The finite part of the function at a point, and how far the point is from its domain."""
    if case.least:
        return case.penalty(point) if case.penalty else 0.0, case.within(point) if case.within else 0.0
    y, _, _, penalty, problem = program(case)
    y.value = point
    with np.errstate(all="ignore"):
        return penalty.value, max((np.max(c.violation()) for c in problem.constraints), default=0.0)


def objective(case, y, x, step):
    penalty, violation = reference(case, y)
    assert violation < 1e-11
    return step * penalty + ((y - x) ** 2).sum() / 2


def test_every_public_operator_is_in_the_table():
    covered = {type(case.make(np.float32(S))).__name__ for case in TABLE.values()}
    assert covered == set(jp.prox.__all__) - {"Regularizer"}
    assert TABLE.keys() >= SAMPLE


def test_every_public_operator_is_in_the_manual():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "operators.md").read_text()
    assert [name for name in jp.prox.__all__ if f"| `{name}(" not in page] == ["Regularizer"]


@pytest.mark.usefixtures("x64")
class TestInDoublePrecision:
    @rows(lambda case: not case.least, quick=TABLE)
    @pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
    @given(x=POINTS, other=POINTS, step=STEPS)
    def test_a_convex_prox_matches_cvxpy_and_is_firmly_nonexpansive(self, case, x, other, step):
        x, other = x[: case.size], other[: case.size]
        ours = double(case, x, step)[0]
        y, at, length, _, problem = program(case)
        at.value, length.value = x, step
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        # An interior point is off by the root of its gap, so the objective is the sharper comparison.
        assert_allclose(ours, y.value, atol=1e-3)
        assert objective(case, ours, x, step) <= problem.value + x @ x / 2 + 1e-7 * max(1, abs(problem.value))

        gap = ours - double(case, other, step)[0]
        assert gap @ gap <= gap @ (x - other) + 1e-10

    @rows(lambda case: case.least, quick=TABLE)
    @given(x=POINTS, step=STEPS)
    @example(x=np.linspace(0.1, 5, LONGEST), step=1.25)
    @example(x=np.linspace(1, 3, LONGEST), step=2.5)
    @example(x=np.linspace(2, 5, LONGEST), step=6.0)
    def test_a_nonconvex_prox_reaches_the_least_objective(self, case, x, step):
        x = x[: case.size]
        ours, least = objective(case, double(case, x, step)[0], x, step), case.least(x, step)
        assert least - 1e-5 <= ours <= least + 1e-11

    @rows()
    @given(x=POINTS, step=STEPS)
    @example(x=np.zeros(LONGEST), step=1.0)
    def test_the_members_describe_one_function(self, case, x, step):
        y, value, _ = double(case, x, step)
        penalty, violation = reference(case, x[: case.size])
        assert value == (np.inf if violation > 1e-12 else pytest.approx(penalty, rel=1e-9, abs=1e-9))

        again, value, subgradient = double(case, y, step)
        assert value == pytest.approx(reference(case, y)[0], rel=1e-9, abs=1e-9)
        if is_set(case):
            assert value == 0 and not subgradient.any()
            assert_allclose(again, y, atol=1e-11)
        for point in [y] if case.within else [y, x[: case.size]]:
            short = min(step, 0.9 / case.modulus) if case.modulus else step
            if short > 0:
                moved = point + short * double(case, point)[2]
                assert_allclose(double(case, moved, short)[0], point, atol=1e-10)

    @rows()
    @given(x=POINTS, step=STEPS)
    def test_single_precision_agrees_and_stays_in_the_domain(self, case, x, step):
        y = single(case, x, step)[0]
        value = single(case, y, step)[1]
        if case.least:
            # Where two minimisers tie, rounding may pick either.
            penalty, violation = reference(case, np.float64(y))
            cost = step * penalty + ((y - x[: case.size]) ** 2).sum() / 2
            assert violation < 1e-5 and cost == pytest.approx(case.least(x[: case.size], step), 1e-5, 1e-5)
        else:
            exact = double(case, x, step)[0]
            assert_allclose(y, exact, atol=(1e-5 if case.exact else 1e-4) * max(1, np.abs(x).max()))
            penalty = reference(case, exact)[0]
        assert value == pytest.approx(penalty, rel=1e-4, abs=1e-4)

    @rows()
    def test_gradients_match_finite_differences_and_are_finite_at_kinks(self, case):
        weights = noise(1)[: case.size]

        def score(arguments):
            return flat(case.make(arguments[0]).prox(case.tree(arguments[2:]), arguments[1])) @ weights

        lowered = jax.jit(jax.grad(score)).lower(np.zeros(2 + case.size))
        gradient = lowered.compile(UNOPTIMIZED if "xla_cpu_small_call" in lowered.as_text() else QUICKLY)
        for seed, scale, step in [(2, 2.0, 0.6), (3, 0.4, 0.3), (4, 3.0, 2.7)]:
            arguments = np.array([S, step, *scale * noise(seed)[: case.size]])
            differences = [
                [double(case, at[2:], at[1], at[0])[0] @ weights for at in (arguments + h, arguments - h)]
                for h in 1e-6 * np.eye(arguments.size)
            ]
            assert_allclose(gradient(arguments), np.array(differences) @ [5e5, -5e5], atol=1e-5, rtol=1e-6)

        identities = np.concatenate(
            [np.eye(*np.resize(shape, 2)).ravel()[: np.prod(shape)] for shape in case.shapes]
        )
        for x in (np.zeros(case.size), np.ones(case.size), S * np.ones(case.size), 2 * identities):
            for strength, step in [(S, 1.0), (S, 0.0)] + [(0.0, 1.0)] * case.exact:
                assert np.isfinite(gradient(np.array([strength, step, *x]))).all(), (x, strength, step)


@rows(lambda case: case.vanishes and not case.within)
def test_a_penalty_of_strength_or_step_zero_returns_its_input(case):
    x = np.resize([0.0, 3.0, -4.0], case.size)
    assert_array_equal(single(case, x, strength=0.0)[0], x)
    assert_array_equal(single(case, x, step=0.0)[0], x)


@rows(lambda case: case.within and case.exact and not case.penalty)
@given(x=POINTS, other=POINTS)
def test_a_set_leaves_its_members_alone(case, x, other):
    member = single(case, x)[0]
    if not case.least:
        member = (member + single(case, other)[0]) / 2
    assert_allclose(single(case, member)[0], member, rtol=0, atol=2e-6 * np.abs(member).max())


@rows(lambda case: case.within and not case.penalty)
@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e8])
def test_a_set_holds_its_projection_from_any_distance(case, scale):
    for x in (noise(5), np.ones(LONGEST), 1 + 1e-3 * noise(6)):
        assert single(case, single(case, scale * x)[0])[1] == 0


@rows()
def test_nan_passes_through(case):
    for index in (0, case.size - 1):
        x = noise(7)
        x[index] = np.nan
        assert np.isnan(single(case, x)[0][index])
    assert np.isnan(single(case, np.full(LONGEST, np.nan))[0]).all()
    x[index] = np.inf
    y = single(case, x)[0]
    assert not np.isfinite(y).all() or np.isfinite(single(case, y)[1])


@rows(lambda case: case.within)
def test_a_projection_rounded_to_half_precision_is_in_the_domain(case):
    y = single(case, 2 * noise(8))[0].astype(jnp.bfloat16)
    value = jax.jit(lambda y: case.make(np.float32(S)).value(case.tree(y)), compiler_options=QUICKLY)(y)
    assert value.dtype == np.float32 and np.isfinite(value)


@pytest.mark.parametrize(
    "name", ["ElasticNet", "Box", "Simplex", "GroupL2", "Nuclear", slow("PlusQuadratic"), slow("Rotated")]
)
def test_half_precision_computes_in_single(name):
    case = TABLE[name]
    x = (2 * noise(8)[: case.size]).astype(jnp.bfloat16)
    y = jax.jit(lambda x: members(case, np.float32(S), x, np.float32(0.5))[0], compiler_options=QUICKLY)(x)
    assert_array_equal(np.float32(y), np.float32(single(case, x, 0.5)[0].astype(jnp.bfloat16)))


@rows()
def test_leaves_keep_their_own_dtypes_through_every_kind_of_method(case, x64):
    phi, x = case.make(np.float32(S)), case.tree(np.ones(case.size, np.float32))
    x["u"] = x["u"].astype(np.float16)
    methods = [
        jp.prox_sgd(np.float64(0.1), phi),
        jp.prox_rr(0.1, phi, 2),
        jp.rda(0.1, phi),
        jp.fista(0.1, phi),
    ]
    methods += [jp.normal_map(optax.sgd(0.1), phi, 0.05)]
    methods += [] if case.modulus else [jp.pgsg(0.1, 1.0, 5, phi)]

    def results(x):
        return [phi.prox(x, 0.5), phi.subgradient(x), *(m.update(x, m.init(x), x)[0] for m in methods)]

    for result in jax.eval_shape(results, x):
        chex.assert_trees_all_equal_shapes_and_dtypes(result, x)


@rows(lambda case: case.phase is not None)
def test_complex_points_keep_their_phase_or_are_refused(case):
    phi, x, phase = case.make(np.float32(S)), 2 * noise(9)[: case.size], 0.6 + 0.8j
    turned = np.complex64(phase * x)
    if not case.phase:
        with pytest.raises(TypeError, match="complex"):
            jax.eval_shape(lambda x: phi.prox(case.tree(x), 1.0), turned)
        return
    y, value, subgradient = jax.jit(functools.partial(members, case), compiler_options=QUICKLY)(
        np.float32(S), turned, np.float32(1)
    )
    real = single(case, x)
    assert_allclose(y, phase * real[0], atol=1e-5)
    assert_allclose(value, real[1], rtol=1e-5)
    if np.isfinite(value):
        assert_allclose(subgradient, phase * real[2], atol=1e-5)


@rows(quick=TABLE)
def test_the_traits_are_true(case, compilations):
    phi = case.make(np.float32(S))
    assert phi.weak_convexity == pytest.approx(case.modulus) and not isinstance(phi.weak_convexity, jax.Array)
    assert not compilations and not callable(phi)
    assert phi._traits.is_set == is_set(case)
    assert not (phi._traits.is_finite and case.within)
    with pytest.raises(ValueError, match="`step`"):
        phi.prox(case.tree(np.ones(case.size, np.float32)), -1.0)


@rows(lambda case: case.make(np.float32(S))._traits.is_elementwise)
def test_an_elementwise_operator_takes_a_step_per_entry(case):
    phi, x = case.make(np.float32(S)), np.float32(2 * noise(10)[: case.size])
    steps = np.resize(np.float32([0.5, 0.0, 3.0]), case.size)
    y = jax.jit(lambda x, steps: flat(phi.prox(case.tree(x), case.tree(steps))), compiler_options=QUICKLY)(
        x, steps
    )
    assert_allclose(y, [single(case, x, step)[0][i] for i, step in enumerate(steps)], atol=1e-5)


@rows(lambda case: 0 < case.modulus < np.inf and case.make(np.float32(S))._traits.is_elementwise)
def test_the_weak_convexity_is_the_least(case):
    grid = np.linspace(0.001, 4, 4000)
    values = np.array([case.penalty(np.array([point])) for point in grid])
    assert -np.diff(values, 2).min() / 1e-6 == pytest.approx(
        case.make(np.float32(S)).weak_convexity, rel=0.01
    )
