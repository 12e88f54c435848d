"""PGSG, with a known and an unknown weak convexity."""

import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.stats

import jaxprox as jp
from benchmarks import pgsg as phase_retrieval
from tests.methods.reference import START, assert_same, gradient, in_float64, record
from tests.support import soft

# A sound test is this unlucky once in a thousand seeds.
LEVEL = 1e-3
quickly = pytest.mark.usefixtures("quick_compilation")
SLOPE = jp.Problem(lambda x, _: -x)


def subproblem(center, gamma, length, rate, prox, gradient=gradient, first=0, average="weighted"):
    """The inner iterates after the centre, and their mean with it."""
    ys = [center]
    for j in range(length - 1):
        y, a = ys[-1], rate(j, gamma)
        ys.append(prox(y - a * (gradient(y, first + j) + (y - center) / gamma), a))
    return ys[1:], np.average(ys, axis=0, weights=np.arange(1, length + 1) if average == "weighted" else None)


def known_rate(j, gamma, rho=1.0):
    mu = 1 / gamma - rho
    return 2 / (mu * (j + 2 + 36 / (gamma**4 * mu**4 * (j + 1))))


def free_rate(j, gamma):
    return 4 * gamma / (j + 1 + 288 / (j + 1))


@quickly
@in_float64
@pytest.mark.parametrize(
    ("phi", "prox"),
    [
        (jp.prox.L1(0.3), lambda v, t: soft(v, 0.3 * t)),
        (jp.prox.Box(-0.4, 0.7), lambda v, t: np.clip(v, -0.4, 0.7)),
    ],
    ids=["l1", "box"],
)
@pytest.mark.parametrize(
    ("lengths", "inner_steps", "average"),
    [
        pytest.param([12, 12, 12], 12, "weighted", id="known"),
        pytest.param([44, 45, 46], None, "weighted", id="free"),
        pytest.param([44, 45, 46], None, "uniform", id="free-uniform"),
        pytest.param([4, 9, 14], optax.linear_schedule(4, 19, 3), "uniform", id="schedule-uniform"),
        pytest.param([7, 2, 2], lambda t: 7 - 6 * t, "weighted", id="schedule-below-2"),
    ],
)
def test_follows_a_numpy_loop(phi, prox, lengths, inner_steps, average):
    free = inner_steps is None
    center, params, reported, estimates = START, [], [], [np.inf]
    for t, length in enumerate(lengths):
        rules = (
            (0.4 * (t + 1) ** -0.7, length, free_rate)
            if free
            else (0.2, length, lambda j, g: known_rate(j, g, 1.7))
        )
        ys, new = subproblem(center, *rules, prox, first=len(params), average=average)
        params += [*ys[:-1], new]
        reported += [center] * (len(ys) - 1) + [new]
        estimates += [estimates[-1]] * (len(ys) - 1) + [np.linalg.norm(new - center) / rules[0]]
        center = new
    options = {} if average == "weighted" else {"average": average}
    if free:
        optimizer = jp.parameter_free_pgsg(phi, exponent=0.7, scale=0.4, **options)
    else:
        optimizer = jp.pgsg(0.2, 1.7, inner_steps, phi, **options)
    actual = record(optimizer, gradient, len(params))
    assert_same(actual[0], params)
    assert_same(actual[1], reported)
    assert_same(actual[2].stationarity, estimates[1:])


def assert_drawn_independently(indices, weights):
    """Each column of `indices` has these weights, and the first two are independent."""
    counts = np.bincount(indices.ravel(), minlength=len(weights))
    assert scipy.stats.chisquare(counts, weights / weights.sum() * indices.size).pvalue > LEVEL
    table = scipy.stats.contingency.crosstab(indices[:, 0], indices[:, 1]).count
    assert scipy.stats.chi2_contingency(table).pvalue > LEVEL


@pytest.mark.parametrize("free", [False, True], ids=["known", "free"])
@quickly
def test_the_random_output_has_its_distribution_independently_in_each_trial(free):
    if free:
        optimizer, ends = jp.parameter_free_pgsg(output="random"), np.cumsum([0, 43, 44, 45, 46])
    else:
        optimizer, ends = jp.pgsg(1.0, 0.0, 3, output="random"), np.arange(0, 10, 2)
    result = jp.solve(SLOPE, 0.0, optimizer, epochs=int(ends[-1]), trials=4000, metrics={})
    indices = np.asarray(result.state.draw.index)
    assert_drawn_independently(indices.reshape(-1, 2), np.sqrt(np.arange(1, 6)) if free else np.ones(5))

    centers = [0.0]
    for t in range(4):
        rules = ((t + 1) ** -0.5, t + 44, free_rate) if free else (1.0, 3, lambda j, g: known_rate(j, g, 0))
        centers.append(subproblem(centers[-1], *rules, lambda v, t: v, lambda y, k: -1)[1])
    np.testing.assert_allclose(result.params, np.array(centers)[indices], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
def test_population_phase_retrieval_levels_off():
    """With the weighted mean, J = 1000 and d = 50 the estimate settles near 1.3."""
    signal, start = phase_retrieval.instance()
    result = phase_retrieval.through_solve(signal, start, 100, trials=20)
    assert result.state.stationarity.mean() == pytest.approx(1.3, abs=0.15)
    assert np.linalg.norm(result.params - signal[None], axis=1).max() < 0.01 * np.linalg.norm(signal)


@quickly
@pytest.mark.usefixtures("standard_promotion")
def test_memory_does_not_grow_with_the_outer_iterations():
    signal, start = phase_retrieval.instance()
    short, long = (phase_retrieval.working_memory(signal, start, steps) for steps in (10, 10_010))
    # `solve` numbers its epochs with four bytes each. Keeping the centres would take 10,000 each.
    assert long - short <= 4 * 10_000 + 256


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.pgsg(0.5, 2.0, 10), r"`prox_step` times `weak_convexity` must be below 1.*to 0\.25"),
        (lambda: jp.pgsg(3.0, 0.0, 10, jp.prox.MCP(1.0, 2.0)), "the regulariser's `weak_convexity`"),
        (lambda: jp.pgsg(0.5, -1.0, 10), "`weak_convexity` must be finite and at least 0"),
        (lambda: jp.pgsg(0.5, 1.0, 1), "`inner_steps` must be at least 2"),
        (lambda: jp.pgsg(0.5, 1.0, 2**31), r"`inner_steps` must be below 2\*\*31"),
        (lambda: jp.pgsg(0.5, 1.0, lambda t: t), r"`inner_steps\(0\)` must be at least 2"),
        (lambda: jp.pgsg(0.5, 1.0, lambda t: np.array([5, 6])), r"`inner_steps\(0\)` must be one number"),
        (lambda: jp.pgsg(0.5, 1.0, 10, average="mean"), "`average` must be one of 'weighted', 'uniform'"),
        (lambda: jp.pgsg(0.5, 1.0, 10, output="best"), "`output` must be one of 'last', 'random'"),
        (lambda: jp.parameter_free_pgsg(jp.prox.Sphere(1.0)), "`regularizer` must be weakly convex"),
        (lambda: jp.parameter_free_pgsg(exponent=1.0), "`exponent` must be above 0 and below 1"),
        (lambda: (m := jp.pgsg(0.5, 1, 9, output="random")).update(1.0, m.init(1.0), 1.0), "needs a `key`"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
