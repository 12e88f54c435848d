"""Programs that are traced once, and then serve every call whose functions compute the same thing."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxprox._compilation._layout import Layout, is_numeric, take_apart
from jaxprox._compilation._reading import Reading, reading_once
from jaxprox._compilation._recording import Entry, Recording, StandIn, ask, can_ask, recorded_by
from jaxprox._hardware import platform_of
from jaxprox._tracing import bodies

# A program's size is its number of equations. On a CPU each costs about 10 kB and a fifth of a memory
# mapping, of which Linux allows a process 65,530. A small solver has about 5,000.
CAPACITY = 100_000
_BYTES_PER_EQUATION = 10_000
_LEAST_SIZE = 100

Functions = Sequence[Callable[..., Any]]


class Call(NamedTuple):
    """All of a call but the values of its arrays and its users' functions."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    jit_options: tuple[tuple[str, Any], ...]
    layout: Layout
    avals: tuple[Any, ...]
    settings: Any

    @property
    def name(self) -> str:
        return f"jaxprox_{self.function.__name__.strip('_')}"


class Program:
    """A traced call.

    Attributes:
        answers: The fingerprint that it needs in answer to each question.
        sources: For each of its holes, the question and the position among that reading's values.
        result: The layout of its result, and `returned` the positions of the functions in that.
    """

    def __init__(self, call: Call, functions: Functions) -> None:
        self.call = call
        jax.make_jaxpr(lambda anchor: self._record(Recording(functions, anchor)))(0)

    def _record(self, recording: Recording) -> None:
        call = self.call

        def body(*arrays: Any) -> list[Any]:
            result = call.function(*call.layout.fill(arrays, recording.stand_ins), **dict(call.options))
            self.result, computed, returned = take_apart(result, is_numeric)
            self.returned = [f.position if isinstance(f, StandIn) else f for f in returned]
            return computed

        body.__name__ = call.name
        try:
            with recorded_by(recording):
                closed = jax.make_jaxpr(jax.jit(body))(*call.avals)
            readings, self.repeatable = recording.readings, recording.repeatable
        finally:
            recording.close()
        self.answers = {entry: reading.fingerprint for entry, reading in readings.items()}
        holes = {id(v): (n, i) for n, one in enumerate(readings.values()) for i, v in enumerate(one.values)}
        self.sources = [holes[id(value)] for value in closed.consts if id(value) in holes]
        constants = [None if id(value) in holes else value for value in closed.consts]
        self.repeatable &= not any(isinstance(value, jax.core.Tracer) for value in constants)
        self.shapes = [_as_shape(aval) for aval in closed.out_avals]
        self.size = _LEAST_SIZE + _size(closed.jaxpr, set())
        self.run = _compile(call, closed.jaxpr, constants)

    def readings(self, functions: Functions) -> list[Reading] | None:
        """The functions' answers to the program's questions, if those are what it was traced with."""
        readings = []
        for entry, wanted in self.answers.items():
            readings.append(_ask(entry, functions))
            if not _equal(readings[-1].fingerprint, wanted):
                return None
        return readings

    def rebuild(self, arrays: Sequence[Any], functions: Functions) -> Any:
        return self.result.fill(arrays, [functions[f] if isinstance(f, int) else f for f in self.returned])


def _ask(entry: Entry, functions: Functions) -> Reading:
    return ask(entry[0], [functions[position] for position in entry[1]])


def _equal(one: Any, other: Any) -> bool:
    try:
        return one == other
    except Exception:  # a primitive's parameter may be any object
        return False


def _as_shape(aval: Any) -> jax.ShapeDtypeStruct:
    sharding = aval.sharding if aval.sharding.mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)


def _size(jaxpr: Any, seen: set[int]) -> int:
    """The equations that XLA compiles, with the constants in them counted by their bytes."""
    size = len(jaxpr.eqns)
    if id(jaxpr) not in seen:
        seen.add(id(jaxpr))
        size += sum(v.aval.size * v.aval.dtype.itemsize for v in jaxpr.constvars) // _BYTES_PER_EQUATION
    return size + sum(_size(body, seen) for equation in jaxpr.eqns for body in bodies(equation))


def _compile(call: Call, jaxpr: Any, constants: list[Any]) -> Callable[..., Any]:
    def run(arrays: list[Any], values: list[Any]) -> list[Any]:
        holes = iter(values)
        return jax.core.eval_jaxpr(jaxpr, [next(holes) if c is None else c for c in constants], *arrays)

    options = dict(call.jit_options)
    run.__name__ = call.name
    flags = dict(options.pop("compiler_options", ())) or None
    return jax.jit(run, inline=flags is None, compiler_options=flags, **options)


class _Cache:
    """The programs that were used most recently, up to a total size."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.by_call: dict[Call, tuple[Program, ...]] = {}
        self.by_use: OrderedDict[Program, None] = OrderedDict()
        self.size = 0

    def find(self, call: Call, functions: Functions) -> tuple[Program, list[Reading]] | None:
        with self.lock:
            candidates = self.by_call.get(call, ())
        for program in candidates:
            if (readings := program.readings(functions)) is not None:
                with self.lock:
                    if program in self.by_use:
                        self.by_use.move_to_end(program)
                return program, readings
        return None

    def add(self, program: Program) -> Program:
        """The program, or an equal one that another thread has added in the meantime."""
        with self.lock:
            others = self.by_call.get(program.call, ())
            for other in others:
                if _equal([*other.answers.items()], [*program.answers.items()]):
                    return other
            self.by_call[program.call] = program, *others
            self.by_use[program] = None
            self.size += program.size
            while self.size > CAPACITY and len(self.by_use) > 1:
                self.remove(next(iter(self.by_use)))
        return program

    def remove(self, program: Program) -> None:
        del self.by_use[program]
        self.size -= program.size
        if rest := tuple(other for other in self.by_call.pop(program.call) if other is not program):
            self.by_call[program.call] = rest


_cache = _Cache()
# JAX gives the same trace of this until a setting changes that could change any trace, such as the precision.
_nothing = jax.jit(lambda: None)


def call_cached(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    options: dict[str, Any],
    *,
    only_shapes: bool = False,
    **jit_options: Any,
) -> Any:
    """`function(*args, **options)`, compiled. Only the arrays and numbers in `args` are traced."""
    layout, arrays, functions = take_apart(args, is_numeric)
    if jax.config.jax_disable_jit or not can_ask(functions):
        if only_shapes:
            return jax.eval_shape(lambda given: function(*layout.fill(given, functions), **options), arrays)
        return function(*args, **options)
    settings = _nothing.trace().jaxpr, platform_of()
    avals = tuple(map(jax.typeof, arrays))
    call = Call(function, tuple(options.items()), tuple(jit_options.items()), layout, avals, settings)
    with reading_once():
        if (found := _cache.find(call, functions)) is None:
            program = Program(call, functions)
            program = _cache.add(program) if program.repeatable else program
            found = program, [_ask(entry, functions) for entry in program.answers]
    program, readings = found
    if only_shapes:
        return program.rebuild(program.shapes, functions)
    return program.rebuild(
        program.run(arrays, [readings[n].values[i] for n, i in program.sources]), functions
    )


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for arguments that may hold a user's functions. Its keywords are static."""
    return functools.wraps(function)(lambda *args, **options: call_cached(function, args, options))
