"""What the papers claim, at sizes that take seconds. docs/reproductions.md has the full experiments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxprox as jp
from jaxprox import problems, schedules
from tests.support import liblinear_objective

KEY = jax.random.key(0)


def test_norm_sgd_stays_on_the_active_bound_and_prox_sgd_keeps_leaving_it():
    box, rate = jp.prox.Box(-1.0, 1.0), schedules.polynomial(1.0)
    noise = jp.Stream(lambda key, size: jax.random.normal(key, (size,)), epoch_size=1)
    problem = jp.Problem(lambda x, e: jnp.mean((1 + e) * x), noise, box)

    def late_share_off_the_bound(method):
        result = jp.solve(problem, 100.0, method, epochs=6000, trials=40, metrics={"x": jnp.asarray})
        return np.mean(np.asarray(result.history["x"])[:, 3000:] != -1, axis=1)

    assert np.all(late_share_off_the_bound(jp.norm_sgd(rate, box)) == 0)
    # A step from the bound leaves it whenever the noise is below -1, which has probability 0.159.
    assert np.all(late_share_off_the_bound(jp.prox_sgd(rate, box)) > 0.14)


def toy_loss(w, i):
    return jnp.mean(jnp.sin(i * jnp.pi / 100) * w**2 + jnp.log(w + i / 10) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "least", "most", "paper"), [(1, 0, 0.01, 0), (0.1, 0.2, 0.3, 4), (0.01, 1, 1, 10)]
)
def test_e_prr_fails_at_the_papers_rates_and_the_other_methods_never(alpha, least, most, paper):
    phi, rate = jp.prox.NonNegative(), schedules.polynomial(float(alpha))
    problem = jp.Problem(toy_loss, jnp.arange(1.0, 101.0), phi)

    def survival(method, sampling="reshuffle"):
        result = jp.solve(
            problem, 10.0, method, epochs=30, batch_size=1, sampling=sampling, trials=1000, metrics={}
        )
        return np.mean(np.asarray(result.status) != jp.Status.DIVERGED)

    share = survival(jp.prox_rr(rate, phi, 100))
    assert least <= share <= most
    assert scipy.stats.binomtest(paper, 10, share).pvalue > 0.05
    assert survival(jp.norm_prr(rate, phi, 100)) == 1
    assert survival(jp.prox_sgd(schedules.per_epoch(rate, 100), phi), "iid") == 1


@pytest.mark.slow
def test_norm_sgd_is_sparser_than_prox_sgd_at_a_like_objective_on_real_digits():
    X, digits = pytest.importorskip("sklearn.datasets").load_digits(return_X_y=True)
    # The loss is convex, so that all runs head for one optimum, which LIBLINEAR knows.
    X, y, l1 = X / 16, digits % 2, jp.prox.L1(0.005)
    problem, rate = problems.linear_model(X, y, "logistic", l1), schedules.polynomial(300.0, offset=1000.0)
    metrics = {"objective": problem.objective, "sparsity": jp.measures.sparsity}
    options = {"epochs": 200, "batch_size": 16, "sampling": "subsample", "trials": 5, "metrics": metrics}
    ours, theirs = (
        jax.tree.map(
            lambda a: np.asarray(a)[:, -1], jp.solve(problem, jnp.full(64, 1 / 64), method, **options).history
        )
        for method in (jp.norm_sgd(rate, l1, 30.0), jp.prox_sgd(rate, l1))
    )
    optimum = liblinear_objective(X, y, 0.005)
    np.testing.assert_allclose([ours["objective"], theirs["objective"]], optimum, rtol=0.01)
    assert ours["sparsity"].min() > theirs["sparsity"].max()


@pytest.mark.slow
def test_norm_sgd_reaches_the_rank_of_fista_and_prox_sgd_does_not():
    planted = problems.planted_low_rank_plus_sparse(KEY, 30, 60, 3, noise=0.1)
    problem, phi, rate = planted.problem, planted.problem.regularizer, schedules.polynomial(0.5, 2 / 3)

    def rank(method, **options):
        parts = jp.solve(problem, planted.start, method, metrics={}, **options).params
        return np.linalg.matrix_rank(np.asarray(parts["low_rank"]), tol=1e-4)

    options = {"epochs": 500, "batch_size": 8, "sampling": "subsample", "trials": 3}
    exact = rank(jp.fista(0.5, phi), epochs=300)
    assert exact == 3
    assert np.all(np.abs(rank(jp.norm_sgd(rate, phi, 2.0), **options) - exact) <= 1)
    assert np.all(rank(jp.prox_sgd(rate, phi), **options) > exact + 1)


def guided(prox_step, batch_size, epochs):
    options = {"batch_size": batch_size, "epochs": epochs, "sampling": "iid"}
    return lambda problem: (jp.pgsg(prox_step, 0.5 / prox_step, 1000, problem.regularizer), options)


def reshuffled(rule, batch_size, epochs):
    options = {"batch_size": batch_size, "epochs": epochs}
    return lambda problem: (
        jp.prox_rr(rule, problem.regularizer, problem.steps_per_epoch(batch_size)),
        options,
    )


def accelerated(rate):
    return lambda problem: (jp.fista(rate, problem.regularizer), {"epochs": 300})


# An instance, a method, and a bound on the relative error. A penalty's bias sets the last two bounds.
RECOVERIES = {
    "phase": (lambda key: problems.planted_phase_retrieval(key, 20, 400), guided(2**-5, 1, 75), 0.01),
    "population": (lambda key: problems.planted_phase_retrieval(key, 20), guided(2**-5, 1, 30), 0.01),
    "blocks": (lambda key: problems.planted_censored_block_model(key, 100), guided(10.0, 8, 200), 0.01),
    "trimmed": (lambda key: problems.planted_trimmed_estimation(key, 200, 5), guided(10.0, 20, 2000), 0.01),
    "completion": (
        lambda key: problems.planted_nonnegative_completion(key, 60, 60, 2),
        reshuffled(schedules.geometric_total(0.1, 5.0), 8, 500),
        0.01,
    ),
    "sensing": (
        lambda key: problems.planted_matrix_sensing(key, 12, 12, 2, 420),
        reshuffled(schedules.geometric_total(0.01, 0.5), 8, 500),
        0.01,
    ),
    "factorization": (
        lambda key: problems.planted_nonnegative_factorization(key, 36, 24, 3),
        reshuffled(schedules.polynomial(2.0, 0.51), 1, 50_000),
        0.01,
    ),
    "decomposition": (
        lambda key: problems.planted_low_rank_plus_sparse(key, 40, 100, 3),
        accelerated(0.5),
        0.05,
    ),
    "multiclass": (
        lambda key: problems.planted_multiclass_model(
            key, 32_000, 20, 4, jp.prox.GroupL2(0.015, axis=1), informative=4
        ),
        accelerated(1.0),
        0.25,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECOVERIES)
def test_each_planted_problem_is_recovered(name):
    plant, choose, bound = RECOVERIES[name]
    for seed in range(3):
        problem, start, truth, error = plant(jax.random.key(seed))
        method, options = choose(problem)
        found = jp.solve(problem, start, method, metrics={}, **options).params
        assert jax.jit(lambda error, point: error(point))(error, found) < bound
        found, truth = jax.device_get((found, truth))
        if name == "trimmed":
            assert found["weights"][truth["weights"] == 0].mean() < 0.05
        if name == "multiclass":
            np.testing.assert_array_equal(found.any(axis=1), truth.any(axis=1))


def test_the_distance_from_the_subgradient_flow_falls_with_the_step():
    weights = jnp.array([[0.2, 0.9], [0.6, 0.1], [1.4, 0.3], [1.8, 0.7]])
    bound = jp.prox.Box(jnp.array([-jnp.inf, 1.5]), jnp.inf)
    problem = jp.Problem(lambda x, w: jnp.mean(w @ jnp.abs(x**2 - 1)), weights, bound, smooth=False)

    def distance(span):
        options = {"epochs": 1024, "batch_size": 1, "trials": 10, "metrics": {"x": jnp.asarray}}
        result = jp.solve(problem, jnp.array([0.2, 3.0]), jp.prox_rr(span / 4, bound, 4), **options)
        t = span * np.arange(round(1.5 / span) + 1)
        # The flow in closed form: one entry stops at a kink, and the other at the bound.
        flow = np.stack([np.minimum(0.2 * np.exp(2 * t), 1), np.maximum(3 * np.exp(-t), 1.5)], axis=-1)
        return np.linalg.norm(np.asarray(result.history["x"])[:, : len(t)] - flow, axis=-1).max()

    distances = np.array([distance(1.5 / 4**n) for n in range(2, 6)])
    assert np.all(distances[1:] < distances[:-1] / 2)
    assert distances[-1] < 0.005


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_reshuffling_squares_the_rate_on_a_strongly_convex_problem():
    lasso = pytest.importorskip("sklearn.linear_model").Lasso(0.02, fit_intercept=False, tol=1e-14)
    random = np.random.default_rng(0)
    X = random.standard_normal((100, 10))
    y = X @ np.repeat([1.0, 0.0], 5) + random.standard_normal(100)
    l1, rate, solution = jp.prox.L1(0.02), schedules.polynomial(0.05, offset=5.0), lasso.fit(X, y).coef_
    problem = problems.linear_model(X, y, "squared", l1)

    def slope(method, sampling):
        options = {"epochs": 20_000, "batch_size": 1, "trials": 10, "metrics": {"x": jnp.asarray}}
        path = np.asarray(jp.solve(problem, np.zeros(10), method, sampling=sampling, **options).history["x"])
        squares = np.sum((path[:, 2000:] - solution) ** 2, axis=-1).mean(axis=0)
        return np.polyfit(np.log(np.arange(2000, 20_001)), np.log(squares), 1)[0]

    assert slope(jp.norm_prr(rate, l1, 100), "reshuffle") == pytest.approx(-2, abs=0.25)
    assert slope(jp.prox_sgd(schedules.per_epoch(rate, 100), l1), "iid") == pytest.approx(-1, abs=0.25)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_norm_prr_ends_with_a_smaller_error_and_residual_than_e_prr_and_prox_sgd():
    X, digits = pytest.importorskip("sklearn.datasets").load_digits(return_X_y=True)
    keep, l1 = np.isin(digits, [4, 9]), jp.prox.L1(0.01)
    X, steps = X[keep] / 16, int(keep.sum())
    problem = problems.linear_model(X, digits[keep], "tanh", l1)
    L = 0.8 * np.linalg.norm(X, 2) ** 2 / steps

    def last(method, sampling="reshuffle"):
        result = jp.solve(
            problem, np.zeros(64), method, epochs=200, batch_size=1, sampling=sampling, trials=10
        )
        return np.array(
            [np.mean(np.asarray(result.history[name])[:, -1]) for name in ("objective", "residual")]
        )

    for alpha in (0.1, 0.5, 1.0):
        rate = schedules.polynomial(alpha, offset=L + 1)
        ours = last(jp.norm_prr(rate, l1, steps))
        assert np.all(ours < last(jp.prox_rr(rate, l1, steps)))
        assert np.all(ours < last(jp.prox_sgd(schedules.per_epoch(rate, steps), l1), "iid"))


GAMMA = 2.0**-6
# Davis and Grimmer's table 1 at 2,500,000 calls: PGSG's mean for J = 1,000 and 10,000.
TABLE_1 = {50: (1.575, 0.2083), 100: (3.622, 0.540), 500: (25.64, 4.759)}


def phase_trials(d, trials):
    """A fresh signal and start for each trial, and its key."""
    for first, second in jax.random.split(KEY, (trials, 2)):
        yield problems.planted_phase_retrieval(first, d, epoch_size=150_000), second


def uniform_pgsg(planted, start, inner_steps, key):
    method = jp.pgsg(GAMMA, 0.5 / GAMMA, inner_steps, average="uniform")
    return jp.solve(planted.problem, start, method, key=key, epochs=1, batch_size=1, metrics={})


@pytest.mark.slow
@pytest.mark.parametrize(("d", "trials"), [(50, 30), (100, 15), (500, 5)])
def test_pgsg_with_the_uniform_mean_levels_off_where_the_papers_table_does(d, trials):
    levels = []
    for planted, key in phase_trials(d, trials):
        short = uniform_pgsg(planted, planted.start, 1000, key)
        # The level does not depend on the start, and this one saves most of the calls.
        long = uniform_pgsg(planted, short.params, 10_000, jax.random.fold_in(key, 1))
        levels.append([short.state.stationarity, long.state.stationarity])
    np.testing.assert_allclose(np.mean(levels, axis=0), TABLE_1[d], rtol=0.15)


@pytest.mark.slow
def test_two_phases_lower_the_mean_and_the_variance_of_pgsg():
    options = {"inner_steps": 1000, "outer_steps": 150, "copies": 5, "final_steps": 5000, "metrics": {}}
    options |= {"prox_step": GAMMA, "weak_convexity": 0.5 / GAMMA, "average": "uniform"}
    both_phases, one, two = jax.jit(functools.partial(jp.two_phase_pgsg, **options)), [], []
    for planted, key in phase_trials(50, 30):
        one.append(uniform_pgsg(planted, planted.start, 1000, key).state.stationarity)
        two.append(both_phases(planted.problem, planted.start, key=key).state.stationarity.min())
    assert np.mean(two) == pytest.approx(1.034, rel=0.15)  # the paper's figure
    assert np.mean(two) < np.mean(one) and np.var(two) < np.var(one)
