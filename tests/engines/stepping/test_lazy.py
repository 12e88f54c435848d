"""Sparse data gives the iterates of dense data, on the lazy path and on the plain one."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox._engines.stepping._choice import stepping_engine
from jaxprox._engines.stepping._lazy import LazySteps
from tests.compilation import quickly
from tests.support import assert_trees_close, slow, uneven_matrix

pytestmark = pytest.mark.usefixtures("x64", "standard_promotion")
X = uneven_matrix()
Y = np.arange(40) % 2
START = 0.3 * np.random.default_rng(1).standard_normal(300) * (np.arange(300) % 5 > 0)
L1, NET = jp.prox.L1(0.02), jp.prox.ElasticNet(0.02, 0.1)


def falling(k):
    # An int32 would divide in float32, which two programs may round differently.
    return 0.6 / (1 + k.astype(float) / 30)


def both_ways(make, phi, batch_size, lazy, *, start=START, model=None, **options):
    results = []
    for matrix in (X, X.toarray()):
        problem = jp.problems.linear_model(matrix, Y, regularizer=phi, **model or {})
        optimizer = make(problem.regularizer, problem.steps_per_epoch(batch_size))
        engine = stepping_engine(problem, start, optimizer, batch_size, "reshuffle")
        assert isinstance(engine, LazySteps) == (lazy and matrix is X)
        results.append(jp.solve(problem, start, optimizer, batch_size=batch_size, **{"epochs": 3} | options))
    assert_trees_close(*results, 1e-10)
    return results


LAZY = {
    "norm_prr": (lambda phi, n: jp.norm_prr(falling, phi, n), L1, 1),
    "norm_prr, elastic net, short last batch": (lambda phi, n: jp.norm_prr(0.5, phi, n, 2.0), NET, 3),
    "norm_sgd, a rate per step": (lambda phi, n: jp.norm_sgd(falling, phi), L1, 2),
    "norm_sgd, a rate per step, elastic net": (lambda phi, n: jp.norm_sgd(falling, phi), NET, 1),
    "prox_sgd": (lambda phi, n: jp.prox_sgd(0.5, phi), L1, 1),
    "prox_sgd, a rate per step, elastic net": (lambda phi, n: jp.prox_sgd(falling, phi), NET, 2),
    "prox_rr": (lambda phi, n: jp.prox_rr(lambda k: falling(k) / 4, phi, n), NET, 1),
}


# The steps are one kernel, so they are also checked as users compile them.
@pytest.mark.parametrize(
    "compilation", [pytest.param(quickly, id="quick"), slow(contextlib.nullcontext, id="usual")]
)
@pytest.mark.parametrize(
    ("make", "phi", "batch_size"),
    [(slow if "elastic net" in name else pytest.param)(*case, id=name) for name, case in LAZY.items()],
)
def test_lazy_steps_are_the_plain_ones(make, phi, batch_size, compilation):
    with compilation():
        sparse, dense = both_ways(make, phi, batch_size, lazy=True)
    assert 0 < np.count_nonzero(dense.params) < 240
    np.testing.assert_array_equal(sparse.params == 0, dense.params == 0)


@pytest.mark.usefixtures("quick_compilation")
def test_lazy_steps_at_the_edges_of_their_formulas():
    # A rate of 0, of prox_step and beyond it; and each strength at 0.
    for rate, l1, l2 in [
        (0.0, 0.02, 0.1),
        (1.0, 0.02, 0.1),
        (1.5, 0.02, 0.1),
        (0.5, 0.0, 0.1),
        (0.5, 0.02, 0.0),
        (0.5, 0.0, 0.0),
    ]:
        both_ways(lambda phi, n, rate=rate: jp.norm_sgd(rate, phi), jp.prox.ElasticNet(l1, l2), 1, lazy=True)


@pytest.mark.usefixtures("quick_compilation")
def test_lazy_steps_with_an_intercept_weights_repeats_and_trials():
    model = {"fit_intercept": True, "sample_weight": np.arange(40.0), "loss": "huber"}
    start = {"coef": START, "intercept": 0.2}
    both_ways(
        lambda phi, n: jp.norm_sgd(0.3, phi),
        L1,
        8,
        lazy=True,
        start=start,
        model=model,
        sampling="iid",
        trials=2,
    )


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_the_lazy_path_runs_under_vmap_and_grad():
    def final(matrix, strength):
        problem = jp.problems.linear_model(matrix, Y, regularizer=jp.prox.L1(strength))
        return jnp.sum(
            jp.solve(
                problem, START, jp.prox_sgd(0.5, problem.regularizer), epochs=2, batch_size=4, metrics={}
            ).params
            ** 2
        )

    strengths = jnp.array([0.01, 0.02])
    values = jax.vmap(lambda s: final(X, s))(strengths)
    expected, slope = jax.value_and_grad(final, 1)(X.toarray(), strengths[1])
    np.testing.assert_allclose([values[1], jax.grad(final, 1)(X, strengths[1])], [expected, slope], rtol=1e-9)


PLAIN = {
    "normal_map": (lambda phi, n: jp.normal_map(optax.adam(0.05), phi), L1),
    "a set": (lambda phi, n: jp.norm_prr(0.5, phi, n), jp.prox.Box(-2.0, 2.0)),
    "rda": (lambda phi, n: jp.rda(0.5, phi), L1),
    "fista": (lambda phi, n: jp.fista(0.5, phi), L1),
    "prox_svrg": (lambda phi, n: jp.prox_svrg(0.5, phi, n), L1),
    "pgsg": (lambda phi, n: jp.pgsg(1.0, 0.0, 5, phi), L1),
    "incremental_prox": (lambda phi, n: jp.incremental_prox(0.5, phi, n), jp.prox.L2Ball(10.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("make", "phi"), PLAIN.values(), ids=PLAIN)
@pytest.mark.usefixtures("quick_compilation")
def test_every_other_method_works_on_sparse_data(make, phi):
    both_ways(make, phi, 8, lazy=False, metrics={}, sampling="cyclic")


def test_large_batches_take_the_plain_step():
    problem = jp.problems.linear_model(scipy.sparse.vstack([X] * 100), np.tile(Y, 100), regularizer=L1)
    assert type(stepping_engine(problem, START, jp.norm_sgd(0.5, L1), 1000, "reshuffle")) is not LazySteps


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_prox_loss_receives_the_rows_of_sparse_data():
    def fit(matrix):
        problem = jp.Problem(
            lambda w, batch: jnp.mean((batch[0] @ w) ** 2),
            (matrix, 1.0 * Y),
            prox_loss=lambda row: jp.prox.AbsResidual(*row),
        )
        result = jp.solve(problem, START, jp.incremental_prox(0.1, None, 40), epochs=2)
        # An epoch ends exactly on a kink, where rounding picks the subgradient that the residual starts from.
        return result.params, result.history["objective"], result.history["residual"][0]

    assert_trees_close(fit(X), fit(X.toarray()), 1e-10)
