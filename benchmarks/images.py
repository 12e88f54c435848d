"""Time to a relative objective gap of 1e-4 on total variation, for a photograph in float32, and the memory.

Run it with `python -m benchmarks.images [denoising] [deblurring] [memory]`. Every solver gets the least
effort that reaches the gap. fastprox joins where it is installed, which needs Python 3.12 or later.
"""

import importlib.util
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import scipy.ndimage
import skimage

import jaxprox as jp
from benchmarks.timing import print_table, race, seconds

GAP = 1e-4
TAPS = np.float32(scipy.ndimage.gaussian_filter1d(np.eye(9)[4], 1.5, mode="constant", radius=4))
Run = Callable[[int], Any]


def variation(image: np.ndarray) -> float:
    return np.hypot(*(np.diff(image, axis=a, append=image.take([-1], a)) for a in (0, 1))).sum()


def least_effort(run: Run, gap: Callable[[Any], float], effort: int) -> tuple[int, float]:
    """An effort that reaches the gap, and the seconds of that run. It rises along the gap's power law."""
    known: list[tuple[int, float]] = []
    while True:
        found: list[Any] = []
        spent = seconds(lambda effort=effort, found=found: found.append(np.asarray(run(effort))))
        known.append((effort, gap(found[0])))
        if known[-1][1] <= GAP:
            return effort, spent
        factor = 1.5
        if len(known) > 1:
            lengths, gains = np.log(known[-1]) - np.log(known[-2])
            # Aim short from far away, so that the last effort is little more than enough.
            factor = (known[-1][1] / GAP) ** (lengths / max(-gains, 1e-9))
            factor = 1.04 * factor if factor < 1.3 else min(0.85 * factor, 4)
        effort = max(effort + 1, int(effort * factor))


def compare(title: str, runs: dict[str, tuple[Run, int]], gap: Callable[[Any], float]) -> None:
    """Each run takes an effort, and has one to start from. A run of many seconds is timed only once."""
    jax.clear_caches()
    compiling = {
        name: seconds(lambda r=run, e=first: r(e)) for name, (run, first) in runs.items() if "jaxprox" in name
    }
    efforts = {name: least_effort(run, gap, first) for name, (run, first) in runs.items()}
    quick = {name: lambda n=name: runs[n][0](efforts[n][0]) for name in runs if efforts[name][1] < 2}
    times = {name: spent for name, (_, spent) in efforts.items()}
    times |= {name: timing.best for name, timing in race(quick, 3).items()}
    ours = next(iter(times.values()))
    rows = [
        [name, efforts[name][0], 1e3 * time, time / ours, compiling.get(name, "")]
        for name, time in times.items()
    ]
    print_table(title, ["solver", "effort", "ms", "time ratio", "first call, s"], rows)


def observed(image: np.ndarray, noise: float) -> np.ndarray:
    return np.float32(image + noise * np.random.default_rng(0).standard_normal(image.shape))


def squared_error(x: jax.Array, batch: jax.Array) -> jax.Array:
    return jnp.sum((x - batch[0]) ** 2) / 2


def denoising() -> None:
    noisy, strength = observed(skimage.data.camera() / 255, 0.1), 0.1

    def objective(x: Any) -> float:
        x = np.float64(x).reshape(noisy.shape)
        return ((x - noisy) ** 2).sum() / 2 + strength * variation(x)

    least = objective(jp.prox.TotalVariation(strength, tolerance=1e-7).prox(noisy, 1.0))
    problem = jp.Problem(squared_error, noisy[None], jp.prox.TotalVariation(strength))
    runs: dict[str, tuple[Run, int]] = {
        "jaxprox, prox at 1 / tolerance": (
            lambda n: jp.prox.TotalVariation(strength, tolerance=1 / n).prox(noisy, 1.0),
            1000,
        ),
        "jaxprox, solve": (lambda n: jp.solve(problem, noisy, epochs=n).params, 1),
        "scikit-image": (
            lambda n: skimage.restoration.denoise_tv_chambolle(noisy, strength, eps=0, max_num_iter=n),
            100,
        ),
        "PyProximal": (
            lambda n: pyproximal.TV(noisy.shape, strength, niter=n, rtol=0).prox(noisy.ravel(), 1.0),
            50,
        ),
    }
    if importlib.util.find_spec("fastprox"):
        import fastprox

        runs["fastprox"] = (
            lambda n: fastprox.tv_iso(noisy, strength, tol=1e-12, max_iter=n, warn=False)[0],
            10,
        )
    compare(f"Denoising 512 x 512, with jax {jax.__version__}", runs, lambda x: objective(x) / least - 1)


