"""Cheap compilation, for tests of what a program means. Those of how it rounds compile as users do."""

import contextlib
from unittest import mock

import jax

# JAX 0.10 spends most of its time in fusion emitters that only a compiler option turns off. A test cannot
# pass one to the library's own calls of `jit`, so on that version a private function of JAX adds it.
_ADDS_OPTIONS = jax.__version_info__[:2] == (0, 10)

UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
QUICKLY = dict(UNOPTIMIZED)
"""`compiler_options` for `jax.jit` that take about a fifth of the usual time.

With them XLA aborts on a few programs that hold a loop from `as_kernel`, such as the gradient of
`TotalVariation1D`. Those need `UNOPTIMIZED`, or the usual compilation.
"""

if _ADDS_OPTIONS:
    QUICKLY["xla_cpu_use_fusion_emitters"] = False

# It is part of `jit`'s cache key, so that no test inherits a program that was compiled the other way.
_is_quick = jax.make_user_context(False) if hasattr(jax, "make_user_context") else None


def _adding_options():
    from jax._src import compiler

    usual = compiler.get_compile_options

    def options(*args, env_options_overrides=None, **keywords):
        return usual(*args, env_options_overrides=QUICKLY | dict(env_options_overrides or {}), **keywords)

    return mock.patch.object(compiler, "get_compile_options", options)


@contextlib.contextmanager
def _without_optimizations():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@contextlib.contextmanager
def quickly():
    """Compiles everything within it cheaply, if JAX can keep such programs apart from the others."""
    if _is_quick is None:
        yield
        return
    with _is_quick(True), _adding_options() if _ADDS_OPTIONS else _without_optimizations():
        yield
