"""A network's training step with `normal_map(adam)` and L1, over one with plain Adam. The target is 1.2."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprox as jp
from benchmarks.timing import print_table, race

BATCH, STEPS = 128, 50


def loss(layers: Any, images: jax.Array, labels: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        images = jax.nn.relu(images @ weights + bias)
    logits = images @ layers[-1][0] + layers[-1][1]
    return optax.losses.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def trainer(optimizer: optax.GradientTransformation, widths: tuple[int, ...]) -> Callable[[], Any]:
    """A function that takes `STEPS` more steps, each its own compiled call, as in a user's loop."""
    random = np.random.default_rng(0)
    layers = [
        (jnp.asarray(random.normal(0, rows**-0.5, (rows, columns)), jnp.float32), jnp.zeros(columns))
        for rows, columns in itertools.pairwise(widths)
    ]
    images = random.normal(size=(STEPS, BATCH, widths[0])).astype(np.float32)
    batches = jax.device_put([(batch, random.integers(widths[-1], size=BATCH)) for batch in images])
    carry = layers, optimizer.init(layers)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(layers: Any, state: Any, batch: Any) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(layers, *batch), state, layers)
        return optax.apply_updates(layers, updates), state

    def train() -> Any:
        nonlocal carry
        for batch in batches:
            carry = step(*carry, batch)
        return carry

    return train


def main() -> None:
    l1 = jp.prox.Masked(jp.prox.L1(1e-4), lambda tree: jax.tree.map(lambda leaf: leaf.ndim > 1, tree))
    optimizers = {"adam": optax.adam(1e-3), "ours": jp.normal_map(optax.adam(1e-3), l1, prox_step=100.0)}
    rows = []
    for widths in [(784, 128, 10), (784, 300, 100, 10), (784, 1024, 1024, 10)]:
        times = race({name: trainer(optimizer, widths) for name, optimizer in optimizers.items()}, repeats=7)
        adam, ours = (1e3 * times[name].best / STEPS for name in optimizers)
        rows.append(["-".join(map(str, widths)), adam, ours, ours / adam])
    print_table(f"One step at batch {BATCH}", ["layers", "Adam, ms", "normal map, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
