"""The compiled loop over the epochs of one trial."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._engines._base import Engine, Keys, in_any_trial
from jaxprox._pytree import Node, PyTree, Scalar, replace
from jaxprox.problems._problem import Problem
from jaxprox.solver._monitor import Monitor, Reading
from jaxprox.solver._result import Result, Status

_CHUNK = 4096


class Job(Node):
    """All that the trials have in common."""

    problem: Problem
    engine: Engine
    monitor: Monitor


class Point(NamedTuple):
    epoch: jax.Array
    params: PyTree
    state: Any


class Run(NamedTuple):
    """One trial in progress.

    `kept` stops changing when the trial converges or diverges, and is what it reports. Under `vmap`, `live`
    goes on until all trials have stopped: freezing it would give each trial counters of its own, and turn
    every `cond` on a counter into a `select` that runs both branches.
    """

    live: Point
    kept: Point
    row: dict[str, Any]
    status: jax.Array
    key: jax.Array


def prepared(job: Job, params: PyTree) -> Job:
    return replace(job, engine=job.engine.prepare(job.problem, params))


def begin(job: Job, params: PyTree, key: jax.Array) -> Run:
    """A new trial. `key` is a typed or a raw key."""
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), params)
    raw = jax.random.key_data(key)
    raw = raw if raw.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    return _run_from(job, Point(jnp.zeros((), jnp.int32), *job.engine.start(job.problem, params)), raw)


def reopen(job: Job, result: Result) -> Run:
    """The trial that ended in `result`, ready to go on."""
    return _run_from(job, Point(result.epochs, result.iterate, result.state), result.key)


def _run_from(job: Job, point: Point, key: jax.Array) -> Run:
    job = prepared(job, point.params)
    point = point._replace(state=job.engine.unpack(job.problem, point.params, point.state))
    shapes = jax.eval_shape(lambda: read(job, job.problem._sampled(), point).row)
    row = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return Run(point, point, row, jnp.int32(Status.MAX_EPOCHS.value), key)


def read(job: Job, sampled: Problem, point: Point) -> Reading:
    return job.monitor.read(sampled, job.engine, job.engine.reported(point.params, point.state), point.state)


def advance(
    job: Job, run: Run, first: Scalar, last: Scalar, length: int, tick: Callable[[], None] | None = None
) -> tuple[Run, dict[str, Any]]:
    """Does rounds `first` to `last` in a scan of `length`, and returns the trial and a row for each.

    Round 0 only measures the start, so that the metrics are compiled once. Each later round is an epoch.
    """
    job, sampled = prepared(job, run.live.params), job.problem._sampled()

    # Without the checkpoint, a gradient through `solve` would store every step of every epoch.
    @jax.checkpoint
    def play(run: Run, index: jax.Array, active: jax.Array) -> Run:
        live = jax.lax.cond(index > 0, lambda: run_epoch(job, run.live, run.key), lambda: run.live)
        reading = read(job, sampled, live)
        diverged = (index > 0) & ~(reading.finite & stayed_finite(run.kept, live))
        status = jnp.where(reading.converged, Status.CONVERGED.value, run.status)
        status = jnp.where(active, jnp.where(diverged, Status.DIVERGED.value, status), run.status)
        kept, row = jax.tree.map(
            lambda new, old: jnp.where(active & ~diverged, new, old), (live, reading.row), (run.kept, run.row)
        )
        return Run(live, kept, row, status, run.key)

    def body(carry: tuple[Run, jax.Array], _: None) -> tuple[tuple[Run, jax.Array], dict[str, Any]]:
        run, index = carry
        active = (run.status == Status.MAX_EPOCHS.value) & (index <= last)
        run = jax.lax.cond(in_any_trial(active), play, lambda run, *_: run, run, index, active)
        if tick is not None:
            jax.debug.callback(tick)
        return (run, index + 1), run.row

    if length <= _CHUNK or tick is not None:
        (run, _), rows = jax.lax.scan(body, (run, jnp.int32(first)), length=length)
        return run, rows

    # Once all trials have stopped, a chunk of rounds costs only the writing of its rows.
    chunks = -(-length // _CHUNK)
    size = -(-length // chunks)

    def skip(carry: tuple[Run, jax.Array]) -> tuple[tuple[Run, jax.Array], dict[str, Any]]:
        return carry, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), carry[0].row)

    def chunk(carry: tuple[Run, jax.Array], _: None) -> tuple[tuple[Run, jax.Array], dict[str, Any]]:
        going = in_any_trial(carry[0].status == Status.MAX_EPOCHS.value)
        return jax.lax.cond(going, lambda carry: jax.lax.scan(body, carry, length=size), skip, carry)

    (run, _), rows = jax.lax.scan(chunk, (run, jnp.int32(first)), length=chunks)
    return run, jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:length], rows)


def run_epoch(job: Job, point: Point, raw_key: jax.Array) -> Point:
    key = jax.random.wrap_key_data(raw_key, impl="threefry2x32")
    # Three separate folds, so that a key which nothing uses is never compiled.
    keys = Keys(*(jax.random.fold_in(key, n) for n in (0, 2 * point.epoch + 1, 2 * point.epoch + 2)))
    return Point(point.epoch + 1, *job.engine.epoch(job.problem, point.params, point.state, keys))


def stayed_finite(old: Point, new: Point) -> jax.Array:
    """Whether no entry turned NaN or infinite. A state may start with an `inf`, such as a best loss."""
    fine = jnp.array(True)
    for before, after in zip(jax.tree.leaves(old.state), jax.tree.leaves(new.state), strict=True):
        if jnp.issubdtype(after.dtype, jnp.inexact):
            fine &= jnp.all(jnp.isfinite(after) | ~jnp.isfinite(before))
    for leaf in jax.tree.leaves(new.params):
        fine &= jnp.all(jnp.isfinite(leaf))
    return fine


def finish(job: Job, run: Run, rows: dict[str, Any], earlier: Result | None = None) -> Result:
    """The result of a trial whose rounds gave `rows`, after those of the result that it resumed."""

    def join(old: jax.Array, new: jax.Array) -> jax.Array:
        # The earlier run may have stopped short and repeated its last value. The new rows replace those.
        assert earlier is not None
        index = jnp.arange(len(old) + len(new) - 1, dtype=jnp.int32)
        source = jnp.where(index <= earlier.epochs, index, len(old) + index - earlier.epochs)
        return jnp.take(jnp.concatenate([old, new]), source, axis=0, mode="clip")

    history = rows if earlier is None else jax.tree.map(join, earlier.history, rows)
    epoch, params, state = run.kept
    return Result(
        job.engine.reported(params, state),
        job.engine.pack(state),
        history,
        run.status,
        epoch,
        params,
        run.key,
    )
