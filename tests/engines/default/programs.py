"""Small nonlinear programs, and a test of their KKT conditions that does not use jaxprox.

They are numbered as in Hock and Schittkowski, Test Examples for Nonlinear Programming Codes, 1981.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

INF, ROOT = np.inf, 2**0.5


class Program(NamedTuple):
    """`function(*x)` gives the objective, what must be 0, and what must be at least 0."""

    function: Callable
    start: tuple
    lower: tuple | float = -INF
    upper: tuple | float = INF


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def spheres(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def hs43(a, b, c, d):
    squares = a**2 + b**2 + c**2
    limits = [8 - squares - d**2 - a + b - c + d, 10 - squares - b**2 - 2 * d**2 + a + d]
    limits.append(5 - squares - a**2 - 2 * a + b + d)
    return squares + c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [], limits


def hs46(a, b, c, d, e):
    objective = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return objective, [a**2 * d + jnp.sin(d - e) - 1, b + c**4 * d**2 - 2], []


def hs77(a, b, c, d, e):
    objective, (first, second), _ = hs46(a, b, c, d, e)
    return objective + (a - 1) ** 2, [first + 1 - 2 * ROOT, second - 6 - ROOT], []


def hs79(a, b, c, d, e):
    objective = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    return objective, [a + b**2 + c**3 - 2 - 3 * ROOT, b - c**2 + d + 2 - 2 * ROOT, a * e - 2], []


def hs60(a, b, c):
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [a * (1 + b**2) + c**4 - 4 - 3 * ROOT], []


def hs61(a, b, c):
    objective = 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c
    return objective, [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11], []


def hs63(a, b, c):
    objective = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return objective, [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], []


def hs64(a, b, c):
    objective = 5 * a + 50_000 / a + 20 * b + 72_000 / b + 10 * c + 144_000 / c
    return objective, [], [1 - 4 / a - 32 / b - 120 / c]


def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [], [48 - a**2 - b**2 - c**2]


def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, [a**2 + b**2 + c**2 + d**2 - 40], [a * b * c * d - 25]


def hs19(a, b):
    limits = [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2]
    return (a - 10) ** 3 + (b - 20) ** 3, [], limits


def hs33(a, b, c):
    return (a - 1) * (a - 2) * (a - 3) + c, [], [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]


P = Program
PROGRAMS = {
    6: P(lambda a, b: ((1 - a) ** 2, [10 * (b - a**2)], []), (-1.2, 1)),
    7: P(lambda a, b: (jnp.log(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []), (2, 2)),
    8: P(lambda a, b: (0 * a - 1, [a**2 + b**2 - 25, a * b - 9], []), (2, 1)),
    9: P(lambda a, b: (jnp.sin(np.pi * a / 12) * jnp.cos(np.pi * b / 16), [4 * a - 3 * b], []), (0, 0)),
    10: P(lambda a, b: (a - b, [], [1 - 3 * a**2 + 2 * a * b - b**2]), (-10, 10)),
    11: P(lambda a, b: ((a - 5) ** 2 + b**2 - 25, [], [b - a**2]), (4.9, 0.1)),
    12: P(lambda a, b: (a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [], [25 - 4 * a**2 - b**2]), (0, 0)),
    14: P(lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]), (2, 2)),
    15: P(lambda a, b: (rosenbrock(a, b), [], [a * b - 1, a + b**2]), (-2, 1), upper=(0.5, INF)),
    16: P(lambda a, b: (rosenbrock(a, b), [], [a + b**2, a**2 + b]), (-2, 1), (-0.5, -INF), (0.5, 1)),
    17: P(lambda a, b: (rosenbrock(a, b), [], [b**2 - a, a**2 - b]), (-2, 1), (-0.5, -INF), (0.5, 1)),
    18: P(lambda a, b: (a**2 / 100 + b**2, [], [a * b - 25, a**2 + b**2 - 25]), (2, 2), (2, 0), 50),
    19: P(hs19, (20.1, 5.84), (13, 0), 100),
    22: P(lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [], [2 - a - b, b - a**2]), (2, 2)),
    26: P(lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []), (-2.6, 2, 2)),
    27: P(lambda a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, [a + c**2 + 1], []), (2, 2, 2)),
    29: P(lambda a, b, c: (-a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]), (1, 1, 1)),
    31: P(
        lambda a, b, c: (9 * a**2 + b**2 + 9 * c**2, [], [a * b - 1]), (1, 1, 1), (-10, 1, -10), (10, 10, 1)
    ),
    33: P(hs33, (0, 0, 3), 0, (INF, INF, 5)),
    34: P(lambda a, b, c: (-a, [], [b - jnp.exp(a), c - jnp.exp(b)]), (0, 1.05, 2.9), 0, (100, 100, 10)),
    36: P(lambda a, b, c: (-a * b * c, [], [72 - a - 2 * b - 2 * c]), (10, 10, 10), 0, (20, 11, 42)),
    39: P(lambda a, b, c, d: (-a, [b - a**3 - c**2, a**2 - b - d**2], []), (2, 2, 2, 2)),
    40: P(lambda a, b, c, d: (-a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []), (0.8,) * 4),
    41: P(lambda a, b, c, d: (2 - a * b * c, [a + 2 * b + 2 * c - d], []), (2, 2, 2, 2), 0, (1, 1, 1, 2)),
    43: P(hs43, (0, 0, 0, 0)),
    46: P(hs46, (ROOT / 2, 1.75, 0.5, 2, 2)),
    60: P(hs60, (2, 2, 2), -10, 10),
    61: P(hs61, (0, 0, 0)),
    63: P(hs63, (2, 2, 2), 0),
    64: P(hs64, (1, 1, 1), 1e-5),
    65: P(hs65, (-5, 5, 0), (-4.5, -4.5, -5), (4.5, 4.5, 5)),
    71: P(hs71, (1, 5, 5, 1), 1, 5),
    77: P(hs77, (2,) * 5),
    78: P(lambda a, b, c, d, e: (a * b * c * d * e, spheres(a, b, c, d, e), []), (-2, 1.5, 2, -1, -1)),
    79: P(hs79, (2,) * 5),
    80: P(lambda *x: (jnp.exp(jnp.prod(jnp.stack(x))), spheres(*x), []), (-2, 2, 2, -1, -1), -3.2, 3.2),
}


def values(program, x):
    """The objective, and then the constraints."""
    objective, equal, above = program.function(*x)
    return jnp.stack([objective, *equal, *above])


def ceilings(program):
    """The upper bound of each constraint. The lower one is 0."""
    _, equal, above = program.function(*np.float64(program.start))
    return np.r_[np.zeros(len(equal)), np.full(len(above), INF)]


def bounds(program):
    return [np.broadcast_to(np.float64(side), len(program.start)) for side in (program.lower, program.upper)]


@functools.cache
def with_jacobian(program):
    return jax.jit(lambda x: (values(program, x), jax.jacfwd(functools.partial(values, program))(x)))


def is_kkt_point(program, x, tolerance=1e-5):
    """Whether `x` is feasible, and multipliers of the right signs cancel the gradient there."""
    found, jacobian = map(np.asarray, with_jacobian(program)(x))
    rows, normals = np.r_[found[1:], x], np.vstack([jacobian[1:], np.eye(len(x))])
    lower, upper = np.r_[0 * found[1:], bounds(program)[0]], np.r_[ceilings(program), bounds(program)[1]]
    if not np.all((rows >= lower - tolerance) & (rows <= upper + tolerance)):
        return False
    cone = np.vstack([normals[rows <= lower + tolerance], -normals[rows >= upper - tolerance], 0 * x])
    return scipy.optimize.nnls(cone.T, jacobian[0])[1] <= tolerance * (1 + np.linalg.norm(jacobian[0]))


def by_slsqp(program):
    def part(rows, order):
        return lambda x: np.array(with_jacobian(program)(x)[order])[rows]

    kinds = {"eq": np.flatnonzero(ceilings(program) == 0) + 1, "ineq": np.flatnonzero(ceilings(program)) + 1}
    return scipy.optimize.minimize(
        part(0, 0),
        np.float64(program.start),
        jac=part(0, 1),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*bounds(program)),
        constraints=[{"type": k, "fun": part(r, 0), "jac": part(r, 1)} for k, r in kinds.items() if len(r)],
        options={"ftol": 1e-14, "maxiter": 1000},
    ).x
