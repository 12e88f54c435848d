"""What differs between kinds of device: the precision of products, and which of them the data is on."""

from typing import Any

import jax

from jaxprox._checks import is_traced
from jaxprox._pytree import PyTree


def full_precision() -> Any:
    """A context or decorator under which float32 products are not rounded to TF32 or bfloat16.

    It acts while a product is traced. A custom derivative rule may be traced later, and so needs its own.
    """
    return jax.default_matmul_precision("highest")


def home_device(tree: PyTree) -> Any:
    """A device that a concrete array in `tree` is tied to, or `None`."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices))
    return None


def platform_of(tree: PyTree = None) -> str:
    """Where a computation on `tree` runs. A traced array does not say, and counts as on the default device."""
    device = home_device(tree) or jax.config.jax_default_device or jax.default_backend()
    return device if isinstance(device, str) else device.platform
