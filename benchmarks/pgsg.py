"""PGSG on population phase retrieval: `solve` against a bare scan, the level it reaches, and its memory.

The problem is that of Davis and Grimmer, section 4, with a signal of length `sqrt(d)`, as is typical of a
standard Gaussian, and a start that is off by half a standard Gaussian.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks.timing import print_table, race

FEATURES, INNER_STEPS, TRIALS = 50, 1000, 50
PROX_STEP = 2.0**-6
MU = 1 / (2 * PROX_STEP)

Batch = tuple[jax.Array, jax.Array]


def sample(signal: jax.Array, key: jax.Array, size: int) -> Batch:
    """Gaussian measurements, of which a quarter have Laplace noise."""
    keys = jax.random.split(key, 3)
    a = jax.random.normal(keys[0], (size, len(signal)))
    noise = jnp.where(jax.random.bernoulli(keys[1], 0.25, (size,)), jax.random.laplace(keys[2], (size,)), 0)
    return a, (a @ signal) ** 2 + noise


def loss(x: jax.Array, batch: Batch) -> jax.Array:
    return jnp.mean(jnp.abs((batch[0] @ x) ** 2 - batch[1]))


def instance() -> tuple[jax.Array, jax.Array]:
    """The signal and the start."""
    signal, error = jnp.asarray(np.random.default_rng(0).standard_normal((2, FEATURES)), float)
    signal *= FEATURES**0.5 / jnp.linalg.norm(signal)
    return signal, signal + 0.5 * error


def through_solve(signal: jax.Array, start: jax.Array, outer_steps: int, trials: int = TRIALS) -> jp.Result:
    stream = jp.Stream(jax.tree_util.Partial(sample, signal), INNER_STEPS - 1)
    optimizer = jp.pgsg(PROX_STEP, 1 / PROX_STEP - MU, INNER_STEPS)
    return jp.solve(
        jp.Problem(loss, stream),
        start,
        optimizer,
        epochs=outer_steps,
        batch_size=1,
        trials=trials,
        metrics={},
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def bare(signal: jax.Array, start: jax.Array, outer_steps: int, block: int, mapped: bool) -> jax.Array:
    """Each trial's last stationarity estimate, from scans that draw `block` samples at a time."""
    j = jnp.arange(INNER_STEPS - 1.0).reshape(-1, block)
    rates = 2 / (MU * (j + 2 + 36 / ((PROX_STEP * MU) ** 4 * (j + 1))))

    def outer(carry: Batch, key: jax.Array) -> tuple[Batch, None]:
        center = carry[0]

        def step(carry: Batch, inputs: tuple[jax.Array, ...]) -> tuple[Batch, None]:
            (y, total), (a, b, rate, weight) = carry, inputs
            reading = a @ y
            y = y - rate * (2 * reading * jnp.sign(reading**2 - b) * a + (y - center) / PROX_STEP)
            return (y, total + weight * y), None

        def run_block(carry: Batch, inputs: tuple[jax.Array, ...]) -> tuple[Batch, None]:
            return jax.lax.scan(step, carry, (*sample(signal, inputs[0], block), *inputs[1:]))[0], None

        (_, total), _ = jax.lax.scan(
            run_block, (center, center), (jax.random.split(key, len(j)), rates, j + 2)
        )
        new = total * (2 / (INNER_STEPS * (INNER_STEPS + 1)))
        return (new, jnp.linalg.norm(new - center) / PROX_STEP), None

    def trial(key: jax.Array) -> jax.Array:
        return jax.lax.scan(outer, (start, jnp.zeros(())), jax.random.split(key, outer_steps))[0][1]

    keys = jax.random.split(jax.random.key(0), TRIALS)
    return jax.vmap(trial)(keys) if mapped else jax.lax.map(trial, keys)


def working_memory(signal: jax.Array, start: jax.Array, outer_steps: int) -> int:
    """The bytes that the compiled run needs beside its inputs."""
    run = jax.jit(functools.partial(through_solve, outer_steps=outer_steps))
    analysis = run.lower(signal, start).compile().memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def main() -> None:
    signal, start = instance()
    outer_steps = 20
    runs: dict[str, Callable[[], object]] = {"solve": lambda: through_solve(signal, start, outer_steps)}
    for block, mapped in [(37, True), (111, True), (333, True), (999, False)]:
        name = f"bare scan, blocks of {block}, trials {'under vmap' if mapped else 'in turn'}"
        runs[name] = functools.partial(bare, signal, start, outer_steps, block, mapped)
    timings = race(runs, repeats=5)
    best = min(timing.best for name, timing in timings.items() if name != "solve")
    print_table(
        f"{TRIALS} trials of {outer_steps} outer iterations, d = {FEATURES}, J = {INNER_STEPS}",
        ["run", "seconds", "over the best bare scan", "compile seconds"],
        [[name, timing.best, timing.best / best, timing.compile] for name, timing in timings.items()],
    )
    rows = []
    for steps in (100, 200):
        estimates = through_solve(signal, start, steps).state.stationarity
        rows.append([steps, float(estimates.mean()), working_memory(signal, start, steps)])
    print_table("Level and memory", ["outer iterations", "mean stationarity estimate", "bytes"], rows)


if __name__ == "__main__":
    main()
