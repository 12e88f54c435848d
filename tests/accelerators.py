"""Makes the CPU round float32 products as an accelerator does, unless they ask for the highest precision."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir

MANTISSA_BITS = {"gpu": 10, "tpu": 7}
"""TF32, and bfloat16."""

_EXACT = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
# It is part of `jit`'s cache key, so that no test inherits a program that rounds in another way.
_bits = jax.make_user_context(None) if hasattr(jax, "make_user_context") else None


def _rounding(primitive, bits):
    usual = mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings[primitive]

    def coarse(x):
        if x.dtype == jnp.complex64:
            return lax.complex(coarse(x.real), coarse(x.imag))
        return lax.reduce_precision(x, 8, bits) if x.dtype == jnp.float32 else x

    def lower(context, *operands, precision, **options):
        if precision != _EXACT:
            rounding = mlir.lower_fun(lambda *arrays: [*map(coarse, arrays)])
            operands = rounding(context.replace(avals_out=context.avals_in), *operands)
        return usual.rule(context, *operands, precision=precision, **options)

    return type(usual)(lower, usual.inline)


@contextlib.contextmanager
def products_of(accelerator):
    """Within it, matrix products and convolutions first round their operands as on a "gpu" or a "tpu"."""
    bits = MANTISSA_BITS[accelerator]
    rules = {one: _rounding(one, bits) for one in (lax.dot_general_p, lax.conv_general_dilated_p)}
    with _bits(bits), mock.patch.dict(mlir._platform_specific_lowerings["cpu"], rules):
        yield
