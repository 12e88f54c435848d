"""Epochs of L1 logistic regression in float32, beside scikit-learn, a Numba loop and a bare `lax.scan`.

Run it with `python -m benchmarks.epochs`.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from sklearn.linear_model import SGDClassifier

import jaxprox as jp
from benchmarks.timing import print_table, race

RATE, STRENGTH, EPOCHS = 0.1, 1e-4, 10


def dataset(rows: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, features), np.float32) / np.float32(np.sqrt(features))
    return X, np.sign(X @ random.standard_normal(features) + 0.3 * random.standard_normal(rows)).astype(
        np.float32
    )


def ours(problem: jp.Problem, batch_size: int, epochs: int = EPOCHS, trials: int | None = None) -> Any:
    optimizer = jp.norm_prr(RATE, problem.regularizer, problem.steps_per_epoch(batch_size))
    start = np.zeros(problem.data[0].shape[1], np.float32)
    return jp.solve(
        problem, start, optimizer, epochs=epochs, batch_size=batch_size, metrics={}, trials=trials
    )


def scikit_learn(X: Any, y: np.ndarray, epochs: int = EPOCHS) -> np.ndarray:
    model = SGDClassifier(
        "log_loss",
        penalty="l1",
        alpha=STRENGTH,
        fit_intercept=False,
        max_iter=epochs,
        tol=None,
        learning_rate="constant",
        eta0=RATE,
        random_state=0,
    )
    return model.fit(X, y).coef_[0]


@jax.jit
def bare_scan(X: jax.Array, y: jax.Array, batches: jax.Array) -> jax.Array:
    """The same recurrence by hand, given its indices, with the rate and strength as constants."""

    def step(carry: tuple[jax.Array, jax.Array], rows: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        x, z = carry
        a, b = X[rows], y[rows]
        slope = -b * jax.nn.sigmoid(-b * (a @ x))
        z = z - RATE * ((slope * a if rows.ndim == 0 else slope @ a / rows.size) + z - x)
        return (z - jnp.clip(z, -STRENGTH, STRENGTH), z), None

    return jax.lax.scan(step, (jnp.zeros(X.shape[1]),) * 2, batches)[0][0]


@numba.njit(fastmath=True)
def numba_loop(X: np.ndarray, y: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The recurrence at batch 1 as machine code, given its indices: about the least time that it can take."""
    rate, strength, one = np.float32(RATE), np.float32(STRENGTH), np.float32(1)
    x, z = np.zeros(X.shape[1], np.float32), np.zeros(X.shape[1], np.float32)
    for row in order:
        a, score = X[row], np.float32(0)
        for j in range(len(x)):
            score += a[j] * x[j]
        slope = -y[row] / (one + np.exp(y[row] * score))
        for j in range(len(x)):
            z[j] -= rate * (slope * a[j] + z[j] - x[j])
            x[j] = z[j] - min(max(z[j], -strength), strength)
    return x


def build(rows: int, features: int) -> tuple[np.ndarray, np.ndarray, jp.Problem]:
    X, y = dataset(rows, features)
    return X, y, jp.problems.linear_model(X, y, "logistic", jp.prox.L1(STRENGTH))


def at_batch_one() -> None:
    table, random = [], np.random.default_rng(0)
    for shape in [(100_000, 50), (20_000, 784), (6_000, 5_000)]:
        X, y, problem = build(*shape)
        order = np.concatenate([random.permutation(len(y)) for _ in range(EPOCHS)])
        runs = {
            "ours": functools.partial(ours, problem, 1),
            "peer": functools.partial(scikit_learn, X, y),
            "limit": functools.partial(numba_loop, X, y, order),
        }
        times = race(runs, 3)
        mine, peer, limit = (times[name].best / EPOCHS * 1e3 for name in runs)
        table.append(
            [
                "{:,} x {:,}".format(*shape),
                mine,
                peer,
                peer / mine,
                limit,
                mine / limit,
                times["ours"].compile,
            ]
        )
    header = ["data", "solve, ms", "SGDClassifier, ms", "speed-up", "Numba, ms", "time ratio", "compile, s"]
    print_table("Batch 1, per epoch", header, table)


def against_a_bare_scan() -> None:
    X, _, problem = build(20_000, 784)
    random, table = np.random.default_rng(0), []
    for size in (1, 16, 256):
        orders = [random.permutation(len(X))[: len(X) // size * size] for _ in range(EPOCHS)]
        batches = jnp.asarray(np.concatenate(orders).reshape((-1, size) if size > 1 else -1))
        times = race(
            {
                "ours": functools.partial(ours, problem, size),
                "bare": functools.partial(bare_scan, *problem.data, batches),
            },
            9,
        )
        mine, bare = (times[name].best / EPOCHS * 1e3 for name in ("ours", "bare"))
        table.append([size, mine, bare, mine / bare, times["ours"].compile])
    header = ["batch", "solve, ms", "bare scan, ms", "time ratio", "compile, s"]
    print_table("20,000 x 784, per epoch", header, table)


def compile_times() -> None:
    table = []
    for rows, epochs in [(1_009, 10), (1_009, 100_000), (1_000_003, 10)]:
        problem = build(rows, 20)[2]

        def run(problem: jp.Problem, epochs: int = epochs) -> jp.Result:
            optimizer = jp.norm_prr(RATE, problem.regularizer, problem.steps_per_epoch(16))
            return jp.solve(problem, jnp.zeros(20), optimizer, epochs=epochs, batch_size=16)

        start = time.perf_counter()
        jax.jit(run).lower(problem).compile()
        table.append([f"{rows:,}", f"{epochs:,}", time.perf_counter() - start])
    print_table(
        "Tracing and compiling, with the default metrics and a short last batch",
        ["rows", "epochs", "s"],
        table,
    )


if __name__ == "__main__":
    at_batch_one()
    against_a_bare_scan()
    compile_times()
