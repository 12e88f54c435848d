"""Timing and tables for all benchmarks."""

import gc
import multiprocessing
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for the best warm call, and the extra seconds that the first call took to compile."""

    best: float
    compile: float


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def _timed(cache: str | None, function: Callable[..., Any], *args: Any) -> float:
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    gc.collect()  # or a full collection that the imports have made due falls within some rows and not others
    return seconds(lambda: function(*args))


def first_call(function: Callable[..., Any], *args: Any, cache: str | None = None) -> float:
    """Seconds for one call in a new process, without its imports."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_timed, (cache, function, *args))


def race(functions: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, Timing]:
    """Times the functions in turns, so that a drift in the machine's speed affects them alike."""
    first = {name: seconds(function) for name, function in functions.items()}
    rounds = [{name: seconds(function) for name, function in functions.items()} for _ in range(repeats)]
    best = {name: min(one[name] for one in rounds) for name in functions}
    return {name: Timing(best[name], max(first[name] - best[name], 0.0)) for name in functions}


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Prints a Markdown table, with floats to three significant digits."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = [f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)
