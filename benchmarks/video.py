"""A video as low rank + sparse, at the size of Qiu, Jiang and Milzarek's section 5.2: time and memory.

`python -m benchmarks.video` runs late steps, at the solution of a planted video of rank 11. With the path of
a video it starts from 0. A process runs one method, so that its peak memory is that method's.
"""

import argparse
import itertools
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks.timing import print_table, race

FRAMES, RANK, BATCH, L1 = 351, 11, 8, 0.25
BEGAN = time.perf_counter()

Parts = dict[str, jax.Array]


def planted(pixels: int, nuclear: float) -> tuple[jax.Array, Parts]:
    """A video and its parts: a background, ten slow changes of light, 5% of foreground, and noise."""
    random = np.random.default_rng(0)
    light = np.cos(np.outer(np.arange(FRAMES) + 0.5, np.arange(RANK)) * np.pi / FRAMES)
    strengths = nuclear * np.geomspace(6, 2, RANK) / (FRAMES * pixels / 2) ** 0.5
    patterns = random.standard_normal((RANK, pixels)) * strengths[:, None]
    patterns[0] = random.uniform(0.2, 0.8, pixels)
    low_rank = jnp.asarray(light, jnp.float32) @ jnp.asarray(patterns, jnp.float32)
    sparse = jnp.asarray(np.float32(0.4) * (random.random(low_rank.shape, np.float32) < 0.05))
    noise = 0.02 * random.standard_normal(low_rank.shape, np.float32)
    return low_rank + sparse + noise, {"low_rank": low_rank, "sparse": sparse}


def recorded(path: str, height: int, width: int) -> tuple[jax.Array, Parts]:
    """The first frames in grey, between 0 and 1, and the start."""
    import av

    with av.open(path) as file:
        size = {"width": width, "height": height, "format": "gray", "interpolation": "AREA"}
        frames = [
            frame.reformat(**size).to_ndarray() for frame in itertools.islice(file.decode(video=0), FRAMES)
        ]
    video = jnp.asarray(np.reshape(frames, (len(frames), -1)), jnp.float32) / 255
    return video, {"low_rank": jnp.zeros_like(video), "sparse": jnp.zeros_like(video)}


def clock(parts: Parts) -> jax.Array:
    """A metric that reads the time, so that neither compiling nor starting counts towards a step."""
    now = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(lambda _: np.float32(time.perf_counter() - BEGAN), now, parts["low_rank"][0, 0])


def rank(parts: Parts) -> jax.Array:
    """From Gram matrices. The SVD in `measures.rank` would take as long as many steps."""
    return jp.prox.SingularValues(jp.prox.L0(1.0)).value(parts["low_rank"])


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a video from a fixed camera, such as OpenCV's vtest.avi")
    parser.add_argument("--method", choices=["norm_sgd", "prox_sgd"], default="norm_sgd")
    parser.add_argument("--prox-step", type=float, default=1.0)
    parser.add_argument("--offset", type=float, default=2000.0, help="of the rate; the paper starts at 1")
    parser.add_argument("--epochs", type=int, default=1, help="of 44 steps each")
    parser.add_argument("--shrink", type=int, default=1, help="divides the height and the width")
    options = parser.parse_args()

    height, width, nuclear = 360 // options.shrink, 640 // options.shrink, 150 / options.shrink
    video, start = recorded(options.path, height, width) if options.path else planted(height * width, nuclear)
    problem = jp.problems.low_rank_plus_sparse(video, nuclear, L1)
    rate = jp.schedules.polynomial(0.5, 2 / 3, offset=options.offset)
    if options.method == "norm_sgd":
        method = jp.norm_sgd(rate, problem.regularizer, options.prox_step)
    else:
        method = jp.prox_sgd(rate, problem.regularizer)
    metrics = {"clock": clock, "rank": rank, "zeros": lambda parts: jp.measures.sparsity(parts["sparse"])}
    if options.path:
        metrics["objective"] = problem.objective

    product = jax.jit(lambda matrix: jnp.matmul(matrix, matrix.T, precision="highest"))
    gram = race({"gram": lambda: product(video)})["gram"].best
    sampling = {"batch_size": BATCH, "sampling": "subsample"}
    history = jp.solve(problem, start, method, epochs=options.epochs, metrics=metrics, **sampling).history
    history, steps = jax.device_get(history), problem.steps_per_epoch(BATCH)
    seconds = np.diff(history.pop("clock")) / steps
    print_table(
        f"{options.method} on {video.shape[0]} x {video.shape[1]:,}; an epoch's time includes its metrics",
        ["steps", "seconds per step", "Gram products per step", *history],
        [
            [
                steps * (i + 1),
                float(one),
                float(one / gram),
                *(f"{row[i + 1]:.6g}" for row in history.values()),
            ]
            for i, one in enumerate(seconds)
        ],
    )
    peak = peak_bytes()
    print(f"\nA Gram product takes {gram:.3g} s.")
    print(f"The process peaked at {peak / 1e9:.2f} GB, which is {peak / video.nbytes:.1f} times the video.")


if __name__ == "__main__":
    main()
