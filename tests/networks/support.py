"""Weights, and steps on a loss whose gradient is `cos(3 w)`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax


def draw(**shapes):
    random = np.random.default_rng(0)
    return {name: random.standard_normal(shape).astype(np.float32) for name, shape in shapes.items()}


def step(optimizer, params, state):
    updates, state = optimizer.update(jax.tree.map(lambda w: jnp.cos(3 * w), params), state, params)
    return optax.apply_updates(params, updates), state


def after_one_step(optimizer, params):
    return jax.device_get(jax.jit(lambda params: step(optimizer, params, optimizer.init(params))[0])(params))


def history(optimizer, params, steps, record=lambda params, state: params):
    """What `record` makes of each step."""

    def advance(carry, _):
        carry = step(optimizer, *carry)
        return carry, record(*carry)

    return jax.jit(lambda params: jax.lax.scan(advance, (params, optimizer.init(params)), None, steps)[1])(
        params
    )
