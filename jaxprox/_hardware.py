"""What differs between kinds of device: the precision of products, and which of them the data is on."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from jaxprox._checks import is_traced
from jaxprox._pytree import PyTree

_traced_for: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A context or decorator under which float32 products are not rounded to TF32 or bfloat16.

    It acts while a product is traced. A custom derivative rule may be traced later, and so needs its own.
    """
    with jax.default_matmul_precision("highest"):
        yield


def user_precision() -> str | None:
    """The precision of products that is set where this is called."""
    return jax.default_matmul_precision.value


def platform_of(tree: PyTree = None) -> str:
    """Where a computation on `tree` runs: where an array of it is tied, or else on the default device.

    A traced array does not say where it is, so the answer may decide only the speed.
    """
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            device: Any = next(iter(leaf.sharding.device_set))
            return device.platform
    device = _traced_for.get() or jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


@contextlib.contextmanager
def traced_for(platform: str) -> Iterator[None]:
    """Tells `platform_of` where the arrays were before they were traced."""
    token = _traced_for.set(platform)
    try:
        yield
    finally:
        _traced_for.reset(token)
