"""What it costs to run a notebook's cell again, and what a long series of cells does to memory.

    python -m benchmarks.reruns [path/to/another/checkout]

With another checkout of jaxprox, it also compares warm calls with that one's.
"""

import gc
import json
import os
import pathlib
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import jaxprox as jp
from benchmarks.timing import print_table, seconds

RNG = np.random.default_rng(0)
X = jnp.asarray(RNG.normal(size=(200, 20)), jnp.float32)
Y, START, L1 = X[:, 0], jnp.zeros(20), jp.prox.L1(0.1)


def own_problem() -> jp.Problem:
    return jp.Problem(lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2), (X, Y), L1)


def new_lambda() -> jp.Result:
    return jp.solve(own_problem(), START, tol="auto")


def new_array() -> jp.Result:
    target = RNG.normal(size=20)
    return jp.solve(jp.Problem(lambda w, _: jnp.sum((w - target) ** 2), None, L1), START, tol="auto")


def new_rate() -> jp.Result:
    optimizer = jp.normal_map(optax.adam(RNG.uniform(0.01, 0.02)), L1)
    return jp.solve(own_problem(), START, optimizer, batch_size=20, epochs=10)


def reruns() -> None:
    cells = {"a new lambda": new_lambda, "new values in an array": new_array, "a new rate in adam": new_rate}
    times = {
        name: (seconds(cell), np.median([seconds(cell) for _ in range(9)])) for name, cell in cells.items()
    }
    rows = [[name, first, 1e3 * again, 100 * again / first] for name, (first, again) in times.items()]
    print_table("A cell that is run again", ["with", "first call, s", "again, ms", "% of the first"], rows)


def serve() -> None:
    """For each line of input, prints the median milliseconds of some warm calls."""
    problems = {
        "a loss of one's own": own_problem(),
        "linear_model": jp.problems.linear_model(X, Y, "squared", L1),
    }

    def median(problem: jp.Problem) -> float:
        return 1e3 * np.median([seconds(lambda: jp.solve(problem, START, tol="auto")) for _ in range(100)])

    for _ in sys.stdin:
        print(json.dumps({name: median(problem) for name, problem in problems.items()}), flush=True)


def warm_calls(other: str) -> None:
    here = str(pathlib.Path(__file__).parents[1])

    def server(checkout: str) -> Any:
        code = f"import sys, jaxprox; sys.path[0] = {here!r}; import benchmarks.reruns as b; b.serve()"
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        return subprocess.Popen([sys.executable, "-c", code], cwd=checkout, **pipes)

    def ask(process: Any) -> dict[str, float]:
        process.stdin.write("\n")
        return json.loads(process.stdout.readline())

    with server(here) as ours, server(other) as theirs:
        turns = [(ask(ours), ask(theirs)) for _ in range(10)]
    best = {name: [min(turn[side][name] for turn in turns) for side in (0, 1)] for name in turns[0][0]}
    rows = [[name, now, before, now / before] for name, (now, before) in best.items()]
    print_table("A warm call", ["problem", "ms", "the other checkout", "ratio"], rows)


def memory() -> None:
    def loss(power: int) -> Callable[..., Any]:
        target = RNG.normal(size=20)
        return lambda w, _: jnp.sum((w - target) ** 2 + 1e-3 * jnp.tanh(w) ** power)

    rows = []
    for count in range(1, 301):
        jp.solve(jp.Problem(loss(2 + (count - 1) // 10), None, L1), START, tol="auto")
        if count % 30 == 0:
            gc.collect()
            pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
            mappings = len(pathlib.Path("/proc/self/maps").read_text().splitlines())
            rows.append([count, pages * os.sysconf("SC_PAGE_SIZE") // 2**20, mappings])
    print_table("Fresh losses, every tenth a different function", ["solves", "resident MB", "mappings"], rows)


if __name__ == "__main__":
    reruns()
    if sys.argv[1:]:
        warm_calls(sys.argv[1])
    if sys.platform == "linux":
        memory()
