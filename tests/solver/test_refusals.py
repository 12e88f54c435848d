"""Calls that `solve` must refuse, and near misses that it must not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.solver.test_solve import START, run
from tests.support import lasso, regression

pytestmark = pytest.mark.usefixtures("standard_promotion", "quick_compilation")
L1 = jp.prox.L1(0.1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"params": np.zeros(5, int)}, TypeError, "`params` has dtype int64.*astype"),
        ({"params": START + np.nan}, ValueError, "`params` must be finite"),
        ({"params": np.zeros(4)}, ValueError, r"`params` has shape \(4,\).*jnp.zeros\(\(5,\)\)"),
        ({"problem": abs}, TypeError, "`problem` must be a `jaxprox.Problem`"),
        (
            {"problem": jp.Problem(lambda x, _: x**2)},
            ValueError,
            r"`loss` must return a scalar.*\(5,\).*mean",
        ),
        ({"epochs": 1.5}, TypeError, "`epochs` must be an integer"),
        ({"batch_size": 0}, ValueError, "`batch_size` must be at least 1"),
        ({"trials": 0}, ValueError, "`trials` must be at least 1"),
        ({"sampling": "random"}, ValueError, "`sampling` must be one of 'reshuffle'"),
        ({"tol": -1.0}, ValueError, "`tol` must be finite and at least 0"),
        ({"tol": "best"}, ValueError, '`tol` must be "auto", a number'),
        ({"tol": "auto"}, ValueError, "Leave `optimizer` out, or give `tol` a number"),
        ({"epochs": 10**9}, ValueError, "`epochs` must be at most 100,000,000"),
        ({"epochs": 2**31}, ValueError, "`epochs` must be at most"),
        ({"trials": 10**6}, ValueError, "`trials` must be at most 100,000"),
        ({"trials": 10**4, "epochs": 10**6}, ValueError, "times `epochs` at most"),
        ({"problem": jp.Problem(lambda x, _: (x @ x, {}))}, ValueError, "has_aux=True"),
        ({"problem": jp.Problem(lambda x, _: x @ x, has_aux=True)}, ValueError, "Leave `has_aux` out"),
        ({"problem": jp.Problem(lambda x, _, key: x @ x)}, TypeError, "takes_key=True"),
        (
            {"problem": jp.Problem(lambda x, _, key: x @ x, takes_key=True), "tol": 1e-3},
            ValueError,
            "a loss that takes a key",
        ),
        ({"key": 3}, TypeError, r"`key` must be one JAX key.*random.key"),
        ({"metrics": ["objective"]}, TypeError, "`metrics` must map names to functions"),
        ({"resume": START}, TypeError, "`resume` must be the `Result`"),
        (
            {"optimizer": jp.norm_prr(0.1, L1, 7), "batch_size": 4},
            ValueError,
            "steps_per_epoch=7.*has 8 batches",
        ),
        (
            {"problem": jp.Problem(lambda x, b: x @ x, jp.Stream(jax.random.bits, 5)), "tol": 1e-3},
            ValueError,
            "`tol` cannot be tested on a `Stream`",
        ),
        (
            {"problem": jp.Problem(lambda x, _: 0.0, prox_loss=lambda _: L1)},
            ValueError,
            "ignore the problem's `prox_loss`",
        ),
    ],
)
def test_bad_arguments_are_named_before_any_compilation(changes, error, message, compilations):
    with pytest.raises(error, match=message):
        jp.solve(**{"problem": lasso(), "params": START, "optimizer": jp.norm_sgd(0.1, L1)} | changes)
    assert compilations == []


def chained(method):
    return optax.chain(optax.clip(10.0), method)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.adam(0.1), "ignore the problem's regularizer.*normal_map"),
        (jp.norm_sgd(0.1, jp.prox.Zero()), "ignore the problem's regularizer"),
        (jp.norm_sgd(0.1, jp.prox.L1(0.11)), "ignore the problem's regularizer"),
        (chained(jp.norm_sgd(0.1, jp.prox.NonNegative())), "ignore the problem's regularizer"),
        (chained(jp.prox_rr(0.1, L1, 7)), "steps_per_epoch=7"),
        (optax.inject_hyperparams(jp.prox_rr)(0.1, L1, 7), "steps_per_epoch=7"),
        (optax.chain(jp.norm_sgd(0.1, L1), optax.scale(0.5)), "Put the method last"),
    ],
)
def test_an_optimiser_for_another_problem_is_refused(optimizer, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(lasso(), START, optimizer)


def test_a_traced_strength_does_not_hide_a_missing_regularizer():
    with pytest.raises(ValueError, match="ignore the problem's regularizer"):
        jax.jit(lambda strength: jp.solve(lasso(strength=strength), START, optax.sgd(0.1)))(0.1)


@pytest.mark.parametrize(
    "optimizer", [chained(jp.norm_sgd(0.05, L1)), jp.norm_sgd(0.05, jp.prox.ElasticNet(0.1, 0.0))]
)
def test_an_equivalent_optimiser_is_accepted(optimizer):
    result = jax.jit(
        lambda: jp.solve(lasso(), START, optimizer, epochs=6, batch_size=4, key=jax.random.key(1))
    )()
    np.testing.assert_allclose(result.params, run().params, atol=1e-6)


def test_multi_steps_counts_merged_batches():
    options = {"epochs": 2, "sampling": "cyclic"}
    merged = jp.solve(lasso(), START, optax.MultiSteps(jp.prox_rr(0.1, L1, 3), 2), batch_size=5, **options)
    plain = jp.solve(lasso(), START, jp.prox_rr(0.1, L1, 3), batch_size=10, **options)
    np.testing.assert_allclose(merged.params, plain.params, atol=1e-6)


def test_a_partition_must_match_the_separable_regularizer():
    problem = jp.problems.linear_model(*regression(), "squared", L1, fit_intercept=True)
    start = {"coef": START, "intercept": 0.0}

    def split(coef, intercept):
        return optax.partition(
            {"on": jp.norm_sgd(0.5, L1), "off": optax.sgd(0.5)}, {"coef": coef, "intercept": intercept}
        )

    assert jp.solve(problem, start, split("on", "off"), tol=1e-4).status == jp.Status.CONVERGED
    with pytest.raises(ValueError, match="ignore the problem's regularizer"):
        jp.solve(problem, start, split("off", "on"))


def test_a_problem_without_a_regularizer_takes_the_methods():
    bare = jp.problems.linear_model(*regression(), "squared")
    result = jp.solve(bare, START, jp.norm_sgd(0.05, L1), epochs=6, batch_size=4, key=jax.random.key(1))
    np.testing.assert_array_equal(result.history["objective"], run().history["objective"])


def test_resume_from_an_unlike_call_is_refused():
    first = run()
    with pytest.raises(ValueError, match="Pass the same `metrics`"):
        run(resume=first, metrics={"norm": jnp.linalg.norm})
    with pytest.raises(ValueError, match="Leave `trials` out"):
        run(resume=first, trials=2)
    with pytest.raises(ValueError, match="state of another optimiser"):
        jp.solve(lasso(), START, jp.prox_sgd(0.1, L1), resume=first)
