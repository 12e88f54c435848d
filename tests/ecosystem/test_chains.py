"""Chains and wrappers that once gave a wrong answer with no sign."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import jaxprox as jp
from tests.support import assert_trees_close, assert_trees_equal, lasso, regression, slow, soft

pytestmark = pytest.mark.usefixtures("standard_promotion", "quick_compilation")
L1, START = jp.prox.L1(0.1), np.zeros(5, np.float32)
METHOD, SCALE = jp.norm_sgd(0.1, L1), optax.scale(0.5)
EXACT = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(*regression()).coef_


def loop(optimizer, loss, params, steps, state=None, **extra):
    def step(_, carry):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, **extra)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params) if state is None else state))


def squares(w):
    return lasso().loss(w, lasso().data)


def assert_solved(found, exact=EXACT, tolerance=1e-3):
    assert 0 < np.count_nonzero(exact) < len(exact)
    np.testing.assert_array_equal(found == 0, exact == 0)
    np.testing.assert_allclose(found, exact, atol=tolerance)


def backtracking():
    return optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True))


@pytest.mark.parametrize("inner", [slow(optax.lbfgs), backtracking])
def test_a_line_search_in_solve(inner):
    assert_solved(jp.solve(lasso(), START, jp.normal_map(inner(), L1), epochs=60, metrics={}).params)


@pytest.mark.slow
def test_lbfgs_on_correlated_columns_at_any_prox_step():
    X, y = regression(60, 20, seed=3)
    X = (X + 0.7 * X[:, :1]) * np.linspace(0.5, 2, 20)[None]
    exact = Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(X, y).coef_

    def loss(w):
        return optax.l2_loss(X @ w, y).mean()

    @jax.jit
    def run(prox_step):
        return loop(jp.normal_map(optax.lbfgs(), L1, prox_step), loss, jnp.zeros(20), 3000, value_fn=loss)[0]

    for prox_step in (0.1, 1.0, 10.0):
        found = np.array(run(prox_step), float)
        np.testing.assert_array_equal(found == 0, exact == 0)
        # A search compares values, so it is those that float32 limits.
        ours, least = (np.mean((X @ w - y) ** 2) / 2 + 0.1 * np.abs(w).sum() for w in (found, exact))
        assert ours <= least * (1 + 1e-5)


@pytest.mark.slow
def test_a_line_search_takes_the_losss_arguments_and_stores_no_merit_as_its_value():
    def loss(w, centre):
        return jnp.sum((w - centre) ** 2) / 2

    optimizer, centre = jp.normal_map(backtracking(), L1), np.array([2.0, 0.05, -1.0], np.float32)

    def step(_, carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, centre, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, centre=centre
        )
        return optax.apply_updates(params, updates), state

    assert_solved(
        jax.lax.fori_loop(0, 20, step, (jnp.ones(3), optimizer.init(jnp.ones(3))))[0], soft(centre, 0.1)
    )
    with pytest.raises(ValueError, match="value_fn=loss"):
        optimizer.update(centre, optimizer.init(centre), centre)


LOADED = np.array([[0.5, 0.0, -0.03], [0.0, 2.0, 0.01]], np.float32)
OLD = np.array([[1.0, -2.0, 0.3], [0.4, 0.2, -0.6]], np.float32)


@pytest.mark.parametrize(
    "optimizer",
    [
        jp.normal_map(optax.adam(0.01), L1, 5.0),
        jp.normal_map(optax.sgd(0.01), L1, 5.0),
        jp.normal_map(optax.sgd(0.01), jp.prox.KSparse(4)),
        slow(jp.normal_map(optax.sgd(0.01, momentum=0.9), jp.prox.Box(-1.0, 2.0))),
        slow(jp.normal_map(optax.contrib.schedule_free_sgd(0.01), L1)),
        jp.norm_sgd(0.01, jp.prox.Nuclear(0.1)),
        jp.rda(0.01, L1),
        slow(jp.fista(0.01, L1)),
        slow(jp.pgsg(0.5, 0.1, 2, L1)),
        slow(jp.networks.prune(optax.adam(0.01), 0.5)),
        slow(jp.networks.quantize(optax.adam(0.01), 4)),
    ],
)
def test_weights_that_are_loaded_after_init_are_kept(optimizer):
    def loss(w):
        return jnp.sum(jnp.sin(w))

    run = jax.jit(lambda state: loop(optimizer, loss, LOADED, 3, state)[0])
    assert_trees_close(run(optimizer.init(OLD)), run(optimizer.init(LOADED)), 1e-6)


def test_loading_works_without_jit_and_keeps_a_rate_that_was_set():
    optimizer = jp.normal_map(optax.inject_hyperparams(optax.sgd)(1.0), L1)
    state = optimizer.init(OLD)
    state.inner_state.hyperparams["learning_rate"] = jnp.zeros(())
    np.testing.assert_allclose(optimizer.update(OLD, state, LOADED)[0], 0, atol=1e-6)


@pytest.mark.parametrize("inner", [optax.sgd(0.1), optax.sgd(optax.constant_schedule(0.1))])
def test_a_scheduled_strength_is_not_taken_for_loaded_weights(inner):
    centre, strength = np.array([2.0, 0.3, -1.0]), optax.linear_schedule(0.8, 0.1, 30)
    optimizer = optax.inject_hyperparams(lambda s: jp.normal_map(inner, jp.prox.L1(s)))(strength)
    x = z = np.zeros(3)
    for k in range(30):
        z = z - 0.1 * (x - centre + z - x)
        x = soft(z, 0.8 - 0.7 * k / 30)
    found = loop(optimizer, lambda w: jnp.sum((w - centre) ** 2) / 2, jnp.zeros(3), 30)[0]
    np.testing.assert_allclose(found, x, atol=1e-5)


def prox_of_average(state):
    return soft(optax.contrib.schedule_free_eval_params(state.inner_state, state.z), 0.1)


@pytest.mark.slow
def test_a_schedule_free_optimiser_reports_the_prox_of_its_average():
    optimizer = jp.normal_map(optax.contrib.schedule_free_sgd(0.3), L1)
    params, state = loop(optimizer, squares, START, 8)
    expected = prox_of_average(state)
    assert np.abs(expected - params).max() > 1e-3 and (expected == 0).any()
    assert state._fields == ("z", "inner_state")
    assert_trees_close(jp.eval_params(state, params), expected, 1e-6)
    assert_trees_close(jax.jit(jp.eval_params)(state, params), expected, 1e-6)
    result = jp.solve(lasso(), START, optax.apply_if_finite(optimizer, 1), epochs=8, metrics={})
    assert_trees_close(result.params, expected, 1e-5)

    stored = pickle.loads(pickle.dumps(state))
    with pytest.warns(UserWarning, match=r"eval_params\(state, params, optimizer\)"):
        assert_trees_equal(jp.eval_params(stored, params), params)
    assert_trees_close(jp.eval_params(stored, params, optimizer), expected, 1e-6)


def test_an_average_is_not_reported_with_an_outdated_regulariser():
    inner = optax.contrib.schedule_free_sgd(0.3)
    params, state = loop(
        jp.normal_map(inner, L1), squares, START, 8, jp.normal_map(inner, jp.prox.L1(0.5)).init(START)
    )
    with pytest.warns(UserWarning, match="latest optimiser"):
        jp.eval_params(state, params)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.chain(optax.chain(optax.clip(9.0), METHOD), SCALE), "link after"),
        (optax.named_chain(("z", METHOD), ("a", SCALE)), "link after"),
        (optax.apply_if_finite(optax.chain(METHOD, SCALE), 1), "link after"),
        (optax.chain(optax.apply_if_finite(METHOD, 1), SCALE), "link after"),
        (optax.MultiSteps(optax.chain(METHOD, SCALE), 2), "link after"),
        (optax.chain(optax.masked(METHOD, True), optax.masked(SCALE, True)), "link after"),
        (optax.chain(optax.adam(0.1), METHOD), "in front.*normal_map"),
        (optax.chain(optax.sgd(optax.linear_schedule(0.0, 0.1, 10)), METHOD), "in front"),
        (optax.apply_if_finite(optax.named_chain(("a", optax.sgd(0.1)), ("b", METHOD)), 1), "in front"),
    ],
)
def test_solve_refuses_a_chain_in_the_wrong_order(optimizer, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(lasso(), START, optimizer)


def check(problem, start, optimizer):
    """Runs the checks of `solve`, and compiles no run."""
    jax.eval_shape(lambda: jp.solve(problem, start, optimizer, epochs=1, metrics={}))


@pytest.mark.parametrize("link", [optax.clip_by_global_norm(0.2), optax.freeze(True), optax.scale_by_adam()])
def test_solve_warns_of_a_link_that_upsets_the_balance_with_the_penalty(link):
    with pytest.warns(UserWarning, match="Move it inside"):
        check(lasso(), START, optax.chain(link, METHOD))


@pytest.mark.slow
def test_solve_accepts_harmless_chains_in_silence():
    problem = jp.problems.linear_model(*regression(), "squared", L1, fit_intercept=True)
    on, off = {"coef": True, "intercept": False}, {"coef": False, "intercept": True}
    apart = optax.chain(optax.masked(METHOD, on), optax.masked(optax.sgd(0.1), off))
    front = optax.chain(optax.zero_nans(), optax.clip(1.0), optax.add_decayed_weights(500.0), METHOD)
    projected = optax.chain(optax.scale_by_adam(), jp.prox_sgd(0.1, jp.prox.NonNegative()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check(problem, {"coef": START, "intercept": 0.0}, apart)
        check(lasso(), START, optax.MultiSteps(front, 3))
        check(jp.problems.linear_model(*regression(), "squared"), START, projected)


def test_a_method_within_a_method_is_refused_unless_they_share_no_leaf():
    inner, params = jp.prox_sgd(0.1, L1), {"w": OLD, "b": START}
    with pytest.raises(ValueError, match=r"with `\+`"):
        jp.normal_map(inner, jp.prox.Nuclear(0.1))
    for outer in (jp.normal_map(optax.chain(optax.clip(1.0), inner), L1), jp.networks.prune(inner, 0.5)):
        with pytest.raises(ValueError, match=r"with `\+`"):
            outer.init(params)
    biases = optax.partition({"w": optax.sgd(0.1), "b": inner}, {"w": "w", "b": "b"})
    jp.normal_map(biases, jp.prox.Separable({"w": L1, "b": None})).init(params)
    jp.normal_map(jp.prox_sgd(0.1, jp.prox.Zero()), L1).init(params)
