"""Rows that are split over host devices and over two processes: memory, traffic, and the time of a step.

Run `python -m benchmarks.sharding [memory | times]`. Each part runs in new processes, since a process cannot
change its devices. The two processes talk over 127.0.0.1. Each has one core, as does the single one that
they are timed against.
"""

import functools
import math
import multiprocessing
import os
import re
import socket
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.timing import print_table, race

L1 = jp.prox.L1(0.01)
ROWS, FEATURES, BATCHES = 2**17, 500, (64, 1024, 4096, 16384)


def generate(rows: int, features: int, length: int | None = None, seed: int = 0) -> tuple[Any, np.ndarray]:
    """A regression on dense rows, or on sparse ones of this `length`."""
    random = np.random.default_rng(seed)
    X: Any = random.standard_normal((rows, length or features), np.float32)
    if length is not None:
        columns = random.integers(0, features, X.size)
        X = scipy.sparse.csr_array((X.ravel(), columns, np.arange(rows + 1) * length), (rows, features))
    return X, X @ np.float32(np.arange(features) < 10) + random.standard_normal(rows, np.float32)


def footprint(problem: jp.Problem, params: Any, **options: Any) -> tuple[float, int]:
    """A device's compiled memory over its share of the data, and the most numbers that it sends at once."""
    program = jax.jit(functools.partial(jp.solve, **options)).lower(problem, params).compile()
    use, leaves = program.memory_analysis(), jax.tree.leaves(problem.data)
    memory = use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes
    sent = re.findall(r"= (.*?) (?:all-\S+|collective-\S+|reduce-scatter)\(", program.as_text())
    sizes = [math.prod(map(int, re.findall(r"\d+", one))) for one in re.findall(r"\[(.*?)\]", "".join(sent))]
    return memory / sum(leaf.addressable_shards[0].data.nbytes for leaf in leaves), max(sizes)


def footprints(devices: int) -> list[list[Any]]:
    jax.config.update("jax_num_cpu_devices", devices)
    mesh, table = jax.make_mesh((devices,), ("rows",)), []
    for name, shape in {"dense": (400_000, 200), "sparse": (400_000, 20_000, 70)}.items():
        data = jp.data.shard_rows(generate(*shape), mesh)
        linear, kinked = (
            jp.problems.linear_model(*data, loss, L1, fit_intercept=True) for loss in ("squared", "absolute")
        )
        own = jp.Problem(lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2), data, L1)
        start = {"coef": np.zeros(shape[1], np.float32), "intercept": np.float32(0)}
        found = {
            "norm_sgd": footprint(
                linear, start, optimizer=jp.norm_sgd(0.1, linear.regularizer), batch_size=64
            ),
            "default, own loss": footprint(own, start["coef"], tol="auto"),
            "default, linear": footprint(linear, start, tol="auto"),
            "default, kinks": footprint(kinked, start, tol="auto"),
        }
        table += [[devices, name, solver, *figures] for solver, figures in found.items()]
    return table


def times(count: int, port: int, rank: int) -> dict[str, float]:
    """Milliseconds for a step at each batch size, and for the default solver."""
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[rank]})
    if count > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, count, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    halves = [generate(ROWS // 2, FEATURES, seed=half) for half in range(2) if count == 1 or half == rank]
    data = tuple(map(np.concatenate, zip(*halves, strict=True)))
    data = data if count == 1 else jp.data.shard_rows(data, jax.make_mesh((count,), ("hosts",)))
    solve = functools.partial(
        jp.solve, jp.problems.linear_model(*data, "squared", L1), np.zeros(FEATURES, "f")
    )
    runs = {
        f"a step at batch {size}": functools.partial(
            solve, jp.norm_sgd(0.01, L1), epochs=2, batch_size=size, metrics={}
        )
        for size in BATCHES
    }
    found = race(runs | {"the default solver": functools.partial(solve, tol=1e-5)}, 3)
    steps = [*(2 * ROWS // size for size in BATCHES), 1]
    return {name: 1e3 * found[name].best / number for name, number in zip(found, steps, strict=True)}


def in_processes(function: Any, arguments: list[tuple[Any, ...]]) -> list[Any]:
    with multiprocessing.get_context("spawn").Pool(len(arguments), maxtasksperchild=1) as pool:
        return pool.starmap(function, arguments, 1)


if __name__ == "__main__":
    if "times" not in sys.argv:
        rows = [row for table in in_processes(footprints, [(2,), (4,)]) for row in table]
        print_table("Compiled", ["devices", "data", "solver", "memory / share", "largest message"], rows)
    if "memory" not in sys.argv:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        one, two = (in_processes(times, [(n, port, rank) for rank in range(n)])[0] for n in (1, 2))
        table = [[name, one[name], two[name], one[name] / two[name]] for name in one]
        print_table(f"{ROWS:,} x {FEATURES}, in ms", ["", "one process", "two", "speed-up"], table)
