"""Epochs of `norm_prr` on sparse data of the papers' shapes, beside scikit-learn, and how they scale.

Run it with `python -m benchmarks.sparse`.
"""

import functools
import multiprocessing
import resource

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.epochs import EPOCHS, STRENGTH, ours, scikit_learn
from benchmarks.timing import print_table, race

SHAPES = {"rcv1": (20_242, 47_236, 74), "news20": (19_996, 1_355_191, 455)}
BATCH_SIZES = (1, 16, 256, 1024, 4096)


def text_like(rows: int, features: int, mean_length: int) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Unit rows of log-normal length, whose columns follow Zipf's law in a random order."""
    random = np.random.default_rng(0)
    lengths = np.maximum(random.lognormal(-0.32, 0.8, rows) * mean_length, 1).astype(int)
    order = random.permutation(features).astype(np.int32)

    def distinct(length: int) -> np.ndarray:
        ranks = (float(features + 1) ** random.random(3 * length + 20)).astype(int) - 1
        return np.sort(order[list(dict.fromkeys(ranks.tolist()))[:length]])

    indices = [distinct(length) for length in lengths]
    lengths = np.array([len(row) for row in indices])
    values = np.repeat(1 / np.sqrt(lengths, dtype=np.float32), lengths)
    X = scipy.sparse.csr_matrix(
        (values, np.concatenate(indices), np.append(0, np.cumsum(lengths))), (rows, features)
    )
    scores = X @ random.standard_normal(features)
    return X, np.where(scores > np.median(scores), 1, -1).astype(np.float32)


def build(shape: tuple[int, int, int]) -> tuple[scipy.sparse.csr_matrix, np.ndarray, jp.Problem]:
    X, y = text_like(*shape)
    return X, y, jp.problems.linear_model(X, y, "logistic", jp.prox.L1(STRENGTH))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def against_scikit_learn(name: str) -> None:
    X, y, problem = build(SHAPES[name])
    entries = {str(size): functools.partial(ours, problem, size) for size in BATCH_SIZES}
    times = race(entries | {"peer": functools.partial(scikit_learn, X, y)})
    peer = times.pop("peer").best
    table = [[size, t.best / EPOCHS * 1e3, t.best / peer, t.compile] for size, t in times.items()]
    title = (
        f"{name}'s shape, {X.nnz / len(y):.0f} nonzeros a row. SGDClassifier: {peer / EPOCHS * 1e3:.1f} ms"
    )
    print_table(
        f"{title}. Peak memory: {peak_megabytes():.0f} MB",
        ["batch", "ms per epoch", "time ratio", "compile, s"],
        table,
    )


def scaling() -> None:
    rows, features, length = SHAPES["rcv1"]
    shapes = {
        "rcv1": (rows, features, length),
        "10 x rows": (10 * rows, features, length),
        "10 x columns": (rows, 10 * features, length),
    }
    problems = {name: build(shape)[2] for name, shape in shapes.items()}
    times = race({name: functools.partial(ours, problem, 1) for name, problem in problems.items()})

    def memory(problem: jp.Problem) -> int:
        use = jax.jit(functools.partial(ours, batch_size=1)).lower(problem).compile().memory_analysis()
        return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes

    sizes = {name: memory(problem) for name, problem in problems.items()}
    table = [
        [
            name,
            t.best / EPOCHS * 1e3,
            t.best / times["rcv1"].best,
            sizes[name] / 2**20,
            sizes[name] / sizes["rcv1"],
        ]
        for name, t in times.items()
    ]
    print_table("Scaling at batch 1", ["data", "ms per epoch", "time ratio", "MB", "memory ratio"], table)


if __name__ == "__main__":
    # A process for each shape, so that each has its own peak memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.map(against_scikit_learn, SHAPES, chunksize=1)
    scaling()
