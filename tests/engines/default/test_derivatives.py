"""Derivatives of solutions on kinks and constraints, against finite differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import prox as p

pytestmark = [pytest.mark.usefixtures("quick_compilation", "x64", "standard_promotion"), pytest.mark.slow]


def data(rows, features=4):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features)) + 3
    return X, X @ np.linspace(-1, 1, features) + random.normal(size=rows)


def linear(loss, rows=40, extra=lambda s: p.SquaredL2(s), **options):
    def solution(X, y, strength):
        labels = (y > 0).astype(y.dtype) if loss == "hinge" else y
        problem = jp.problems.linear_model(X, labels, loss, extra(strength), fit_intercept=True, **options)
        start = {"coef": jnp.zeros(X.shape[1], X.dtype), "intercept": jnp.zeros((), X.dtype)}
        found = jp.solve(problem, start, tol="auto").params
        return jnp.append(found["coef"], found["intercept"])

    return solution, (*data(rows), np.float64(0.05))


def composite(rows):
    def solution(X, y, bend):
        def residuals(w, batch):
            return batch[0] @ (w + bend * w**3) - batch[1]

        problem = jp.problems.composite(residuals, (X, y), p.L1(1.0), p.SquaredL2(0.1))
        return jp.solve(problem, jnp.zeros(X.shape[1], X.dtype), tol="auto").params

    return solution, (*data(rows), np.float64(0.05))


def quadratic_program(seed):
    random = np.random.default_rng(seed)
    root, G, inside = random.normal(size=(10, 10)), random.normal(size=(20, 10)), random.normal(size=10)
    G[1] = G[0] + 10 ** random.uniform(-1.5, 0) * G[1]
    P, h = root @ root.T / 10 + 0.1 * np.eye(10), G @ inside + random.random(20) * (np.arange(20) >= 5)

    def solution(P, q, G, h):
        phi = p.Composed(p.Box(jnp.where(np.arange(20) < 5, h, -jnp.inf), h), G)
        return jp.solve(jp.Problem(lambda x, _: x @ P @ x / 2 + q @ x, None, phi), 0 * q, tol="auto").params

    return solution, (P, 3 * random.normal(size=10), G, h)


CASES = {
    "quantile": lambda: linear("quantile", 41, quantile=0.7),
    "absolute with L1": lambda: linear("absolute", 41, p.L1),
    "absolute on many rows": lambda: linear("absolute", 2001),
    "hinge": lambda: linear("hinge"),
    "fused quantile": lambda: linear("quantile", 41, lambda s: p.Composed(p.L1(s), jnp.diff), quantile=0.3),
    "composite": lambda: composite(30),
    "composite on many rows": lambda: composite(300),
    "quadratic program": lambda: quadratic_program(0),
}
# Differences need more digits than a linear model's engine finds on many rows. A `Composed` term gets them.
EXACT = {
    "absolute on many rows": linear("absolute", 2001, lambda s: p.Composed(p.SquaredL2(s), jnp.positive))[0]
}


@pytest.mark.parametrize("name", CASES)
def test_both_modes_match_finite_differences_and_float32_matches_float64(name):
    solution, inputs = CASES[name]()
    random, solution = np.random.default_rng(1), jax.jit(solution)
    moves = tuple(random.normal(size=np.shape(one)) for one in inputs)
    ends = [
        jax.jit(EXACT.get(name, solution))(
            *(one + side * move for one, move in zip(inputs, moves, strict=True))
        )
        for side in (1e-6, -1e-6)
    ]
    expected = (ends[0] - ends[1]) / 2e-6
    size, weights = np.abs(expected).max(), random.normal(size=expected.shape)
    np.testing.assert_allclose(jax.jvp(solution, inputs, moves)[1], expected, atol=1e-4 * size)

    def gradient(dtype):
        found = jax.grad(lambda inputs: solution(*inputs) @ dtype(weights))(tuple(map(dtype, inputs)))
        return np.concatenate([*map(np.ravel, found)])

    exact = gradient(np.float64)
    assert exact @ np.concatenate([*map(np.ravel, moves)]) == pytest.approx(
        weights @ expected, abs=1e-4 * size
    )
    np.testing.assert_allclose(gradient(np.float32), exact, atol=1e-3 * np.abs(exact).max())


def test_float32_jacobians_of_quadratic_programs_are_those_of_their_active_sets():
    solution = quadratic_program(0)[0]
    jacobian, solution, conditions = jax.jit(jax.jacrev(solution, 3)), jax.jit(solution), []
    for seed in range(300):
        P, _, G, h = inputs = quadratic_program(seed)[1]
        slack = h - G @ solution(*inputs)
        active = np.asarray(slack < 1e-9)
        K = np.block([[P, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
        if np.linalg.cond(K) <= 1e4 and slack[~active].min() > 1e-4:
            expected = np.linalg.inv(K)[:10, 10:] @ np.eye(20)[active]
            found = jacobian(*map(np.float32, inputs))
            np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())
            conditions.append(np.linalg.cond(K))
    assert len(conditions) > 200 and max(conditions) > 9000


@pytest.mark.parametrize("size", [3, 20], ids=["side by side", "one after another"])
@pytest.mark.parametrize("kind", ["constraint", "kinks", "penalty"])
def test_a_batch_of_solutions_has_a_gradient_for_what_they_share(kind, size):
    def solution(target, limit):
        if kind == "kinks":
            problem = jp.problems.linear_model(
                np.eye(size), target, "absolute", p.SquaredL2(1 / limit / size)
            )
            return jp.solve(problem, 0 * target, tol="auto").params
        phi = p.Box(-limit, limit) if kind == "penalty" else p.Composed(p.Box(-limit, limit), jnp.flip)
        return jp.solve(
            jp.Problem(lambda x, _: jnp.sum((x - target) ** 2), None, phi), target, tol="auto"
        ).params

    targets = np.random.default_rng(0).normal(size=(5, size))
    found = jax.grad(lambda limit: jnp.sum(jax.vmap(solution, (0, None))(targets, limit) ** 2))(0.5)
    assert float(found) == pytest.approx(np.sum(np.abs(targets) > 0.5), rel=1e-6)


def test_a_loss_with_its_own_reverse_rule_solves_a_sum_under_jit():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    def solution(target):
        problem = jp.Problem(lambda x, _: square(x - target).sum() / 2, None, p.Composed(p.L1(1.0), jnp.diff))
        return jp.solve(problem, 0 * target, tol="auto").params

    np.testing.assert_allclose(jax.jit(solution)(jnp.array([1.0, 0.0, 5.0])), [1, 1, 4], atol=1e-9)


def test_a_derivative_that_must_be_nan_warns_and_says_why():
    def first(slope, phi, **options):
        problem = jp.Problem(lambda x, _: slope * x[0] + x[1], None, phi)
        return jp.solve(problem, jnp.zeros(2), tol="auto", **options).params[0]

    line = p.Composed(p.Box(1.0, 1.0), jnp.sum)
    for slope, reason in (1.0, "singular"), (2.0, "did not converge"):
        with pytest.warns(RuntimeWarning, match=reason):
            assert np.isnan(jax.jit(jax.grad(first))(slope, line))
            jax.effects_barrier()
