"""The `multipliers` link: its recurrence, its answers from minibatches, and what `solve` checks of it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from tests.engines.default import sums

p = jp.prox
pytestmark = pytest.mark.usefixtures("standard_promotion")
L1, BALL = p.L1(0.1), p.Composed(p.Box(-np.inf, 1.0), lambda x: jnp.sum(x**2))
TARGET = np.array([2.0, 0.05, -1.0])


def problem_with(phi, **options):
    return jp.Problem(sums.distance_to(TARGET), None, phi, **options)


def test_the_recurrence(x64):
    matrix, mu = np.array([[1.0, -1, 0], [2, 0, 1]]), 0.5
    link = jp.multipliers(p.Composed(p.L1(0.3), matrix) + BALL, lambda k: 0.5 / (1.0 + k.astype(float)), mu)
    state, u, w = link.init(TARGET), np.zeros(2), 0.0
    for k, x in enumerate(np.random.default_rng(0).normal(size=(5, 3)) * [[0.05], [1], [2], [0.1], [1]]):
        grads, state = link.update(np.ones(3), state, x)
        v, z = np.clip(matrix @ x / mu + u, -0.3, 0.3), max((x @ x - 1) / mu + w, 0)
        assert_allclose(grads, 1 + matrix.T @ v + 2 * z * x, rtol=1e-12)
        u, w = u + 0.5 / (1 + k) * (v - u), w + 0.5 / (1 + k) * (z - w)


def fused(rows):
    phi = p.L1(0.1) + p.Composed(p.L1(0.1), jnp.diff)
    return sums.least_squares(phi, lambda cp, x: 0.1 * cp.norm1(x) + 0.1 * cp.norm1(cp.diff(x)), rows)


@pytest.mark.parametrize("make", [sums.zero_sum, sums.quadratic_constraint, fused])
@pytest.mark.parametrize("inner", ["sgd", "adam"])
@pytest.mark.slow
def test_minibatches_reach_cvxpy_and_its_zeros(make, inner):
    case, steps = make(rows=2000), 100_000
    penalty, term = case.problem.regularizer.terms
    rate = optax.exponential_decay(3e-3, steps, 1e-3)
    method = jp.norm_sgd(rate, penalty) if inner == "sgd" else jp.normal_map(optax.adam(rate), penalty)
    optimizer = optax.chain(jp.multipliers(term, 1e-2), method)
    result = jp.solve(case.problem, np.float32(case.start), optimizer, epochs=steps // 100, batch_size=20)
    solution = sums.reference(case)[0]
    assert_allclose(result.params, solution, atol=1e-3)
    assert np.mean(np.asarray(result.params)[np.abs(solution) < 1e-6] == 0) >= 0.9
    assert result.history["residual"][-1] < 1e-2


@pytest.mark.usefixtures("quick_compilation")
def test_tol_tests_the_whole_problem_and_a_problem_takes_the_sum():
    optimizer = optax.chain(jp.multipliers(BALL, 0.2), jp.prox_sgd(0.05, L1))
    result = jp.solve(problem_with(None), jnp.zeros(3), optimizer, tol=1e-4, epochs=5000)
    assert result.status == jp.Status.CONVERGED
    assert_allclose(result.params, np.array([1.9, 0, -0.9]) / np.hypot(1.9, 0.9), atol=1e-4)
    assert result.history["objective"][0] == pytest.approx(TARGET @ TARGET / 2)


@pytest.mark.parametrize(
    ("phi", "optimizer"),
    [
        (2 * p.L1(0.05) + BALL, optax.chain(jp.multipliers(BALL, 0.1), jp.norm_sgd(0.1, L1))),
        (
            p.ElasticNet(0.1, 0.2) + BALL,
            optax.chain(jp.multipliers(p.SquaredL2(0.2) + BALL, 0.1), jp.rda(0.1, L1)),
        ),
        (BALL + L1, optax.chain(jp.multipliers(L1, 0.1), jp.multipliers(BALL, 0.1), optax.adam(0.1))),
    ],
)
@pytest.mark.usefixtures("quick_compilation")
def test_any_division_of_the_terms_is_accepted(phi, optimizer):
    result = jax.eval_shape(lambda: jp.solve(problem_with(phi), jnp.zeros(3), optimizer, epochs=1))
    assert result.params.shape == (3,)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.chain(jp.multipliers(BALL, 0.1), jp.norm_sgd(0.1, p.L1(0.101))), "another problem"),
        (optax.chain(jp.multipliers(BALL + L1, 0.1), jp.norm_sgd(0.1, L1)), "another problem"),
        (optax.chain(jp.multipliers(BALL, 0.1), optax.sgd(0.1)), "another problem"),
        (jp.norm_sgd(0.1, L1), "multipliers"),
        (jp.norm_sgd(0.1, L1 + BALL), "no usable prox.*multipliers"),
        (optax.chain(jp.norm_sgd(0.1, L1), jp.multipliers(BALL, 0.1)), "link after"),
        (optax.chain(optax.sgd(0.1), jp.multipliers(BALL + L1, 0.1)), "in front"),
    ],
)
@pytest.mark.usefixtures("quick_compilation")
def test_an_optimizer_for_another_problem_is_refused(optimizer, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(problem_with(L1 + BALL), jnp.zeros(3), optimizer)


def test_bad_arguments_name_themselves():
    for arguments, name in [
        ((L1, 2.0), "learning_rate"),
        ((L1, 0.1, 0.0), "smoothing"),
        ((jnp.sum, 0.1), "term"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            jp.multipliers(*arguments)
    with pytest.raises(ValueError, match="in front"):
        jp.normal_map(optax.chain(jp.multipliers(BALL, 0.1), optax.sgd(0.1)), L1).init(jnp.zeros(3))
