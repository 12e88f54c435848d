"""The default solver on wide and sparse data: the time to a gap of 1e-5, and that of the first call.

Run `python -m benchmarks.wide [--data FOLDER] [ROW ...]`. The folder holds `BASEHOCK.mat` and
`Prostate-GE.mat` from the scikit-feature collection, and `rcv1_sample` in LIBSVM's format. Without it, only
generated data runs.

The rules are those of `benchmarks.default_solver`. Each first call is made in a new process, beside that of a
hand-written scan of proximal gradient steps on the same data: only three, so that compiling is most of it.
Both are the best of five, taken in turns.
"""

import argparse
import functools
import pathlib
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse
import scipy.special

import jaxprox as jp
from benchmarks.default_solver import scikit_learn, tune
from benchmarks.sparse import SHAPES, text_like
from benchmarks.timing import first_call, print_table, race

Run = Callable[[float], Any]


class Row(NamedTuple):
    """`penalty` is a regulariser or the strengths of a lasso path. `peers` map a tolerance to a solution."""

    X: Any
    y: np.ndarray
    loss: str
    penalty: Any
    objective: Callable[[np.ndarray], Any]
    peers: dict[str, Run]


def ours(X: Any, y: np.ndarray, loss: str, penalty: Any, tol: float | str) -> jax.Array:
    start = np.zeros(X.shape[1], np.float32)
    if isinstance(penalty, np.ndarray):
        problem = jp.problems.linear_model(X, y, loss)
        return jp.regularization_path(problem, start, jp.prox.L1, penalty, tol=tol).params
    return jp.solve(jp.problems.linear_model(X, y, loss, penalty), start, tol=tol).params


def scan(X: Any, y: np.ndarray, loss: str) -> jax.Array:
    def run(X: Any, y: jax.Array) -> jax.Array:
        def value(w: jax.Array) -> jax.Array:
            scores = jax.ops.segment_sum(X[0] * w[X[2]], X[1], len(y)) if isinstance(X, tuple) else X @ w
            return jnp.mean(jax.nn.softplus(-y * scores) if loss == "logistic" else (scores - y) ** 2 / 2)

        def step(w: jax.Array, _: None) -> tuple[jax.Array, None]:
            v = w - 1e-4 * jax.grad(value)(w)
            return jnp.sign(v) * jnp.maximum(jnp.abs(v) - 1e-8, 0), None

        return jax.lax.scan(step, jnp.zeros(features), length=3)[0]

    features, entries = X.shape[1], X.tocoo() if scipy.sparse.issparse(X) else None
    return jax.jit(run)(X if entries is None else (entries.data, entries.row, entries.col), y)


def logistic(X: Any, y: np.ndarray, share: float = 100) -> Row:
    strength, double = float(np.abs(X.T @ y).max() / 2 / len(y) / share), X.astype(float)

    def objective(w: np.ndarray) -> float:
        return np.logaddexp(0, -y * (double @ w)).mean() + strength * np.abs(w).sum()

    peers = {"LIBLINEAR": functools.partial(scikit_learn, "liblinear", double, y, strength)}
    return Row(X.astype(np.float32), y, "logistic", jp.prox.L1(strength), objective, peers)


def small(_: Any) -> Row:
    random = np.random.default_rng(0)
    X = random.standard_normal((200, 20))
    return logistic(X, np.sign(X[:, 0] - X[:, 1] + random.logistic(size=200)))


def generated(name: str, share: float, _: Any) -> Row:
    return logistic(*text_like(*SHAPES[name]), share)


def basehock(folder: pathlib.Path) -> Row:
    stored = scipy.io.loadmat(folder / "BASEHOCK.mat")
    X = np.log1p(stored["X"].astype(float))
    X = scipy.sparse.csr_matrix(X / np.linalg.norm(X, axis=1, keepdims=True))
    return logistic(X, np.where(stored["Y"].ravel() > 1, 1.0, -1.0))


def rcv1_sample(folder: pathlib.Path) -> Row:
    X, y = jp.data.load_libsvm(folder / "rcv1_sample")
    return logistic(X, np.where(y > 0, 1.0, -1.0))


