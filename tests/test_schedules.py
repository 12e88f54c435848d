import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import schedules as s

pytestmark = pytest.mark.usefixtures("quick_compilation")

K = np.arange(400, dtype=np.int32)


@pytest.mark.usefixtures("standard_promotion")
def test_values_and_totals():
    assert_allclose(s.polynomial(2.0, 0.7, offset=5)(K), 2 / (5 + K) ** 0.7, rtol=1e-5)
    assert_allclose(s.constant_total(3.0, 7)(K), np.where(K < 7, 3 / 7, 0), rtol=1e-6)
    assert_allclose(s.geometric_total(0.2, 4.0)(K), 0.2 * 0.95**K, rtol=1e-5)
    assert s.geometric_total(0.2, 4.0)(K).sum() == pytest.approx(4.0)
    assert list(s.geometric_total(1.0, 1.0)(K)[:2]) == [1, 0]
    assert s.geometric_total(1e-8, 1.0)(10**8) == pytest.approx(1e-8 / np.e, rel=1e-5, abs=0)
    assert_allclose(s.per_epoch(optax.linear_schedule(1.0, 0.0, 8), 50)(K), 1 - K // 50 / 8)


def test_solodovs_conditions():
    rules = s.solodov(0.3, 0.6, offset=4.0, prox_ratio=2.0, momentum=0.9, tolerance=1e-3)
    first, late = (np.array([rule(k) for rule in rules]) for k in (0, 10**9))
    assert_allclose(first, [0.3 / 4**0.6, 0.6 / 4**0.6, 0.9, 1e-3], rtol=1e-5)
    assert late[0] == pytest.approx(0.3 / 10 ** (9 * 0.6), rel=1e-5)
    assert_allclose(late / late[0], [1, 1, 0, 0], atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda v: s.polynomial(v, v, offset=v),
        lambda v: s.constant_total(v, 9),
        lambda v: s.geometric_total(v, 2 * v),
        lambda v: s.per_epoch(s.solodov(v, v).momentum, 2),
    ],
)
def test_parameters_are_leaves(make):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def step(optimizer):
        return optimizer.update(1.0, jax.tree.map(lambda count: count + 3, optimizer.init(0.0)), 0.0)[0]

    values = [-step(jp.prox_sgd(make(v), jp.prox.Zero())) for v in (0.25, 0.5)]
    assert values[0] != values[1]
    assert_allclose(jax.jit(jax.vmap(lambda v: make(v)(3)))(jnp.array([0.25, 0.5])), values, rtol=1e-6)


@pytest.mark.parametrize("failure", [None, 0.9, 0.05])
@pytest.mark.parametrize(
    ("lipschitz", "rho", "gamma"), [(3.0, 2.0, None), (1e-3, 0.1, 9.0), (1.0, 0.0, None)]
)
def test_budgets_satisfy_the_bounds_in_the_proofs(failure, lipschitz, rho, gamma):
    budget = s.pgsg_budget(0.01, failure, lipschitz=lipschitz, weak_convexity=rho, gap=5.0, prox_step=gamma)
    gamma, _, inner, outer, copies, final = budget
    mu, target = 1 / gamma - rho, 0.01 * min(1, gamma**2)
    # Theorem 3.3's bound on the mean square distance from the proximal point.
    bound = 4 / (outer * mu) * (5.0 + outer * 72 * lipschitz**2 / (mu * (inner + 1)))
    assert inner >= 11 / (gamma * mu) ** 2
    if failure is None:
        assert 0.49 * target < bound <= target and copies is final is None
        return
    # Proposition 3.5 for the last solve, then Markov's inequality for the best copy and for the worst test.
    error = 144 * lipschitz**2 / (mu**2 * (final + 1)) + 60 * bound / (
        (gamma * mu) ** 4 * final * (final + 1)
    )
    chance = ((2 * error + 2 * bound) / (target / 4)) ** copies + copies * error / (target / 4)
    assert min(failure, 0.5) / 20 < chance <= failure


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: s.polynomial(1.0, offset=0), "`offset`"),
        (lambda: s.polynomial(1.0, -1.0), "`exponent`"),
        (lambda: s.constant_total(1.0, 0), "`length`"),
        (lambda: s.geometric_total(2.0, 1.0), "`initial` must not exceed `total`"),
        (lambda: s.per_epoch(0.1, 5), "`schedule`"),
        (lambda: s.solodov(1.0, 1.5), "`exponent` must be above 0 and at most 1"),
        (lambda: s.pgsg_budget(0.1, 1.0, lipschitz=1, weak_convexity=1, gap=1), "`failure_probability`"),
        (lambda: s.pgsg_budget(0.1, lipschitz=1, weak_convexity=1, gap=1, prox_step=1), "`prox_step` times"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_solodovs_sequences_are_their_formulas():
    rules = s.solodov(0.3, 0.6, offset=4.0, prox_ratio=2.0, momentum=0.9, tolerance=1e-3)
    decay = (4 / (4 + K)) ** 1.2
    expected = 0.3 / (4 + K) ** 0.6, 0.3 / (4 / 2 ** (1 / 0.6) + K) ** 0.6, 0.9 * decay, 1e-3 * decay
    assert_allclose([rule(K) for rule in rules], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("lipschitz", "inner", "final"),
    # `mu = 0.5`, `m = 0.3 * 0.4²`, and 5 copies. Noise sets both lengths, or the least that the proofs allow.
    [
        (0.7, 576 * 24 * 1.4**2 / 0.048, 2304 * 1.4**2 / 0.048 * 5 / 0.07),
        (1e-4, 275, 275 * np.sqrt(5 / 0.07)),
    ],
)
def test_budgets_are_their_formulas(lipschitz, inner, final):
    budget = s.pgsg_budget(0.3, 0.07, lipschitz=lipschitz, weak_convexity=2.0, gap=1.7, prox_step=0.4)
    assert budget.copies == 5
    found = np.array([budget.inner_steps, budget.outer_steps, budget.final_steps])
    # Each is rounded up to a whole number.
    assert_allclose(found - 0.5, [inner, 8 * 1.7 * 24 / (0.5 * 0.048), final], rtol=0, atol=0.5 + 1e-6)
