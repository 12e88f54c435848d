"""Constraints and sums: standard quadratic programs, many small ones under `vmap`, trends, and first calls.

    python -m benchmarks.constraints [FOLDER]

FOLDER holds problems of Maros and Mészáros (1999) as the OSQP benchmarks store them: a `.mat` file for each,
with `P`, `q`, `r`, `A`, `l` and `u`. The last rows of `A` are the bounds, and 1e20 is infinite.
"""

import functools
import pathlib
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

import jaxprox as jp
from benchmarks.timing import first_call, print_table, race
from jaxprox.prox import L1, Box, Composed

ACCURACY = 1e-6


class Program(NamedTuple):
    """Minimise `x'P x / 2 + q'x + r` with `lower <= A x <= upper` and `low <= x <= high`."""

    P: Any
    q: Any
    r: Any
    A: Any
    lower: Any
    upper: Any
    low: Any
    high: Any

    def objective(self, x: Any, _: Any = None) -> Any:
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    def violation(self, x: np.ndarray) -> float:
        """The largest one, relative to the terms of its row where those exceed 1."""
        rows, sizes = np.r_[self.A @ x, x], np.r_[np.abs(self.A) @ np.abs(x), np.abs(x)]
        excess = np.maximum(np.r_[self.lower, self.low] - rows, rows - np.r_[self.upper, self.high])
        return float(np.max(excess / np.maximum(sizes, 1)))

    def rescaled(self, columns: np.ndarray, rows: np.ndarray) -> "Program":
        """The program for `x / columns`."""
        P, A = columns[:, None] * self.P * columns, rows[:, None] * self.A * columns
        bounds = self.lower * rows, self.upper * rows, self.low / columns, self.high / columns
        return Program(P, self.q * columns, self.r, A, *bounds)


def load(path: pathlib.Path) -> Program:
    stored = scipy.io.loadmat(path)
    P, A = (stored[name].toarray().astype(float) for name in "PA")
    q, r, lower, upper = (stored[name].ravel().astype(float) for name in "qrlu")
    lower, upper, rows = (
        np.where(lower < -9e19, -np.inf, lower),
        np.where(upper > 9e19, np.inf, upper),
        -len(P),
    )
    return Program(P, q, r[0], A[:rows], lower[:rows], upper[:rows], lower[rows:], upper[rows:])


Answer = tuple[np.ndarray, bool]


def by_jaxprox(program: Program) -> Answer:
    phi = Box(program.low, program.high) + Composed(Box(program.lower, program.upper), program.A)
    result = jp.solve(jp.Problem(program.objective, None, phi), np.zeros(len(program.q)), tol="auto")
    return np.asarray(result.params), result.status == jp.Status.CONVERGED


def by_piqp(program: Program) -> Answer:
    import piqp

    solver, equal, sparse = piqp.SparseSolver(), program.lower == program.upper, scipy.sparse.csc_matrix
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
    ranges = (
        sparse(program.A[~equal]),
        program.lower[~equal],
        program.upper[~equal],
        program.low,
        program.high,
    )
    solver.setup(sparse(program.P), program.q, sparse(program.A[equal]), program.lower[equal], *ranges)
    solved = solver.solve() == piqp.PIQP_SOLVED
    return np.array(solver.result.x), solved


def by_osqp(program: Program) -> Answer:
    import osqp

    solver, rows = osqp.OSQP(), scipy.sparse.csc_matrix(np.vstack([program.A, np.eye(len(program.q))]))
    sides = np.r_[program.lower, program.low], np.r_[program.upper, program.high]
    options = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 100_000, "polishing": True, "verbose": False}
    solver.setup(scipy.sparse.csc_matrix(program.P), program.q, rows, *sides, **options)
    result = solver.solve(raise_error=False)
    return result.x, result.info.status == "solved"


