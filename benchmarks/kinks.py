"""Time to a relative objective gap of 1e-5 on losses with kinks and on counts, with no optimiser given.

Run it with `python -m benchmarks.kinks [A9A]`, where A9A is the path of that LIBSVM file. As in
`default_solver`, every solver starts from host arrays and gets the loosest tolerance that reaches the gap.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxprox as jp
from benchmarks.default_solver import a9a, tune
from benchmarks.timing import print_table, race

Run = Callable[[float], Any]


def ours(X: Any, y: np.ndarray, loss: str, phi: jp.prox.Regularizer) -> dict[str, Run]:
    X, start = X.astype(np.float32), np.zeros(X.shape[1], np.float32)
    return {"jaxprox": lambda tol: jp.solve(jp.problems.linear_model(X, y, loss, phi), start, tol=tol).params}


def compare(
    title: str, objective: Callable[[Any], float], exact: Any, tuned: dict[str, Run], **fixed: Any
) -> None:
    """`tuned` solvers take a tolerance, and `fixed` ones have none."""
    least, notes = objective(exact), {}
    for name, run in tuned.items():
        tol, compiling, reached = tune(run, lambda w: objective(np.asarray(w, float)) / least - 1)
        fixed[name], notes[name] = (
            functools.partial(run, tol),
            [tol, compiling, "" if reached else "gap not reached"],
        )
    times = race(fixed, 3)
    rows = [
        [name, time.best * 1e3, time.best / times["jaxprox"].best, *notes.get(name, [""] * 3)]
        for name, time in times.items()
    ]
    print_table(title, ["solver", "ms", "time ratio", "tol", "compile, s", ""], rows)


def heavy_tailed(rows: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    X, truth = random.standard_normal((rows, 100)), random.standard_normal(100) * (np.arange(100) < 30)
    return X, X @ truth + random.standard_t(2, rows)


def highs_primal(X: np.ndarray, y: np.ndarray, strength: float) -> np.ndarray:
    from sklearn.linear_model import QuantileRegressor

    return QuantileRegressor(alpha=strength / 2, fit_intercept=False, solver="highs-ipm").fit(X, y).coef_


def highs_dual(X: np.ndarray, y: np.ndarray, strength: float) -> np.ndarray:
    """The dual program has one row for each feature, and its multipliers are the coefficients."""
    n, d = X.shape
    bounds = [(-1, 1)] * n + [(-n * strength, n * strength)] * d
    program = np.append(-y, np.zeros(d)), None, None, np.hstack([X.T, np.eye(d)]), np.zeros(d), bounds
    return -scipy.optimize.linprog(*program, method="highs-ipm").eqlin.marginals


def deviations(X: np.ndarray, y: np.ndarray, strength: float, w: np.ndarray) -> float:
    return np.abs(X @ w - y).mean() + strength * np.abs(w).sum()


def least_absolute_deviations(strength: float = 0.01) -> None:
    X, y = heavy_tailed(5000)
    compare(
        "Least absolute deviations with L1(0.01), 5,000 x 100",
        functools.partial(deviations, X, y, strength),
        highs_dual(X, y, strength),
        ours(X, y, "absolute", jp.prox.L1(strength)),
        **{
            "HiGHS, through scikit-learn": functools.partial(highs_primal, X, y, strength),
            "HiGHS, on the dual program": functools.partial(highs_dual, X, y, strength),
        },
    )


def scaling(strength: float = 0.01) -> None:
    runs, memory = {}, {}
    for rows in (5000, 50_000):
        X, y = heavy_tailed(rows)
        objective, run = (
            functools.partial(deviations, X, y, strength),
            ours(X, y, "absolute", jp.prox.L1(strength)),
        )
        least = objective(highs_dual(X, y, strength))
        tol = tune(run["jaxprox"], lambda w, f=objective, least=least: f(w) / least - 1)[0]
        runs[str(rows)] = functools.partial(run["jaxprox"], tol)
        problem = jp.problems.linear_model(X, y, "absolute", jp.prox.L1(strength))
        sizes = (
            jax.jit(functools.partial(jp.solve, tol=tol))
            .lower(problem, np.zeros(100, "f"))
            .compile()
            .memory_analysis()
        )
        memory[str(rows)] = (
            sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        )
    table = [[rows, time.best * 1e3, memory[rows] / 1e6] for rows, time in race(runs, 3).items()]
    print_table("The same with ten times the rows", ["rows", "ms", "MB"], table)


def support_vectors(path: str, strength: float = 1e-4) -> None:
    from rehline import ReHLine
    from sklearn.svm import LinearSVC

    X, y = a9a(path)
    sparse, C = scipy.sparse.csr_matrix(X), 1 / (strength * len(y))

    def liblinear(tol: float) -> np.ndarray:
        model = LinearSVC(loss="hinge", C=C, tol=tol, fit_intercept=False, max_iter=10**6, random_state=0)
        return model.fit(sparse, y).coef_[0]

    def rehline(tol: float) -> np.ndarray:
        model = ReHLine(U=-y[None], V=np.ones((1, len(y))), C=C, tol=tol, max_iter=10**6)
        model.fit(X)
        return model.coef_

    compare(
        "The hinge loss with SquaredL2(1e-4) on a9a",
        lambda w: np.maximum(1 - y * (X @ w), 0).mean() + strength / 2 * w @ w,
        liblinear(1e-4),
        ours(sparse, y, "hinge", jp.prox.SquaredL2(strength)) | {"LIBLINEAR": liblinear, "ReHLine": rehline},
    )


def counts(strength: float = 0.01) -> None:
    from glum import GeneralizedLinearRegressor

    random = np.random.default_rng(0)
    X = random.standard_normal((50_000, 100))
    y = random.poisson(np.exp(X[:, :30] @ random.normal(0, 0.1, 30))) * 1.0

    def glum(tol: float) -> np.ndarray:
        options = {"family": "poisson", "l1_ratio": 1, "fit_intercept": False, "gradient_tol": tol}
        return GeneralizedLinearRegressor(alpha=strength, **options).fit(X, y).coef_

    compare(
        "The Poisson loss with L1(0.01), 50,000 x 100",
        lambda w: np.mean(np.exp(X @ w) - y * (X @ w)) + strength * np.abs(w).sum(),
        glum(1e-10),
        ours(X, y, "poisson", jp.prox.L1(strength)) | {"glum": glum},
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        support_vectors(sys.argv[1])
    least_absolute_deviations()
    counts()
    scaling()
