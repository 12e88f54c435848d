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

BATCH, STEPS = 128, 32  # `quantize` fits its scales once in 32 steps.
SIZES = [(784, 128, 10), (784, 300, 100, 10), (784, 1024, 1024, 10)]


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
    usual = {"adam": adam, "L1": jp.normal_map(adam, l1, prox_step=100.0)}
    compressing = {
        # The sparsity rises in every step that is timed.
        "prune, on a ramp to 90%": jp.networks.prune(adam, jp.schedules.cubic_ramp(0.9, 1000, begin=0.0)),
        "prune, 2:4": jp.networks.prune(adam, "2:4"),
        "prune, half of the neurons": jp.networks.prune(adam, 0.5, groups="neurons", mask=hidden_layers),
        "quantize, ternary": jp.networks.quantize(adam, 2),
        "quantize, 4 bits": jp.networks.quantize(adam, 4),
    }
    rows = []
    for widths in SIZES:
        optimizers = usual | compressing if widths == SIZES[-1] else usual
        times = race({name: trainer(optimizer, widths) for name, optimizer in optimizers.items()}, repeats=7)
        plain, layers = times.pop("adam").best, "-".join(map(str, widths))
        rows += [[layers, name, 1e3 * plain / STEPS, time.best / plain] for name, time in times.items()]
    print_table(f"One step at batch {BATCH}", ["layers", "optimiser", "Adam, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
