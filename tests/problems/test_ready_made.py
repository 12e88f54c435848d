"""The papers' problems against plain NumPy, their generators, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats

import jaxprox as jp
from jaxprox import problems
from tests.support import assert_trees_equal

pytestmark = pytest.mark.usefixtures("quick_compilation")

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
M, A = RANDOM.random((6, 4)), RANDOM.standard_normal((5, 6, 4))
b, x, w = RANDOM.random(6), RANDOM.standard_normal(4), np.array([1, 1, 0.5, 0.5, 1, 0])
FACTORS = {"left": RANDOM.random((6, 2)), "right": RANDOM.random((2, 4))}
PRODUCT = FACTORS["left"] @ FACTORS["right"]
PARTS = {"low_rank": PRODUCT, "sparse": A[0]}
GAPS = np.where(A[0] > 0, M, np.nan)
REPORTS = np.array([[0, 1, -1, 0], [0, 0, 0, 1], [-1, 0, 0, 0], [0, 0, 0, 0]])
LABELS, COEF = np.array([0, 1, 2, 2, 1, 0]), A[1, :4, :3]

# A problem, a point, the objective there, and whether the loss is smooth.
FORMULAS = {
    "phase": (
        lambda: problems.phase_retrieval(M, b, jp.prox.L1(0.5)),
        x,
        np.abs((M @ x) ** 2 - b).mean() + 0.5 * np.abs(x).sum(),
        False,
    ),
    "blocks": (
        lambda: problems.censored_block_model(REPORTS),
        x,
        np.abs(np.outer(x, x) - REPORTS)[REPORTS != 0].mean(),
        False,
    ),
    "trimmed": (
        lambda: problems.trimmed_estimation(problems.linear_model(M, b, "absolute", jp.prox.L1(0.5)), 4),
        {"model": x, "weights": w},
        np.mean(w * np.abs(M @ x - b)) + 0.5 * np.abs(x).sum(),
        False,
    ),
    "trimmed sparse": (
        lambda: problems.trimmed_estimation(
            problems.linear_model(scipy.sparse.csr_array(M), b, "squared"), 4
        ),
        {"model": x, "weights": w},
        np.mean(w * (M @ x - b) ** 2) / 2,
        True,
    ),
    "decomposition": (
        lambda: problems.low_rank_plus_sparse(M, 2.0, 0.5),
        PARTS,
        np.sum((PRODUCT + A[0] - M) ** 2) / 2 + 2 * np.linalg.norm(PRODUCT, "nuc") + 0.5 * np.abs(A[0]).sum(),
        True,
    ),
    "completion": (
        lambda: problems.nonnegative_completion(GAPS),
        FACTORS,
        np.nanmean(np.abs(PRODUCT - GAPS)),
        False,
    ),
    "sensing": (
        lambda: problems.matrix_sensing(A, b[:5]),
        FACTORS,
        np.abs((A * PRODUCT).sum((1, 2)) - b[:5]).mean(),
        False,
    ),
    **{
        f"factorization {p}": (
            lambda p=p: problems.nonnegative_factorization(M, p),
            FACTORS,
            np.mean(np.abs(PRODUCT - M) ** p),
            p > 1,
        )
        for p in (1, 2.5)
    },
    "multiclass": (
        lambda: problems.multiclass_model(M, LABELS),
        COEF,
        -scipy.special.log_softmax(M @ COEF, axis=1)[np.arange(6), LABELS].mean(),
        True,
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_objective_is_the_formula_and_the_mean_over_examples(name):
    build, params, expected, smooth = FORMULAS[name]

    @jax.jit
    def both(problem, params):
        losses = jax.vmap(lambda i: problem.loss(params, jp.data._arrays.take(problem.data, i)))(
            jnp.arange(problem.steps_per_epoch(1))[:, None]
        )
        return problem.objective(params), losses.mean() + problem.regularizer.value(params)

    np.testing.assert_allclose(both(build(), params), [expected] * 2, rtol=1e-5)
    assert build().smooth is smooth


@pytest.mark.parametrize("name", FORMULAS)
def test_parameters_of_another_shape_are_refused(name):
    build, params, *_ = FORMULAS[name]
    with pytest.raises(ValueError, match="`params` has shape"):
        jax.eval_shape(build().objective, jax.tree.map(lambda leaf: leaf[:-1], params))


def test_the_factors_must_be_nonnegative():
    for problem in problems.nonnegative_completion(GAPS), problems.nonnegative_factorization(M):
        assert isinstance(problem.regularizer, jp.prox.NonNegative)


def test_all_ways_to_mark_observed_entries_agree():
    dense = np.array([[0.0, np.nan], [2.0, 3.0]])
    stored = scipy.sparse.coo_array(([0.0, 1.5, 3.0, 0.5], ([0, 1, 1, 1], [0, 0, 1, 0])))
    for matrix in dense, jnp.asarray(dense), np.ma.masked_equal([[0, -1], [2, 3]], -1), stored:
        assert_trees_equal(
            problems.nonnegative_completion(matrix).data, tuple(np.array([[0, 1, 1], [0, 0, 1], [0, 2, 3]]))
        )
    assert_trees_equal(
        *(problems.censored_block_model(r).data for r in (REPORTS, scipy.sparse.csr_array(REPORTS)))
    )


def test_the_population_has_the_stated_distribution():
    signal = np.array([1.0, -2.0, 0.5, 0.0])
    stream = problems.population_phase_retrieval(signal, corruption=0.3, noise=2.0).data
    draw = jax.jit(jax.vmap(lambda key: stream.sample(key, 2)))
    vectors, intensities = map(np.asarray, draw(jax.random.split(KEY, 20_000)))
    errors = intensities - (vectors @ signal) ** 2
    corrupt = np.abs(errors) > 1e-4
    assert scipy.stats.kstest(vectors.ravel(), "norm").pvalue > 1e-3
    assert scipy.stats.kstest(errors[corrupt] / 2, "laplace").pvalue > 1e-3
    assert scipy.stats.binomtest(int(corrupt.sum()), corrupt.size, 0.3).pvalue > 1e-3
    # No entry, square or error depends on another, within a batch or from one key to the next.
    columns = np.hstack([vectors.reshape(-1, 8), vectors.reshape(-1, 8) ** 2, errors, corrupt])
    correlations = np.corrcoef(np.hstack([columns[1:], columns[:-1]]).T)
    assert np.abs(correlations - np.eye(40)).max() < 0.05


PLANTED = {
    "phase": lambda key, **o: problems.planted_phase_retrieval(key, 4, 20, **o),
    "population": lambda key, **o: problems.planted_phase_retrieval(key, 4, **o),
    "blocks": lambda key, **o: problems.planted_censored_block_model(key, 20, **o),
    "trimmed": lambda key, **o: problems.planted_trimmed_estimation(key, 20, 3, **o),
    "decomposition": lambda key, **o: problems.planted_low_rank_plus_sparse(key, 6, 5, 2, **o),
    "completion": lambda key, **o: problems.planted_nonnegative_completion(key, 6, 5, 2, **o),
    "sensing": lambda key, **o: problems.planted_matrix_sensing(key, 4, 3, 2, 20, **o),
    "factorization": lambda key: problems.planted_nonnegative_factorization(key, 6, 5, 2),
    "multiclass": lambda key: problems.planted_multiclass_model(key, 40, 5, 3, informative=2),
}


@pytest.mark.parametrize("name", PLANTED)
def test_an_instance_depends_on_its_key_alone_and_a_new_one_compiles_nothing(name, compilations):
    @jax.jit
    def measure(planted):
        return (
            planted.error(planted.truth),
            planted.error(planted.start),
            planted.problem.objective(planted.start),
        )

    first, other_key = PLANTED[name](KEY), jax.random.key(1)
    assert_trees_equal(first, PLANTED[name](jax.random.PRNGKey(0)))
    at_truth, at_start, objective = map(float, measure(first))
    assert at_truth < 1e-6 and at_start > 0.05 and np.isfinite(objective)
    compilations.clear()
    other = PLANTED[name](other_key)
    measure(other)
    assert not compilations
    assert not np.array_equal(jax.tree.leaves(other.truth)[0], jax.tree.leaves(first.truth)[0])


@pytest.mark.parametrize("name", ["phase", "blocks", "completion", "sensing"])
def test_the_truth_fits_all_but_the_corrupted_share(name):
    problem, _, truth, _ = PLANTED[name](KEY, corruption=0.2)
    losses = jax.jit(jax.vmap(lambda one: problem.loss(truth, jax.tree.map(lambda a: a[None], one))))
    wrong = np.asarray(losses(problem.data)) > 1e-4
    assert wrong.sum() == round(0.2 * wrong.size)


SQUARED = problems.linear_model(M, b, "squared")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.phase_retrieval(M, b[:5]), "`b` has 5 rows"),
        (lambda: problems.phase_retrieval(GAPS, b), "`A` must be finite"),
        (lambda: problems.phase_retrieval(M * 1j, b), "`A` must be an array of numbers"),
        (lambda: problems.phase_retrieval(jnp.asarray(M * 1j), b), "`A` must be an array of numbers"),
        (lambda: problems.phase_retrieval(b, b), "`A` must be a matrix"),
        (lambda: problems.phase_retrieval(M, M), "`b` must be a vector"),
        (lambda: problems.phase_retrieval(scipy.sparse.csr_array(M), b), "toarray"),
        (lambda: problems.phase_retrieval(M, b, 0.1), "`regularizer`"),
        (lambda: problems.population_phase_retrieval(x, corruption=25), "`corruption` must be a share"),
        (lambda: problems.population_phase_retrieval(x, noise=-1), "`noise`"),
        (lambda: problems.censored_block_model(M), "a row and a column for each node"),
        (lambda: problems.censored_block_model(2 * REPORTS), "1, -1, or 0"),
        (lambda: problems.censored_block_model(0 * REPORTS), "0 everywhere"),
        (lambda: jax.jit(problems.censored_block_model)(REPORTS), "cannot be traced"),
        (lambda: problems.trimmed_estimation(SQUARED, 7), "at most the number of examples, 6"),
        (lambda: problems.trimmed_estimation(SQUARED, 0.8), "`inliers` must be an integer"),
        (lambda: problems.trimmed_estimation(problems.population_phase_retrieval(x), 1), "finite data"),
        (lambda: problems.trimmed_estimation(jp.Problem(min, b, prox_loss=min), 1), "`prox_loss`"),
        (lambda: problems.low_rank_plus_sparse(A, 1.0, 1.0), "`matrix` must be a matrix"),
        (lambda: problems.low_rank_plus_sparse(M, -1.0, 1.0), "`nuclear`"),
        (lambda: problems.low_rank_plus_sparse(M[:0], 1.0, 1.0), "not empty"),
        (lambda: problems.nonnegative_completion(M * np.nan), "no observed entry"),
        (lambda: problems.nonnegative_completion(M * np.inf), "finite, or NaN"),
        (lambda: problems.nonnegative_completion([["a"]]), "real numbers"),
        (lambda: problems.matrix_sensing(M, b), "a stack of matrices"),
        (lambda: problems.nonnegative_factorization(M, 0.5), "at least 1"),
        (lambda: problems.planted_phase_retrieval(0, 5), "`key` must be one JAX key"),
        (lambda: jax.jit(PLANTED["phase"])(KEY), "`key` .* cannot be traced"),
        (lambda: problems.planted_phase_retrieval(KEY, 0), "`features` must be at least 1"),
        (lambda: problems.planted_matrix_sensing(KEY, 3, 2, 3, 10), "`rank` must be at most 2"),
        (lambda: problems.planted_multiclass_model(KEY, 2, 3, 4), "classes came up"),
        (lambda: PLANTED["completion"](KEY, observed=0.0), "`observed`"),
        (lambda: PLANTED["trimmed"](KEY, corruption=1.0), "no inlier"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_multiclass_model_takes_weights_an_intercept_and_a_penalty():
    problem = problems.multiclass_model(M, LABELS, jp.prox.L1(0.3), fit_intercept=True, sample_weight=b)
    logs = scipy.special.log_softmax(M @ COEF + x[:3], axis=1)[np.arange(6), LABELS]
    value = jax.jit(jp.Problem.objective)(problem, {"coef": COEF, "intercept": x[:3]})
    np.testing.assert_allclose(value, np.average(-logs, weights=b) + 0.3 * np.abs(COEF).sum(), rtol=1e-5)


def test_planted_noise_has_the_stated_scale():
    def assert_drawn_from(name, errors):
        assert errors.size > 500 and scipy.stats.kstest(errors.ravel(), name).pvalue > 1e-3

    phase = jax.device_get(problems.planted_phase_retrieval(KEY, 3, 2000, corruption=0.4, noise=2.5))
    errors = phase.problem.data[1] - (phase.problem.data[0] @ phase.truth) ** 2
    assert_drawn_from("laplace", errors[np.abs(errors) > 1e-4] / 2.5)
    trimmed = jax.device_get(problems.planted_trimmed_estimation(KEY, 1000, 3, noise=0.3))
    (X, y), truth = trimmed.problem.data[0], trimmed.truth
    assert_drawn_from("norm", (y - X @ truth["model"])[truth["weights"] == 1] / 0.3)


def test_the_derivatives_of_a_decomposition_count_a_repeated_row_each_time():
    loss, rows = problems.low_rank_plus_sparse(M, 2.0, 0.5).loss, np.int32([4, 1, 4])
    misfit, expected = 2 * (PRODUCT + A[0] - M)[rows], np.zeros_like(M)
    np.add.at(expected, rows, misfit)
    slopes = jax.grad(lambda parts, targets: loss(parts, (targets, rows)), (0, 1))
    (grads, in_targets), (curved, _) = jax.jit(lambda *at: jax.jvp(slopes, at, at))(PARTS, M[rows])
    # The gradient is linear, so its derivative along the point itself is the gradient again.
    np.testing.assert_allclose(jax.tree.leaves((grads, curved)), [expected] * 4, atol=1e-5)
    np.testing.assert_allclose(in_targets, -misfit, atol=1e-5)


@pytest.mark.slow
def test_a_run_on_a_video_of_the_papers_size_holds_at_most_twelve_copies_of_it():
    def run(video):
        problem, zeros = problems.low_rank_plus_sparse(video, 150.0, 0.25), jnp.zeros_like(video)
        method, start = jp.norm_sgd(0.01, problem.regularizer), {"low_rank": zeros, "sparse": zeros}
        return jp.solve(problem, start, method, batch_size=8, sampling="subsample", metrics={})

    memory = jax.jit(run).lower(jax.ShapeDtypeStruct((351, 230_400), jnp.float32)).compile().memory_analysis()
    assert memory.output_size_in_bytes + memory.temp_size_in_bytes <= 11 * memory.argument_size_in_bytes
