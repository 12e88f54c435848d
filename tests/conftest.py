import contextlib
import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.compilation import quickly

# These are scripts for a process of their own, and importing one may set the number of devices.
collect_ignore_glob = ["*/on_*.py"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite's time goes into tracing and compiling, with every core busy. None of these changes a result.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def strict_promotion():
    """The library must not rely on implicit promotion of dtypes or ranks."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def standard_promotion(strict_promotion):
    """For tests that run other libraries' code, which does."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def quick_compilation():
    """For tests of what a program means, whose time goes into compiling it."""
    with quickly():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The examples in docstrings are such tests, but lie beyond the reach of this folder's fixtures."""
    with quickly() if isinstance(item, pytest.DoctestItem) else contextlib.nullcontext():
        return (yield)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listener(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(duration)

    LISTENERS.append(listener)
    yield events
    LISTENERS.remove(listener)


LISTENERS = []
jax.monitoring.register_event_duration_secs_listener(lambda *a, **k: [f(*a, **k) for f in LISTENERS])
