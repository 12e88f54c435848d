"""Runs a job: in one compiled call, or in short ones between which a progress bar moves."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxprox._cache import compiled
from jaxprox._checks import is_traced
from jaxprox._pytree import PyTree, replace
from jaxprox.solver._derivatives import with_implicit_derivatives
from jaxprox.solver._loop import Job, Run, advance, begin, finish, prepared, reopen
from jaxprox.solver._result import Result, Status
from jaxprox.solver._trials import Trials

# A compiled call cannot be interrupted, so this is also how long Ctrl-C waits.
_SECONDS_PER_CALL = 0.25
_MAX_ROUNDS_PER_CALL = 1024
_HUGE_PARAMS = 2**25


def drive(
    job: Job, params: PyTree, key: Any, resume: Result | None, epochs: int, trials: Trials, progress: bool
) -> Result:
    origin = key if resume is None else resume
    if progress and not is_traced((job, params, origin)) and not _is_staging():
        run = _first_part(job, params, origin, trials=trials)
        # The loss may close over a value that is being differentiated.
        if not is_traced(run):
            return _drive_in_parts(job, run, origin, epochs, trials)
    tick = _Ticker(epochs, 1 if trials.side_by_side else trials.number or 1) if progress else None
    equal = () if resume is None else trials.equal_counters(resume)
    whole = functools.partial(_whole, epochs=epochs, trials=trials, equal=equal)
    huge = trials.number is None and sum(map(np.size, jax.tree.leaves(params))) >= _HUGE_PARAMS
    if huge and tick is None and not is_traced((job, params, origin)) and not _is_staging():
        # The last finite epoch doubles the state, so only a second attempt stores it, if one is needed.
        result = whole(replace(job, rolls_back=False), params, origin, None)
        if not is_traced(result) and result.status != Status.DIVERGED:
            return result
        del result
    return whole(job, params, origin, tick)


def _is_staging() -> bool:
    """Whether a surrounding `jit` or `scan` is recording operations, even those on constants."""
    return is_traced(jax.lax.optimization_barrier(np.int32(0)))


def _per_trial(params: PyTree, origin: Any, trials: Trials) -> Any:
    """Where each trial starts: a result to resume, or a point and a key."""
    if isinstance(origin, Result):
        return origin
    if trials.number is None:
        return params, origin
    # Each trial gets its own point at once, so that a fresh run and a resumed one do the same arithmetic.
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (trials.number, *jnp.shape(leaf))), params)
    return copies, jax.random.split(origin, trials.number)


def _open(job: Job, start: Any) -> Run:
    return reopen(job, start) if isinstance(start, Result) else begin(job, *start)


@compiled
def _whole(
    job: Job,
    params: PyTree,
    origin: Any,
    tick: Callable[[], None] | None,
    *,
    epochs: int,
    trials: Trials,
    equal: tuple[bool, ...],
) -> Result:
    def trial(job: Job, start: Any) -> Result:
        def play() -> Result:
            ready = prepared(job, start.iterate if isinstance(start, Result) else start[0])
            run, rows = advance(ready, _open(ready, start), 0, epochs, epochs + 1, tick)
            return finish(job, run, rows, start if isinstance(start, Result) else None)

        return play() if job.engine.has_derivative else with_implicit_derivatives(job, play)

    return trials.map(trial, job, _per_trial(params, origin, trials), equal)


@compiled
def _first_part(job: Job, params: PyTree, origin: Any, *, trials: Trials) -> Run:
    return trials.map(_open, job, _per_trial(params, origin, trials))


@compiled
def _part(
    job: Job, run: Run, first: int, last: int, *, length: int, trials: Trials, equal: tuple[bool, ...]
) -> tuple[Run, Any]:
    return trials.map(lambda c, one: advance(c[0], one, c[1], c[2], length), (job, first, last), run, equal)


@compiled
def _last_part(job: Job, run: Run, rows: Any, earlier: Result | None, *, trials: Trials) -> Result:
    return trials.map(lambda job, one: finish(job, *one), job, (run, rows, earlier))


def _drive_in_parts(job: Job, run: Run, origin: Any, epochs: int, trials: Trials) -> Result:
    axis = 0 if trials.number is None else 1
    # The scan has a fixed length and skips its spare rounds, so a part of any size reuses one compilation.
    row_size = sum(leaf.size for leaf in jax.tree.leaves(run.row))
    length = max(2, min(epochs + 1, _MAX_ROUNDS_PER_CALL, 2**22 // max(row_size, 1)))
    parts: tuple[Any, ...] = ()
    done, rounds = 0, 1

    def result(padding: int) -> Result:
        def join(*pieces: np.ndarray) -> np.ndarray:
            rows = np.concatenate(pieces, axis)
            return np.pad(rows, [(0, padding * (i == axis)) for i in range(rows.ndim)], "edge")

        earlier = origin if isinstance(origin, Result) else None
        return _last_part(job, run, jax.tree.map(join, *parts), earlier, trials=trials)

    with tqdm(total=epochs, unit="epoch") as bar:
        try:
            while done <= epochs and np.any(np.asarray(run.status) == Status.MAX_EPOCHS):
                rounds, started = min(rounds, length, epochs + 1 - done), time.perf_counter()
                # Only the live counters: the kept ones part ways when a trial stops, which would recompile.
                live = trials.equal_counters(run.live)
                equal = live and live + (False,) * (len(jax.tree.leaves(run)) - len(live))
                after, rows = jax.block_until_ready(
                    _part(job, run, done, done + rounds - 1, length=length, trials=trials, equal=equal)
                )
                rows = jax.tree.map(
                    functools.partial(np.take, indices=range(rounds), axis=axis), jax.device_get(rows)
                )
                run, parts, done = after, (*parts, rows), done + rounds
                bar.set_postfix(_latest(run, axis), refresh=False)
                bar.update(done - 1 - bar.n)
                rounds = max(1, int(rounds * min(4.0, _SECONDS_PER_CALL / (time.perf_counter() - started))))
        except KeyboardInterrupt as interrupt:
            if parts:
                interrupt.result = result(0)  # type: ignore[attr-defined]
                interrupt.add_note(
                    "The finished epochs are in this exception's `result`; pass it as `resume`."
                )
            raise
    return result(epochs + 1 - done)


def _latest(run: Run, axis: int) -> dict[str, str]:
    """The median over trials of each scalar metric."""
    scalars = {name: value for name, value in run.row.items() if getattr(value, "ndim", None) == axis}
    return {
        str(name): f"{np.median(np.real(np.asarray(value)).astype(float)):.4g}"
        for name, value in scalars.items()
    }


class _Ticker:
    """The bar of a traced `solve`, which the compiled loop calls once per round of each sequential trial."""

    def __init__(self, epochs: int, repeats: int) -> None:
        self.epochs, self.rounds, self.done = epochs, (epochs + 1) * repeats, 0

    def __call__(self) -> None:
        if self.done == 0:
            self.bar = tqdm(total=self.epochs, unit="epoch")
        self.done += 1
        self.bar.update(self.done * self.epochs // self.rounds - self.bar.n)
        if self.done == self.rounds:
            self.bar.close()
            self.done = 0
