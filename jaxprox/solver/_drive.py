"""Runs a job: as one traced program under a transformation, and otherwise by compiled calls from Python.

Those calls take the number of epochs as data, hold no rule for derivatives, and have only the branch of the
engine that the run is in. Most runs need one. Between two, a progress bar moves or the branch changes.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxprox._compiled import Effort, compiled
from jaxprox._numerics import round_up
from jaxprox._pytree import PyTree, replace
from jaxprox._tracing import is_eager
from jaxprox.solver._derivatives import with_implicit_derivatives
from jaxprox.solver._loop import (
    Job,
    Run,
    advance,
    begin,
    filled,
    finish,
    joined,
    prepared,
    reopen,
    scan_epochs,
)
from jaxprox.solver._result import Result, Status
from jaxprox.solver._trials import Trials

# A compiled call cannot be interrupted, so this is also how long Ctrl-C waits.
_SECONDS_PER_CALL = 0.25
# A history of up to this many numbers costs next to nothing, so all shorter ones share its compilation.
_SPARE_NUMBERS = 2**15
_HUGE_PARAMS = 2**25


def drive(
    job: Job, params: PyTree, key: Any, resume: Result | None, epochs: int, trials: Trials, progress: bool
) -> Result:
    origin = key if resume is None else resume
    # Python cannot read an array that is spread over several processes.
    if is_eager() and (progress or jax.process_count() == 1):
        huge = sum(map(np.size, jax.tree.leaves(params))) >= _HUGE_PARAMS
        if huge and trials.number is None and not progress:
            # The last finite epoch doubles the state, so only a second attempt stores it, if one is needed.
            result = _drive_in_parts(replace(job, rolls_back=False), params, origin, epochs, trials, progress)
            if np.asarray(result.status) != Status.DIVERGED:
                return result
            del result
        return _drive_in_parts(job, params, origin, epochs, trials, progress)
    tick = _Ticker(epochs, 1 if trials.side_by_side else trials.number or 1) if progress else None
    equal = () if resume is None else trials.equal_counters(resume)
    return _whole(job, params, origin, tick=tick, epochs=epochs, trials=trials, equal=equal)


def _per_trial(params: PyTree, origin: Any, trials: Trials) -> Any:
    """Where each trial starts: a run in progress, a result to resume, or a point and a key."""
    if isinstance(origin, Run | Result):
        return origin
    if trials.number is None:
        return params, origin
    # Each trial gets its own point at once, so that a fresh run and a resumed one do the same arithmetic.
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (trials.number, *jnp.shape(leaf))), params)
    return copies, jax.random.split(origin, trials.number)


def _open(job: Job, start: Any) -> tuple[Job, Run]:
    if isinstance(start, Run):
        return prepared(job, start.current.params), start
    job = prepared(job, start.iterate if isinstance(start, Result) else start[0])
    return job, reopen(job, start) if isinstance(start, Result) else begin(job, *start)


@compiled
def _whole(
    job: Job,
    params: PyTree,
    origin: Any,
    *,
    tick: Callable[[], None] | None,
    epochs: int,
    trials: Trials,
    equal: tuple[bool, ...],
) -> Result:
    def trial(job: Job, start: Any) -> Result:
        def play() -> Result:
            if job.engine.has_derivative or tick is not None:
                run, rows = scan_epochs(*_open(job, start), epochs, tick)
            else:
                run, rows, done = advance(*_open(job, start), 0, epochs, epochs + 1)
                rows = filled(rows, run, done)
            return finish(job, run, rows, start if isinstance(start, Result) else None)

        return play() if job.engine.has_derivative else with_implicit_derivatives(job, play)

    return trials.map(trial, job, _per_trial(params, origin, trials), equal)


@compiled
def _first_part(job: Job, params: PyTree, origin: Any, *, trials: Trials) -> Run:
    return trials.map(lambda job, start: _open(job, start)[1], job, _per_trial(params, origin, trials))


@compiled
def _part(
    job: Job, params: PyTree, origin: Any, span: Any, *, length: int, trials: Trials, equal: tuple[bool, ...]
) -> tuple[Result, jax.Array, Any, Run | None]:
    """The rounds in `span`: their result, how many were done, any other branch, and a run that may go on."""

    def trial(common: tuple[Job, Any], start: Any) -> tuple[Result, jax.Array, Any, Run | None]:
        job, run = _open(common[0], start)
        run, rows, done = advance(job, run, common[1][0], common[1][1], length)
        # The caller reads as many rows as the longest trial has.
        rows = rows if trials.number is None else filled(rows, run, done)
        other = job.engine.leaves_branch(run.current.params)
        return (
            finish(job, run, rows),
            done,
            other,
            run if isinstance(start, Run) or other is not None else None,
        )

    return trials.map(trial, (job, span), _per_trial(params, origin, trials), equal)


def _drive_in_parts(
    job: Job, params: PyTree, origin: Any, epochs: int, trials: Trials, progress: bool
) -> Result:
    axis, earlier = 0 if trials.number is None else 1, origin if isinstance(origin, Result) else None
    length = max(_SPARE_NUMBERS // _row_size(job, params, trials), 2 if progress else round_up(epochs + 1, 4))
    effort = Effort.FULL if job.monitor.metrics else job.engine.effort(job.problem)
    if earlier is not None:
        origin = replace(earlier, history={})
    if trials.number is None:
        job = replace(
            job, engine=job.engine.narrowed(job.problem, params if earlier is None else earlier.iterate)
        )
    if progress:
        origin = _first_part(job, params, origin, trials=trials, effort=effort)
    parts: tuple[Any, ...] = ()
    latest: Any = None
    done, rounds = 0, 1 if progress else length

    def result(padding: int) -> Result:
        def join(*pieces: np.ndarray) -> np.ndarray:
            rows = np.concatenate(pieces, axis)
            return np.concatenate([rows, rows.take([-1], axis).repeat(padding, axis)], axis)

        history = jax.tree.map(join, *parts)
        if earlier is not None:
            history = joined(np, jax.device_get(earlier.history), np.asarray(earlier.epochs), history)
        home = latest.status.sharding if latest.status.committed else None
        return replace(latest, history=jax.device_put(history, home))

    with tqdm(total=epochs, unit="epoch") if progress else contextlib.nullcontext() as bar:
        try:
            while done <= epochs and (not parts or np.any(np.asarray(latest.status) == Status.MAX_EPOCHS)):
                rounds, started = min(rounds, length, epochs + 1 - done), time.perf_counter()
                span, equal = (np.int32(done), np.int32(done + rounds - 1)), _equal(origin, trials)
                new, count, other, origin = _part(
                    job, params, origin, span, length=length, trials=trials, equal=equal, effort=effort
                )
                count = int(np.asarray(count).max())
                rows = jax.tree.map(lambda leaf, n=count: np.asarray(leaf).take(range(n), axis), new.history)
                latest, parts, done = new, (*parts, rows), done + count
                if other is not None and int(other) >= 0:
                    job = replace(job, engine=replace(job.engine, branch=int(other)))
                if bar is not None:
                    bar.set_postfix(_latest(origin, axis), refresh=False)
                    bar.update(done - 1 - bar.n)
                # Several processes must all make the same calls, whatever their clocks say.
                if bar is not None and jax.process_count() == 1:
                    rounds = max(
                        1, int(rounds * min(4.0, _SECONDS_PER_CALL / (time.perf_counter() - started)))
                    )
        except KeyboardInterrupt as interrupt:
            if parts:
                interrupt.result = result(0)  # type: ignore[attr-defined]
                interrupt.add_note(
                    "The finished epochs are in this exception's `result`; pass it as `resume`."
                )
            raise
    return result(epochs + 1 - done)


def _row_size(job: Job, params: PyTree, trials: Trials) -> int:
    """About how many numbers an epoch adds to the history."""
    rows = [jax.eval_shape(metric, params) for metric in (job.monitor.metrics or {}).values()]
    return max(sum(leaf.size for leaf in jax.tree.leaves(rows)), 2) * (trials.number or 1)


def _equal(origin: Any, trials: Trials) -> tuple[bool, ...]:
    if not isinstance(origin, Run):
        return trials.equal_counters(origin) if isinstance(origin, Result) else ()
    # Only the live counters: the kept ones part ways when a trial stops, which would recompile.
    live = trials.equal_counters(origin.live)
    return live and live + (False,) * (len(jax.tree.leaves(origin)) - len(live))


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
