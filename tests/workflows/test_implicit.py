"""Derivatives of solutions, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from tests.support import regression

pytestmark = pytest.mark.usefixtures("x64", "quick_compilation")
X, Y = regression(60, 8)
TRAIN, HELD = slice(40), slice(40, None)
GROUPS = np.arange(8) // 3


def validation(w):
    return jnp.mean((X[HELD] @ w - Y[HELD]) ** 2)


def differences(function, at, step=1e-5):
    moves = step * np.eye(np.size(at)).reshape(-1, *np.shape(at))
    return np.reshape([function(at + move) - function(at - move) for move in moves], np.shape(at)) / (
        2 * step
    )


def solved(problem, start):
    """A solution by plain proximal gradient steps, which compile far faster than the default solver."""

    def step(_, x):
        grads = jnp.conj(jax.grad(problem.loss)(x, problem.data))
        return problem.regularizer.prox(x - 0.2 * grads, 0.2)

    return jp.implicit_solution(problem, jax.lax.fori_loop(0, 2000, step, start))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "strengths"),
    [
        (jp.prox.L1, np.linspace(0.02, 0.09, 8)),
        (lambda s: jp.prox.GroupL2(s, groups=GROUPS), [0.05, 0.1, 2.0]),
    ],
    ids=["lasso", "group lasso"],
)
def test_the_default_solver_matches_finite_differences(penalty, strengths):
    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        strengths, data = inputs
        problem = jp.problems.linear_model(data, Y[TRAIN], "squared", penalty(strengths))
        return validation(jp.solve(problem, jnp.zeros(8), tol=1e-13).params)

    strengths, data = np.array(strengths), X[TRAIN]
    by_strength, by_data = loss((strengths, data))[1]
    assert 0 < np.count_nonzero(by_strength) < len(strengths)
    np.testing.assert_allclose(by_strength, differences(lambda s: loss((s, data))[0], strengths), 1e-6, 1e-9)
    np.testing.assert_allclose(by_data, differences(lambda a: loss((strengths, a))[0], data), 1e-6, 1e-9)


@pytest.mark.slow
def test_closed_over_values_and_the_history_have_derivatives():
    def outputs(center):
        order = jnp.argsort(center)  # traced integers, which the loss closes over too
        problem = jp.Problem(lambda x, _: jnp.sum((x - center[order]) ** 2), None, jp.prox.L1(1.0))
        result = jp.solve(problem, jnp.ones(2), tol=1e-12, epochs=20, trials=2)
        objective = result.history["objective"][0]
        return jnp.stack([*result.params[1], objective[-1], objective[0]])

    jacobian = jax.jacrev(jax.jit(outputs))(np.array([0.2, 3.0]))
    np.testing.assert_allclose(jacobian[:3], [[0, 0], [0, 1], [0.4, 1]], atol=1e-9)
    assert np.isnan(jacobian[3]).any()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_epochs():
    def stored(epochs):
        def solution(strength):
            problem = jp.problems.linear_model(X, Y, "squared", jp.prox.L1(strength))
            if epochs % 2:
                return jp.solve(problem, jnp.zeros(8), epochs=epochs, metrics={}).params
            optimizer = jp.fista(0.2, problem.regularizer)
            return jp.implicit_solution(
                problem, jp.solve(problem, jnp.zeros(8), optimizer, epochs=epochs).params
            )

        kept = jax.eval_shape(lambda s: jax.vjp(solution, s)[1], 0.1)
        return sum(leaf.size for leaf in jax.tree.leaves(kept))

    assert 0 < stored(11) == stored(10_001)
    assert 0 < stored(10) == stored(10_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty",
    [
        lambda s: jp.prox.MCP(s, 30.0),
        lambda s: jp.prox.L2Ball(5 * s),
        lambda s: jp.prox.PlusQuadratic(jp.prox.KSparse(2), s),
        jp.prox.TotalVariation1D,
    ],
    ids=["MCP", "ball", "nonconvex set", "total variation"],
)
def test_other_regularizers_on_sparse_data(penalty):
    def loss(strength):
        data = scipy.sparse.csr_array(X[TRAIN])
        return validation(
            solved(jp.problems.linear_model(data, Y[TRAIN], "squared", penalty(strength)), jnp.zeros(8))
        )

    both = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(0.1)[1], differences(lambda s: both(s)[0], 0.1), rtol=1e-6)


@pytest.mark.slow
def test_complex_parameters_in_both_modes_and_to_second_order():
    A, b = X[:, :4] + 1j * X[:, 4:], Y + 0.5j * X[:, 0]

    def loss(strength):
        problem = jp.Problem(lambda x, _: jnp.mean(jnp.abs(A @ x - b) ** 2) / 4, None, jp.prox.L1(strength))
        x = solved(problem, jnp.zeros(4, complex))
        return jnp.sum(x.real * x.imag + x.imag)

    both = jax.jit(lambda s: jax.jvp(jax.value_and_grad(loss), (s,), (1.0,)))
    (_, reverse), (forward, second) = both(0.1)
    np.testing.assert_allclose([reverse, forward], differences(lambda s: both(s)[0][0], 0.1), rtol=1e-6)
    np.testing.assert_allclose(second, differences(lambda s: both(s)[0][1], 0.1), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_collinear_features_give_shared_derivatives_and_nan_for_the_rest(dtype):
    twice = np.column_stack([X[:, 0], X]).astype(dtype)

    def outputs(strength):
        w = solved(jp.problems.linear_model(twice, Y, "squared", jp.prox.L1(strength)), jnp.zeros(9, dtype))
        return jnp.stack([w[0] + w[1], w[0]]), w

    (shared, alone), w = jax.jit(jax.jacrev(outputs, has_aux=True))(dtype(0.05))
    w = np.asarray(w[1:])
    active = X[:, w != 0]
    expected = -np.linalg.solve(active.T @ active / 60, np.sign(w[w != 0]))[0]
    np.testing.assert_allclose(shared, expected, rtol=1e-4)
    assert w[0] != 0 and np.isnan(alone)


def test_a_nonsmooth_loss_is_refused():
    with pytest.raises(ValueError, match="smooth loss"):
        jp.implicit_solution(jp.problems.linear_model(X, Y, "absolute"), jnp.zeros(8))
