"""Draws many batches from a stream in one call, which is faster than a call and a key for each."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxprox._kernel import _bodies
from jaxprox._pytree import PyTree
from jaxprox.data._stream import Stream

# A prime, so that no other count of random numbers is likely to be a multiple of it.
_PROBE_SIZE = 1009


def draw_batches(stream: Stream, batch_size: int, keys: jax.Array) -> PyTree:
    """As many batches as there are keys, stacked."""
    if not _has_separate_examples(stream, batch_size):
        return jax.vmap(lambda key: stream.sample(key, batch_size))(keys)
    examples = stream.sample(keys[0], len(keys) * batch_size)
    return jax.tree.map(lambda leaf: leaf.reshape(len(keys), batch_size, *leaf.shape[1:]), examples)


def _has_separate_examples(stream: Stream, batch_size: int) -> bool:
    """Whether a large batch can be cut into small ones: each example has a row and random numbers of its own.

    A sampler that shares a draw within a batch, such as the start of a window, fails this test.
    """
    key = jax.random.key(0)
    batch = jax.eval_shape(lambda: stream.sample(key, batch_size))
    try:
        program, probe = jax.make_jaxpr(lambda: stream.sample(key, _PROBE_SIZE), return_shape=True)()
    except Exception:  # a sampler need not support any size but the one that the user chose
        return False
    small, large = jax.tree.leaves(batch), jax.tree.leaves(probe)
    rows = len(small) == len(large) and all(
        one.shape[:1] == (batch_size,) and many.shape == (_PROBE_SIZE, *one.shape[1:])
        for one, many in zip(small, large, strict=True)
    )
    return rows and all(size % _PROBE_SIZE == 0 for size in _draw_sizes(program.jaxpr))


def _draw_sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("random_bits", "random_gamma"):
            yield equation.outvars[0].aval.size
        for body in _bodies(equation):
            yield from _draw_sizes(body)