def prostate(kind: str, folder: pathlib.Path) -> Row:
    """Least squares on standardised genes and centred labels."""
    import adelie
    import celer
    import sortedl1

    stored = scipy.io.loadmat(folder / "Prostate-GE.mat")
    X, y = stored["X"].astype(float), np.where(stored["Y"].ravel() > 1, 1.0, -1.0)
    X, y = np.asfortranarray((X - X.mean(0)) / X.std(0)), y - y.mean()
    slopes, labels = np.abs(X.T @ y) / len(y), np.arange(X.shape[1]) // 10

    def by_adelie(strengths: np.ndarray, tol: float, **options: Any) -> np.ndarray:
        options |= {"intercept": False, "progress_bar": False, "early_exit": False}
        return adelie.grpnet(
            X, adelie.glm.gaussian(y), lmda_path=strengths, tol=tol, **options
        ).betas.toarray()

    def row(penalty: Any, value: Callable[[np.ndarray], Any], peers: dict[str, Run]) -> Row:
        def objective(w: np.ndarray) -> Any:
            return np.mean((w @ X.T - y) ** 2, axis=-1) / 2 + value(w)

        return Row(np.ascontiguousarray(X, np.float32), y, "squared", penalty, objective, peers)

    if kind == "path":
        grid = slopes.max() * np.geomspace(1, 0.01, 100)
        return row(grid, lambda w: grid * np.abs(w).sum(1), {"adelie": functools.partial(by_adelie, grid)})
    if kind == "slope":
        # The weights of Benjamini and Hochberg for a false discovery rate of 0.1.
        weights = scipy.special.ndtri(1 - 0.05 * np.arange(1, len(slopes) + 1) / len(slopes))
        weights *= np.max(np.cumsum(np.sort(slopes)[::-1]) / np.cumsum(weights)) / 20
        peers: dict[str, Run] = {
            "sortedl1": lambda tol: (
                sortedl1.Slope(weights, fit_intercept=False, tol=tol).fit(X, y).coef_.ravel()
            )
        }
        return row(jp.prox.SortedL1(weights), lambda w: weights @ np.sort(np.abs(w))[::-1], peers)

    def norms(w: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(labels, w * w))

    strength, firsts = norms(slopes).max() / 20, np.arange(0, len(labels), 10)
    members, ones = (
        [part.tolist() for part in np.split(np.arange(len(labels)), firsts[1:])],
        np.ones(len(firsts)),
    )
    peers = {
        "adelie": lambda tol: by_adelie(np.array([strength]), tol, groups=firsts, penalty=ones)[-1],
        "celer": lambda tol: (
            celer.GroupLasso(members, strength, tol=tol, fit_intercept=False).fit(X, y).coef_
        ),
    }
    return row(jp.prox.GroupL2(strength, groups=labels), lambda w: strength * norms(w).sum(), peers)


GENERATED = {
    "small": small,
    "rcv1": functools.partial(generated, "rcv1", 100),
    "rcv1-denser": functools.partial(generated, "rcv1", 230),
    "news20": functools.partial(generated, "news20", 100),
}
REAL = {"BASEHOCK": basehock, "rcv1_sample": rcv1_sample} | {
    kind: functools.partial(prostate, kind) for kind in ("groups", "slope", "path")
}


