"""A network's training step over one with plain Adam. The targets: 1.2 for L1, and 1.3 for `networks`."""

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

BATCH, STEPS = 128, 64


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


def hidden_layers(layers: Any) -> Any:
    return [(True, False)] * (len(layers) - 1) + [(False, False)]


def main() -> None:
    l1 = jp.prox.Masked(jp.prox.L1(1e-4), lambda tree: jax.tree.map(lambda leaf: leaf.ndim > 1, tree))
    adam = optax.adam(1e-3)
    optimizers = {
        "adam": adam,
        "L1": jp.normal_map(adam, l1, prox_step=100.0),
        # The sparsity rises in every step that is timed.
        "prune, on the ramp": jp.networks.prune(adam, jp.schedules.cubic_ramp(0.9, 1000, begin=0.0)),
        "prune, at 90%": jp.networks.prune(adam, 0.9),
        "2:4": jp.networks.prune(adam, "2:4"),
        "neurons": jp.networks.prune(adam, 0.5, groups="neurons", mask=hidden_layers),
        "4 bits": jp.networks.quantize(adam, 4),
    }
    rows = []
    for widths in [(784, 128, 10), (784, 300, 100, 10), (784, 1024, 1024, 10)]:
        times = race({name: trainer(optimizer, widths) for name, optimizer in optimizers.items()}, repeats=7)
        plain, *others = (times[name].best for name in optimizers)
        rows.append(["-".join(map(str, widths)), 1e3 * plain / STEPS, *(time / plain for time in others)])
    print_table(f"One step at batch {BATCH}", ["layers", "Adam, ms", *list(optimizers)[1:]], rows)


if __name__ == "__main__":
    main()
