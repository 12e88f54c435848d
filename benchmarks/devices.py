"""Sixteen trials on one host CPU device and on two.

Run it with `python -m benchmarks.devices`.
"""

import functools

import jax
import numpy as np

import jaxprox as jp
from benchmarks.epochs import RATE, build
from benchmarks.timing import print_table, race


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, problem, table = jax.make_mesh((2,), ("devices",)), build(20_000, 784)[2], []
    for size in (1, 16, 256):
        optimizer = jp.norm_prr(RATE, problem.regularizer, problem.steps_per_epoch(size))
        start = np.zeros(784, np.float32)
        run = functools.partial(
            jp.solve, problem, start, optimizer, epochs=5, batch_size=size, trials=16, metrics={}
        )
        times = race({"one": functools.partial(run, threads=1), "two": functools.partial(run, mesh=mesh)}, 3)
        difference = float(np.abs(np.asarray(run().params) - np.asarray(run(mesh=mesh).params)).max())
        one, two = times["one"].best, times["two"].best
        table.append([size, one, two, one / two, difference, times["two"].compile])
    header = ["batch", "one device, s", "two devices, s", "speed-up", "largest difference", "compile, s"]
    print_table("16 trials of 5 epochs on 20,000 x 784", header, table)


if __name__ == "__main__":
    main()
