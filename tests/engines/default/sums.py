"""Problems with several nonsmooth terms, each beside its statement in CVXPY."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp

p = jp.prox


class Case(NamedTuple):
    """`program(cp, x)` gives CVXPY's objective and constraints."""

    problem: Any
    start: Any
    program: Any
    symmetric: bool = False


def regression(rows=200, features=40, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, features))
    truth = np.zeros(features)
    truth[5:12], truth[20:26] = 1.0, -np.linspace(0.5, 2, 6)
    return X, X @ truth + 0.5 * random.normal(size=rows)


def least_squares(phi, extra, rows=200, constraints=lambda cp, x: []):
    X, y = regression(rows)

    def program(cp, x):
        return cp.sum_squares(X @ x - y) / (2 * rows) + extra(cp, x), constraints(cp, x)

    return Case(jp.problems.linear_model(X, y, "squared", phi), np.zeros(X.shape[1]), program)


def distance_to(target):
    return lambda x, _: jnp.sum((x - target.astype(x.dtype)) ** 2) / 2


def picture(side):
    down, across = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    image = 0.6 * across * (down > 0.6)
    image[(down - 0.35) ** 2 + (across - 0.4) ** 2 < 0.05] = 1
    image[(np.abs(down - 0.7) < 0.1) & (np.abs(across - 0.2) < 0.12)] = 0.7
    return image


def variation(cp, x):
    side = x.shape[0]
    step = scipy.sparse.diags_array([np.append(-np.ones(side - 1), 0), np.ones(side - 1)], offsets=[0, 1])
    return cp.sum(cp.norm(cp.vstack([(step @ x).flatten("C"), (x @ step.T).flatten("C")]), 2, axis=0))


def denoising(side=64):
    noisy = picture(side) + 0.1 * np.random.default_rng(0).normal(size=(side, side))
    problem = jp.Problem(distance_to(noisy), None, p.TotalVariation(0.1) + p.Box(0.0, 1.0))
    return Case(
        problem,
        noisy,
        lambda cp, x: (cp.sum_squares(x - noisy) / 2 + 0.1 * variation(cp, x), [x >= 0, x <= 1]),
    )


def deblurring(side=64):
    blur = scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side)).toarray()
    blur = blur @ blur
    seen = blur @ picture(side) @ blur + 0.02 * np.random.default_rng(0).normal(size=(side, side))

    def loss(x, _):
        matrix = blur.astype(x.dtype)
        return jnp.sum((matrix @ x @ matrix - seen.astype(x.dtype)) ** 2) / 2

    def program(cp, x):
        half = cp.Variable((side, side))
        band = scipy.sparse.csr_array(blur)
        return cp.sum_squares(half @ band - seen) / 2 + 0.005 * variation(cp, x), [
            half == band @ x,
            x >= 0,
            x <= 1,
        ]

    return Case(
        jp.Problem(loss, None, p.TotalVariation(0.005) + p.Box(0.0, 1.0)), np.zeros_like(seen), program
    )


def trend(size=500, strength=50.0):
    signal = np.interp(np.linspace(0, 1, size), [0, 0.2, 0.5, 0.7, 1], [0, 2, -1, 1, 0.5])
    signal += 0.3 * np.random.default_rng(0).normal(size=size)
    problem = jp.Problem(
        distance_to(signal), None, p.Composed(p.L1(strength), functools.partial(jnp.diff, n=2))
    )
    return Case(
        problem,
        np.zeros(size),
        lambda cp, x: (cp.sum_squares(x - signal) / 2 + strength * cp.norm1(cp.diff(x, 2)), []),
    )


def overlapping(rows=200):
    groups = [np.arange(start, start + 6) for start in range(0, 35, 2)]
    phi = p.OverlappingGroupL2(0.08, groups)
    return least_squares(phi, lambda cp, x: 0.08 * sum(cp.norm2(x[group]) for group in groups), rows)


def low_rank_and_sparse():
    random = np.random.default_rng(0)
    factors = random.normal(size=(2, 15, 2)) * (random.random((2, 15, 2)) < 0.5)
    seen = factors[0] @ factors[1].T + 0.2 * random.normal(size=(15, 15))
    return Case(
        jp.Problem(distance_to(seen), None, p.Nuclear(0.7) + p.L1(0.15)),
        np.zeros_like(seen),
        lambda cp, x: (
            cp.sum_squares(x - seen) / 2 + 0.7 * cp.normNuc(x) + 0.15 * cp.norm1(cp.vec(x, "C")),
            [],
        ),
    )


def zero_sum(rows=200):
    phi = p.L1(0.1) + p.Composed(p.Box(0.0, 0.0), jnp.sum)
    return least_squares(phi, lambda cp, x: 0.1 * cp.norm1(x), rows, lambda cp, x: [cp.sum(x) == 0])


def graphical():
    correlations = np.corrcoef(pytest.importorskip("sklearn.datasets").load_wine().data.T)
    off = 0.1 * (1 - np.eye(13))

    def program(cp, x):
        return cp.trace(correlations @ x) - cp.log_det(x) + cp.sum(cp.multiply(off, cp.abs(x))), []

    def loss(x, _):
        return jnp.sum(correlations.astype(x.dtype) * x)

    return Case(jp.Problem(loss, None, p.LogDet(1.0) + p.L1(off)), np.eye(13), program, True)


def quadratic_constraint(rows=200):
    root = np.random.default_rng(1).normal(size=(10, 40)) / 3
    phi = p.L1(0.1) + p.Composed(p.Box(-np.inf, 0.0), lambda x: jnp.sum((root.astype(x.dtype) @ x) ** 2) - 4)
    return least_squares(
        phi, lambda cp, x: 0.1 * cp.norm1(x), rows, lambda cp, x: [cp.sum_squares(root @ x) <= 4]
    )


def fused_quantile():
    X, y = regression()

    def program(cp, x):
        misses = y - X @ x
        loss = cp.sum(cp.maximum(0.9 * misses, -0.1 * misses)) / len(y)
        return loss + 0.02 * cp.norm1(x) + 0.05 * cp.norm1(cp.diff(x)), []

    phi = p.L1(0.02) + p.Composed(p.L1(0.05), jnp.diff)
    return Case(jp.problems.linear_model(X, y, "quantile", phi, quantile=0.9), np.zeros(40), program)


CASES = {
    make.__name__: make
    for make in (
        *(denoising, deblurring, trend, overlapping, low_rank_and_sparse, zero_sum),
        *(graphical, quadratic_constraint, fused_quantile),
    )
}


def reference(case):
    """CVXPY's solution and least objective."""
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable(np.shape(case.start), symmetric=case.symmetric)
    objective, constraints = case.program(cp, x)
    program = cp.Problem(cp.Minimize(objective), constraints)
    program.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value, program.value


def start_of(case):
    return jax.numpy.asarray(case.start)