def blur(image: np.ndarray) -> np.ndarray:
    return scipy.ndimage.correlate1d(
        scipy.ndimage.correlate1d(image, TAPS, 0, mode="constant"), TAPS, 1, mode="constant"
    )


@jax.custom_vjp
def jax_blur(x: jax.Array) -> jax.Array:
    for axis, size in enumerate(x.shape):
        padded = jnp.pad(x, [(4, 4) if one == axis else (0, 0) for one in (0, 1)])
        x = sum(tap * jax.lax.slice_in_dim(padded, k, k + size, axis=axis) for k, tap in enumerate(TAPS))
    return x


# Both libraries are told that the blur is its own adjoint.
jax_blur.defvjp(lambda x: (jax_blur(x), None), lambda _, cotangent: (jax_blur(cotangent),))


def blurred_error(x: jax.Array, batch: jax.Array) -> jax.Array:
    return squared_error(jax_blur(x), batch)


def deblurring() -> None:
    seen, strength = observed(blur(skimage.data.camera()[::2, ::2] / 255), 0.02), 0.003
    shape, size = seen.shape, seen.size

    def objective(x: Any) -> float:
        x = np.float64(x).reshape(shape)
        return ((blur(x) - seen) ** 2).sum() / 2 + strength * variation(x)

    problem = jp.Problem(blurred_error, seen[None], jp.prox.TotalVariation(strength) + jp.prox.Box(0.0, 1.0))
    least = objective(jp.solve(problem, seen, epochs=20).params)

    def flat_blur(vector: np.ndarray) -> np.ndarray:
        return blur(vector.reshape(shape)).ravel()

    gradient = pylops.Gradient(shape, kind="forward", dtype="float32")
    operator = pylops.VStack(
        [pylops.FunctionOperator(flat_blur, flat_blur, size, size, dtype="float32"), gradient]
    )
    terms = pyproximal.VStack(
        [pyproximal.L2(b=seen.ravel()), pyproximal.L21(2, strength)], nn=[size, 2 * size]
    )

    def primal_dual(step: float, count: int) -> np.ndarray:
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(0, 1),
            terms,
            operator,
            seen.ravel(),
            np.float32(step),
            np.float32(1 / (8.1 * step)),
            niter=count,
        )

    step = min((0.5, 1, 2, 4, 8), key=lambda step: objective(primal_dual(step, 200)))
    runs: dict[str, tuple[Run, int]] = {
        "jaxprox, solve": (lambda n: jp.solve(problem, seen, epochs=n).params, 1),
        f"PyProximal, primal-dual with the best step, {step}": (lambda n: primal_dual(step, n), 50),
    }
    compare(
        f"Deblurring 256 x 256 within bounds, with jax {jax.__version__}",
        runs,
        lambda x: objective(x) / least - 1,
    )


def memory() -> None:
    phi = jp.prox.TotalVariation(0.1) + jp.prox.Box(0.0, 1.0)
    calls = {
        "prox": lambda image: phi.prox(image, 1.0),
        "solve": lambda image: (
            jp.solve(jp.Problem(squared_error, image[None], phi), image, tol="auto").params
        ),
    }
    rows = []
    for side in (512, 4096):
        image = jax.ShapeDtypeStruct((side, side), np.float32)
        programs = [jax.jit(call).lower(image).compile() for call in calls.values()]
        rows.append([side, *(one.memory_analysis().temp_size_in_bytes / (4 * side**2) for one in programs)])
    print_table("Working memory, in copies of the image", ["side", *calls], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["denoising", "deblurring", "memory"]:
        {"denoising": denoising, "deblurring": deblurring, "memory": memory}[part]()
