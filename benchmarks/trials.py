"""Many trials in one call, beside as many single runs.

Run it with `python -m benchmarks.trials`.
"""

import functools

import jax

import jaxprox as jp
from benchmarks import sparse
from benchmarks.epochs import build, ours
from benchmarks.timing import print_table, race

TRIALS, EPOCHS = 24, 3


def speed_up(problem: jp.Problem, batch_size: int) -> float:
    run = functools.partial(ours, problem, batch_size, EPOCHS)
    runs = {
        "together": functools.partial(run, TRIALS),
        "apart": lambda: [jax.block_until_ready(run()) for _ in range(TRIALS)],
    }
    times = race(runs, 3)
    return times["apart"].best / times["together"].best


if __name__ == "__main__":
    problems = {
        "100,000 x 50": build(100_000, 50)[2],
        "20,000 x 784": build(20_000, 784)[2],
        "sparse, of rcv1's shape": sparse.build(sparse.SHAPES["rcv1"])[2],
    }
    table = [
        [name, *(speed_up(problem, size) for size in (1, 16, 256))] for name, problem in problems.items()
    ]
    print_table(
        f"{TRIALS} single runs over one call with as many trials", ["data", "batch 1", "16", "256"], table
    )