@functools.cache
def qpax_solver(backend: str, tolerance: float) -> Callable[..., Any]:
    """Its default backend, "e", is the faster. Only "i" can confirm a tolerance much below 1e-5."""
    import qpax

    return jax.jit(functools.partial(qpax.solve_qp, backend=backend, solver_tol=tolerance, max_iter=200))


def by_qpax(program: Program) -> Answer:
    rows = np.vstack([program.A, np.eye(len(program.q))])
    lower, upper = np.r_[program.lower, program.low], np.r_[program.upper, program.high]
    equal = lower == upper
    G, h = np.vstack([rows[~equal], -rows[~equal]]), np.r_[upper[~equal], -lower[~equal]]
    found = qpax_solver("i", 1e-8)(
        program.P, program.q, rows[equal], lower[equal], G[h < np.inf], h[h < np.inf]
    )
    return np.asarray(found[0]), bool(found[4])


def standard_programs(folder: str) -> None:
    solvers = {"jaxprox": by_jaxprox, "PIQP": by_piqp, "OSQP": by_osqp, "qpax": by_qpax}
    outcomes: dict[tuple[str, str], list[tuple[bool, bool, float]]] = {}
    for path in sorted(pathlib.Path(folder).glob("*.mat")):
        program, random = load(path), np.random.default_rng(0)
        least = program.objective(by_piqp(program)[0])
        # The rescaled one goes first and compiles, so that the times of the other are warm.
        for units, spread in ("rescaled", 2), ("as given", 0):
            columns, rows = (10 ** random.uniform(-spread, spread, size) for size in program.A.shape[::-1])
            for name, solver in solvers.items():
                start = time.perf_counter()
                x, claimed = solver(program.rescaled(columns, rows))
                elapsed, x = time.perf_counter() - start, x * columns
                near = abs(program.objective(x) - least) <= ACCURACY * max(abs(least), 1)
                right = bool(near and program.violation(x) <= ACCURACY)
                outcomes.setdefault((name, units), []).append(
                    (claimed and right, claimed and not right, elapsed)
                )
                if name == "jaxprox" and not (claimed and right):
                    print(f"{path.stem}, {units}: {'falsely' if claimed else 'not'} converged", flush=True)
        jax.clear_caches()
    table = []
    for name in solvers:
        given, rescaled = (np.array(outcomes[name, units], float) for units in ("as given", "rescaled"))
        counts = (int(one[:, column].sum()) for one in (given, rescaled) for column in range(2))
        table.append([name, *counts, 1e3 * float(np.median(given[:, 2])), float(given[:, 2].max())])
    header = ["solver", "solved", "falsely", "solved rescaled", "falsely", "median ms", "most s"]
    print_table(f"{len(given)} quadratic programs in float64", header, table)


def small_programs(count: int = 256, size: int = 40, rows: int = 60, equal: int = 5) -> None:
    random = np.random.default_rng(0)
    root, G = random.normal(size=(count, size, size)), random.normal(size=(count, rows, size))
    P, q = root @ root.mT / size + 0.1 * np.eye(size), random.normal(size=(count, size))
    h = np.einsum("kij,kj->ki", G, random.normal(size=(count, size)))
    h[:, equal:] += random.random((count, rows - equal))

    def ours(P: Any, q: Any, G: Any, h: Any) -> Any:
        phi = Composed(Box(jnp.where(np.arange(rows) < equal, h, -jnp.inf), h), G)
        return jp.solve(jp.Problem(lambda x, _: x @ (P @ x) / 2 + q @ x, None, phi), 0 * q, tol="auto").params

    def by_peer(backend: str, tolerance: float) -> Callable[..., Any]:
        def solve(one: Any) -> Any:
            P, q, G, h = one
            return qpax_solver(backend, tolerance)(P, q, G[:equal], h[:equal], G[equal:], h[equal:])[0]

        # On two cores, its concurrent factorisations of a large batch wait for each other's threads for ever.
        return lambda *arrays: jax.lax.map(solve, arrays, batch_size=8)

    programs = {
        "jaxprox under vmap": jax.vmap(ours),
        "jaxprox under lax.map": lambda *arrays: jax.lax.map(lambda one: ours(*one), arrays),
        "qpax to 1e-9": by_peer("i", 1e-9),
        "qpax to 1e-5": by_peer("e", 1e-5),
    }
    arrays = jax.device_put((P, q, G, h))
    runs = {name: functools.partial(jax.jit(program), *arrays) for name, program in programs.items()}
    times, unbounded = race(runs, 3), np.full(size, np.inf)
    lower = np.where(np.arange(rows) < equal, h, -np.inf)
    exact = [
        by_piqp(Program(P[k], q[k], 0, G[k], lower[k], h[k], -unbounded, unbounded))[0] for k in range(count)
    ]
    errors = {name: float(np.median(np.abs(run() - np.array(exact)).max(1))) for name, run in runs.items()}
    peer = times["qpax to 1e-9"].best
    table = [
        [name, 1e3 * one.best, one.best / peer, one.compile, errors[name]] for name, one in times.items()
    ]
    header = ["solver", "ms", "over qpax", "compile, s", "median distance from PIQP"]
    print_table(f"{count} programs with {size} variables and {rows} rows in float64", header, table)


