"""Timing and tables for all benchmarks."""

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
