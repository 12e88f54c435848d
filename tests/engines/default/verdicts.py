"""Seeded convex problems that are solvable, infeasible or unbounded, in mixed units and for CVXPY."""

from typing import NamedTuple

import numpy as np

import jaxprox as jp
from jaxprox.prox import L1, Box, Composed, SecondOrderCone

ENTRIES, ROWS, EQUAL = 8, 12, 2
FATES = "optimal", "infeasible", "unbounded"
FORMS = "polyhedron", "cone", "ball"


class Program(NamedTuple):
    """`x'P x / 2 + q'x + l1 |x|_1` with `low <= x <= high` and `lower <= A x <= upper`.

    A cone adds `|B[1:] x| <= B[0] x + shift`, and a ball `|B[1:] x|² <= shift²`.
    """

    form: str
    root: np.ndarray
    q: np.ndarray
    l1: float
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray
    B: np.ndarray
    shift: float


def draw(seed):
    """The fate and the form take turns. Some of the infeasible ones also have a ray."""
    random, fate, form = np.random.default_rng(seed), FATES[seed % 3], FORMS[max(seed // 3 % 4 - 1, 0)]
    A, B, inside = (random.normal(size=shape) for shape in ((ROWS, ENTRIES), (4, ENTRIES), ENTRIES))
    A *= random.random(A.shape) < 0.7
    root, q = random.normal(size=(random.choice([0, 3]), ENTRIES)), 3 * random.normal(size=ENTRIES)
    low = np.where(random.random(ENTRIES) < 0.5, inside - random.random(ENTRIES), -np.inf)
    high, l1 = (
        np.where(random.random(ENTRIES) < 0.2, inside + random.random(ENTRIES), np.inf),
        0.1 * (seed % 2),
    )
    has_ray = fate == "unbounded" or (fate == "infeasible" and random.random() < 0.3)
    ray = np.where(high < np.inf, 0, np.where(low > -np.inf, 1, random.choice([-1, 1], ENTRIES)))
    ray = ray * random.uniform(0.3, 1, ENTRIES) * has_ray

    def across(rows):
        return rows - np.outer(rows @ ray, ray) / max(ray @ ray, 1e-300)

    if has_ray:
        root, A[: EQUAL + 3], B[1:] = across(root), across(A[: EQUAL + 3]), across(B[1:])
        A, B[0] = np.where((A @ ray > 1e-9)[:, None], -A, A), B[0] * np.sign(B[0] @ ray)
        q = across(q[None])[0] - ray * random.uniform(0.3, 2) / np.linalg.norm(ray) - l1 * np.sign(ray)
    elif fate == "optimal":
        q = -A.T @ random.random(ROWS)
    upper = A @ inside + random.random(ROWS) * (np.arange(ROWS) >= EQUAL)
    if fate == "infeasible":
        # The last row is minus a sum of others, and asks for more than they allow.
        weights = random.uniform(0.3, 1, ROWS - 1) * (np.arange(ROWS - 1) < random.integers(1, EQUAL + 4))
        A[-1], upper[-1] = -weights @ A[:-1], -weights @ upper[:-1] - 10 ** random.uniform(-2, 0)
    lower, size = np.where(np.arange(ROWS) < EQUAL, upper, -np.inf), np.linalg.norm(B[1:] @ inside) + 0.1
    return Program(form, root, q, l1, A, lower, upper, low, high, B, size - (form == "cone") * B[0] @ inside)


def by_cvxpy(program):
    """Its status. Feasibility is asked first, since a solver may call a ray a proof of unboundedness."""
    import cvxpy as cp

    form, root, q, l1, A, lower, upper, low, high, B, shift = program
    x = cp.Variable(ENTRIES)
    limits = [A @ x <= upper, A[:EQUAL] @ x >= lower[:EQUAL]]
    limits += [x[i] >= low[i] for i in np.flatnonzero(low > -np.inf)]
    limits += [x[i] <= high[i] for i in np.flatnonzero(high < np.inf)]
    limits += [] if form == "polyhedron" else [cp.norm(B[1:] @ x) <= (form == "cone") * B[0] @ x + shift]
    goal = q @ x + l1 * cp.norm1(x) + (cp.sum_squares(root @ x) / 2 if len(root) else 0)
    for objective in 0, goal:
        problem = cp.Problem(cp.Minimize(objective), limits)
        problem.solve("CLARABEL")
        if problem.status.startswith("infeasible"):
            break
    return problem.status.removesuffix("_inaccurate")


def by_jaxprox(program, seed, dtype, spread=3):
    """Each variable, each row and the objective get units from `10 ** -spread` to `10 ** spread`."""
    form, root, q, l1, A, lower, upper, low, high, B, shift = program
    random = np.random.default_rng(seed)
    size, row, (unit, own) = (10 ** random.uniform(-spread, spread, count) for count in (ENTRIES, ROWS, 2))
    phi = Box(dtype(low / size), dtype(high / size)) + L1(dtype(l1 * unit * size))
    phi += Composed(Box(dtype(lower * row), dtype(upper * row)), dtype(row[:, None] * A * size))
    C, offset = dtype(own * B * size), dtype(own * shift)
    if form == "cone":
        phi += Composed(SecondOrderCone(), lambda y: C @ y + offset * dtype(np.arange(4) == 0))
    if form == "ball":
        phi += Composed(Box(-np.inf, offset**2), lambda y: ((C[1:] @ y) ** 2).sum())
    P, slope = dtype(unit * (root * size).T @ (root * size)), dtype(unit * q * size)
    problem = jp.Problem(lambda y, _: y @ (P @ y) / 2 + slope @ y, None, phi)
    return jp.solve(problem, np.zeros(ENTRIES, dtype), tol="auto")