def trends() -> None:
    table = []
    for size, dtype in (2000, np.float32), (2000, np.float64), (10_000, np.float64), (100_000, np.float64):
        y = dtype(7 + 0.011 * np.cumsum(np.random.default_rng(0).normal(size=size)))
        phi = Composed(L1(50.0), functools.partial(jnp.diff, n=2))
        problem = jp.Problem(lambda x, _, y=y: jnp.sum((x - y) ** 2) / 2, None, phi)
        jp.solve(problem, 0 * y, tol="auto", epochs=1)
        start, result = time.perf_counter(), jp.solve(problem, 0 * y, tol="auto")
        elapsed, status = time.perf_counter() - start, jp.Status(int(result.status)).name
        table.append([size, dtype.__name__, status, int(result.state.newton.steps), elapsed])
    print_table("Second-order trend filtering", ["points", "dtype", "status", "Newton steps", "s"], table)


def least_squares() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X = np.float32(np.random.default_rng(0).normal(size=(200, 20)))
    return X, X[:, 0] + X[:, 1], np.zeros(20, np.float32)


def proximal_gradient(X: Any, y: Any, w: Any) -> Any:
    def step(w: Any, _: None) -> tuple[Any, None]:
        w -= 0.1 * jax.grad(lambda w: jnp.mean((X @ w - y) ** 2))(w)
        return jnp.sign(w) * jnp.maximum(jnp.abs(w) - 0.001, 0), None

    return jax.lax.scan(step, w, length=100)[0]


def bare_scan(*arrays: Any) -> Any:
    return jax.jit(proximal_gradient)(*arrays)


def constrained(X: Any, y: Any, w: Any, terms: int) -> Any:
    phi = L1(0.01) + Composed(Box(-np.inf, 0.1), X[:5])
    if terms == 3:
        phi += Composed(L1(0.1), jnp.diff) + Composed(Box(-np.inf, 1.0), lambda w: w @ w)
    return jp.solve(jp.problems.linear_model(X, y, "squared", phi), w, tol="auto")


def first_calls() -> None:
    calls = {
        "a bare scan": (bare_scan, *least_squares()),
        "L1 and a linear constraint": (constrained, *least_squares(), 1),
        "also differences and a norm": (constrained, *least_squares(), 3),
    }
    times = np.min([[first_call(*call) for call in calls.values()] for _ in range(5)], axis=0)
    table = [[name, float(own), float(own / times[0])] for name, own in zip(calls, times, strict=True)]
    print_table("The first call on 200 x 20 least squares", ["regulariser", "s", "over the scan"], table)


if __name__ == "__main__":
    first_calls()
    jax.config.update("jax_enable_x64", True)
    small_programs()
    trends()
    if sys.argv[1:]:
        standard_programs(sys.argv[1])