def compare(name: str, row: Row, parts: list[str]) -> None:
    best = row.objective(
        next(iter(row.peers.values()))(1e-6 if row.loss == "logistic" else 1e-8 if name == "slope" else 1e-14)
    )

    def gap(w: np.ndarray) -> float:
        return float(np.max(row.objective(w.astype(float)) / best - 1))

    runs = {"jaxprox": functools.partial(ours, *row[:4])} | row.peers
    tols, reached = {}, {}
    for solver, run in runs.items() if "warm" in parts else list(runs.items())[:1]:
        tols[solver], _, reached[solver] = tune(run, gap)
        if not reached[solver]:
            print(f"\n{name}: {solver} ran out of patience short of the gap, so its time is a lower bound.")
    if "warm" in parts:
        entries = {solver: functools.partial(run, tols[solver]) for solver, run in runs.items()}
        times, nonzeros = (
            race(entries, 2 if name == "news20" else 7),
            np.count_nonzero(entries["jaxprox"](), -1),
        )
        table = [
            [solver, tols[solver], t.best * 1e3, times["jaxprox"].best / t.best]
            for solver, t in times.items()
        ]
        print_table(f"{name}: {np.max(nonzeros)} nonzeros", ["solver", "tol", "ms", "jaxprox / it"], table)
    if "first" in parts:
        wanted = [tols["jaxprox"], *["auto"] * ("auto" in parts)]
        calls = [(scan, *row[:3]), *((ours, *row[:4], tol) for tol in wanted)]
        own, *best = np.min([[first_call(*call) for call in calls] for _ in range(5)], axis=0)
        table = [[tol, time, time / own] for tol, time in zip(wanted, best, strict=True)]
        for line, call in zip(table, calls[1:], strict=True) if "cache" in parts else ():
            with tempfile.TemporaryDirectory() as cache:
                line.append([first_call(*call, cache=cache) for _ in range(2)][1])
        header = ["tol", "s", "over the scan's", *["s from the persistent cache"] * ("cache" in parts)]
        print_table(f"{name}: the first call. The scan's takes {own:.2f} s", header, table)


def scaling() -> None:
    rows, features, length = SHAPES["rcv1"]
    cases = {size: logistic(*text_like(size, features, length)) for size in (rows, 10 * rows)}
    times = race({size: functools.partial(ours, *row[:4], "auto") for size, row in cases.items()}, 5)

    def memory(row: Row) -> int:
        problem = jp.problems.linear_model(*row[:4])
        solve = jax.jit(lambda problem: jp.solve(problem, jnp.zeros(features), tol="auto"))
        use = solve.lower(problem).compile().memory_analysis()
        return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes

    table = [[row.X.nnz, times[size].best * 1e3, memory(row) / 2**20] for size, row in cases.items()]
    table.append(["ratio", table[1][1] / table[0][1], table[1][2] / table[0][2]])
    print_table('Ten times the rows of rcv1\'s shape, under tol="auto"', ["nonzeros", "ms", "MB"], table)


def spellings(folder: pathlib.Path) -> None:
    """Other ways to write a penalty, each beside the single operator that is equal or nearest to it."""
    stored, p = scipy.io.loadmat(folder / "Prostate-GE.mat"), jp.prox
    X, y = stored["X"].astype(np.float32), np.where(stored["Y"].ravel() > 1, 1.0, -1.0)
    X, y = (X - X.mean(0)) / X.std(0), y - y.mean()
    s = float(np.abs(X.T @ y).max() / len(y) / 20)
    pairs = {
        "2 * L1": (2 * p.L1(s / 2), p.L1(s)),
        "L1 + SquaredL2": (p.L1(s) + p.SquaredL2(s), p.ElasticNet(s, s)),
        "L1 + NonNegative": (p.L1(s) + p.NonNegative(), p.L1(s)),
        "Restricted": (p.Restricted(p.L1(s), p.Box(-1.0, 1.0)), p.L1(s)),
        "Masked": (p.Masked(p.L1(s), True), p.L1(s)),
    }
    table = []
    for name, pair in pairs.items():
        runs = {str(n): functools.partial(ours, X, y, "squared", phi, "auto") for n, phi in enumerate(pair)}
        own, single = (one.best * 1e3 for one in race(runs, 15).values())
        table.append([name, own, single, own / single])
    print_table("Least squares on Prostate-GE", ["penalty", "ms", "one operator, ms", "ratio"], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path)
    parser.add_argument("--parts", default="warm,first,auto,cache", help="which times to take")
    parser.add_argument("rows", nargs="*", help=", ".join([*GENERATED, *REAL, "spellings", "scaling"]))
    options = parser.parse_args()
    for name in options.rows or [*GENERATED, *([*REAL, "spellings"] if options.data else ()), "scaling"]:
        if name == "scaling":
            scaling()
        elif name == "spellings":
            spellings(options.data)
        else:
            compare(name, (GENERATED | REAL)[name](options.data), options.parts.split(","))
