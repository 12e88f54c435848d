"""Times total variation and the L1 ball beside fastprox, a compiled library.

Run it with `python -m benchmarks.native`. fastprox needs Python 3.12 or later.
"""

import functools

import fastprox
import jax
import numpy as np

from benchmarks.timing import print_table, race
from jaxprox import prox as p

if __name__ == "__main__":
    x = np.random.default_rng(0).standard_normal(1_000_000, np.float32)
    cases = {
        "TotalVariation1D(1), 1,000,000": (p.TotalVariation1D(1.0), x, fastprox.tv1d, 1.0),
        "the same on 10,000 rows of 100": (
            p.AlongAxis(p.TotalVariation1D(1.0)),
            x.reshape(-1, 100),
            fastprox.tv1d,
            1.0,
        ),
        "L1Ball(100), 1,000,000": (p.L1Ball(100.0), x, fastprox.project_l1_ball, 100.0),
    }
    prox, table = jax.jit(lambda phi, x: phi.prox(x, 1.0)), []
    for name, (phi, data, peer, size) in cases.items():
        runs = {
            "ours": functools.partial(prox, phi, jax.device_put(data)),
            "peer": functools.partial(peer, data, size),
        }
        times, error = race(runs, 10), float(np.abs(runs["ours"]() - runs["peer"]()).max())
        ours, theirs = times["ours"].best, times["peer"].best
        table.append([name, 1e3 * ours, 1e3 * theirs, ours / theirs, error])
    header = ["operator", "ms", "fastprox, ms", "ours / fastprox", "largest difference"]
    print_table(f"Normal data in float32, with jax {jax.__version__}", header, table)
