"""Every operator, beside an independent description of it in CVXPY or NumPy.

Points are flat vectors here. The operators see them as the tree that `Case.tree` makes.
"""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
from jax.scipy.fft import dct
from jax.tree_util import Partial

from jaxprox import prox as p

try:
    import cvxpy as cp
except ImportError:
    cp = None  # Only the tests that evaluate a CVXPY reference skip.

S = 0.75
"""The strength, or the one number that stands for it, at which the references are written."""

RNG = np.random.default_rng(0)
A = RNG.normal(size=10)
ROWS = RNG.normal(size=(3, 10))
DEPENDENT = np.vstack([ROWS, ROWS[0] + ROWS[1]])
Q = np.linalg.qr(RNG.normal(size=(10, 10)))[0]
WEIGHTS = np.array([2.0, 1.5, 1.5, 1.0, 0.75, 0.5, 0.5, 0.25, 0.0, 0.0])
LABELS = {"u": np.array([[7, 3], [3, 7], [9, 7]]), "v": np.array([0, 1])}
GROUPS = [[1, 2], [0, 3, 5], [4], [6, 8], [7, 9]]
PAIRS = [[i, i + 1] for i in range(0, 10, 2)]
WIDE, SQUARE, ONE = ((2, 4), (3, 2)), ((3, 3), (2, 2)), ((4, 3), (0, 2))


@dataclasses.dataclass(eq=False)
class Case:
    """An operator as a function of its strength, and what it must be at the strength `S`.

    Attributes:
        make: The operator.
        penalty: Its finite part, of a CVXPY variable or, if `least` is given, of a NumPy vector.
        within: Its domain: CVXPY constraints or, if `least` is given, a measure of violation.
        least: For a nonconvex operator, the least objective of its prox at `(x, step)`, by search.
        vanishes: Whether it is 0 everywhere at strength 0.
        phase: Whether it takes complex points, and ignores a phase that all entries share.
    """

    make: Callable
    penalty: Callable | None = None
    within: Callable | None = None
    least: Callable | None = None
    shapes: tuple = ((3, 2), (2, 2))
    modulus: float = 0.0
    vanishes: bool = True
    phase: bool = False
    exact: bool = True

    def __post_init__(self):
        # JAX remembers a NumPy constant in the precision that it first saw, and the tests switch between two.
        make = self.make
        self.make = lambda s: jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, make(s))

    @property
    def size(self):
        return int(sum(map(np.prod, self.shapes)))

    def tree(self, x):
        first = int(np.prod(self.shapes[0]))
        u, v = x[:first].reshape(self.shapes[0]), x[first:].reshape(self.shapes[1])
        return {"u": u, "v": v, "x": None, "y": optax.MaskedNode()}


def flat(tree):
    return jnp.concatenate([tree["u"].ravel(), tree["v"].ravel()])


def tree_of(x):
    return {"u": x[:6].reshape(3, 2), "v": x[6:].reshape(2, 2), "x": None, "y": optax.MaskedNode()}


def matrices(y, shapes=((3, 2), (2, 2))):
    first = int(np.prod(shapes[0]))
    return [y[:first].reshape(shapes[0], order="C"), y[first:].reshape(shapes[1], order="C")]


def group_norms(y, groups):
    return cp.hstack([cp.norm2(y[group]) for group in groups])


def sorted_l1(y):
    drops = WEIGHTS - np.append(WEIGHTS[1:], 0)
    return sum(drop * cp.sum_largest(cp.abs(y), k + 1) for k, drop in enumerate(drops) if drop)


def search(penalty, sizes, step):
    """The sum over `sizes` of the least objective on a grid from 0 to the size, refined around its best."""
    sizes = np.abs(sizes)[:, None]
    grid = sizes * np.linspace(0, 1, 2001)
    for _ in range(2):
        costs = step * penalty(grid) + (grid - sizes) ** 2 / 2
        best = np.take_along_axis(grid, costs.argmin(1)[:, None], 1)
        grid = np.abs(best + sizes * np.linspace(-1, 1, 2001) / 2000)
    return costs.min(1).sum()


def even(make, penalty, modulus, sizes=np.abs, **options):
    """A nonconvex penalty that is a sum over the `sizes` of a point."""
    return Case(
        make,
        lambda y: penalty(sizes(y)).sum(),
        least=lambda x, step: search(penalty, sizes(x), step),
        modulus=modulus,
        phase=True,
        **options,
    )


def nonconvex_set(make, violation, squared_distance, **options):
    return Case(make, None, violation, lambda x, _: squared_distance(x) / 2, modulus=np.inf, **options)


def mcp(r, gamma=2.0):
    return np.where(r <= gamma * S, S * r - r**2 / (2 * gamma), gamma * S**2 / 2)


def scad(r, gamma=2.5):
    curved = (2 * gamma * S * r - r**2 - S**2) / (2 * (gamma - 1))
    return np.select([r <= S, r <= gamma * S], [S * r, curved], (gamma + 1) * S**2 / 2)


def best_support(x, k):
    return min((x**2).sum() - (x[list(kept)] ** 2).sum() for kept in itertools.combinations(range(x.size), k))


def spectrum(y, shapes=((3, 2), (2, 2))):
    return np.concatenate([np.linalg.svd(m, compute_uv=False) for m in matrices(y, shapes)])


ANGLES = np.linspace(0, 2 * np.pi, 20_001)
CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)])


def rank_one_distance(x):
    return sum((m**2).sum() - ((m @ CIRCLE) ** 2).sum(0).max() for m in matrices(x))


def orthonormal_distance(x):
    """Searches the rotations and reflections of each matrix's own column space."""
    distance = 0
    for m in matrices(x):
        (a, b), (c, d) = np.linalg.qr(m)[1]
        distance += (m**2).sum() + 2 - 2 * (np.array([[a + d, c - b], [a - d, c + b]]) @ CIRCLE).max()
    return distance


def grid_gaps(x):
    return np.abs(x[:, None] - S * np.array([[-2.0, 0.0, 1.0]])).min(1)


def ridge_value(strength, x):
    return strength / 2 * optax.tree.vdot(x, x)


def ridge_prox(strength, x, step):
    return optax.tree.scale(1 / (1 + step * strength), x)


def box_projection(bound, x):
    return optax.projections.projection_box(
        x, optax.tree.full_like(x, -bound), optax.tree.full_like(x, bound)
    )


def times(s, array):
    """`s * array`, in the dtype of `s`."""
    return s * np.asarray(array, np.result_type(s.dtype))


def cosine_transform(x):
    return dct(flat(x), norm="ortho")


CONVEX_PENALTIES = {
    "Zero": Case(lambda s: p.Zero(), phase=True),
    "L1": Case(p.L1, lambda y: S * cp.norm1(y), phase=True),
    "L1-tree": Case(
        lambda s: p.L1({"u": times(s, [1, 2]), "v": s, "x": None, "y": optax.MaskedNode()}),
        lambda y: S * cp.norm1(cp.multiply([1, 2] * 3 + [1] * 4, y)),
        phase=True,
    ),
    "SquaredL2": Case(p.SquaredL2, lambda y: S / 2 * cp.sum_squares(y), phase=True),
    "ElasticNet": Case(
        lambda s: p.ElasticNet(s, 2 * s), lambda y: S * (cp.norm1(y) + cp.sum_squares(y)), phase=True
    ),
    "L2": Case(p.L2, lambda y: S * cp.norm2(y), phase=True),
    "LInf": Case(p.LInf, lambda y: S * cp.norm_inf(y), phase=True),
    "GroupL2": Case(lambda s: p.GroupL2(s, axis=1), lambda y: S * cp.sum(group_norms(y, PAIRS)), phase=True),
    "GroupL2-labels": Case(
        lambda s: p.GroupL2(
            {"u": times(s, [1, 2, 3]), "v": s, "x": None, "y": None}, groups=LABELS | {"x": None, "y": None}
        ),
        lambda y: S * np.array([1, 2, 3, 1, 1]) @ group_norms(y, GROUPS),
        phase=True,
    ),
    "SparseGroup": Case(
        lambda s: p.SparseGroup(s / 2, s),
        lambda y: S * (cp.norm1(y) / 2 + cp.norm2(y[:6]) + cp.norm2(y[6:])),
        phase=True,
    ),
    "SortedL1": Case(lambda s: p.SortedL1(times(s, WEIGHTS)), lambda y: S * sorted_l1(y), phase=True),
    "TotalVariation1D": Case(
        lambda s: p.TotalVariation1D(times(s, np.arange(9) % 4)),
        lambda y: S * (np.arange(9) % 4) @ cp.abs(cp.diff(y)),
    ),
    "FusedLasso": Case(lambda s: p.FusedLasso(s / 2, s), lambda y: S * (cp.norm1(y) / 2 + cp.tv(y))),
    "Huber": Case(lambda s: p.Huber(s, 1.5), lambda y: S / 2 * cp.sum(cp.huber(y, 1.5)), phase=True),
    "Nuclear": Case(
        p.Nuclear, lambda y: S * sum(map(cp.normNuc, matrices(y, WIDE))), shapes=WIDE, phase=True
    ),
    "Quadratic": Case(
        lambda s: p.Quadratic(times(s, ROWS.T @ ROWS + Q - Q.T)), lambda y: S / 2 * cp.sum_squares(ROWS @ y)
    ),
    "Pinball": Case(lambda s: p.Pinball(s, 0.8), lambda y: S * cp.sum(cp.maximum(0.8 * y, -0.2 * y))),
    "Pinball-positive": Case(lambda s: p.Pinball(s, 1.0), lambda y: S * cp.sum(cp.pos(y))),
    "Entropy": Case(p.Entropy, lambda y: -S * cp.sum(cp.entr(y)), lambda y: [y >= 0], vanishes=False),
    "LogBarrier": Case(p.LogBarrier, lambda y: -S * cp.sum(cp.log(y)), lambda y: [y >= 0], vanishes=False),
}

NONCONVEX_PENALTIES = {
    "MCP": even(lambda s: p.MCP(s, 2.0), mcp, 0.5),
    "SCAD": even(lambda s: p.SCAD(s, 2.5), scad, 1 / 1.5),
    "GroupMCP": even(lambda s: p.GroupMCP(s, 2.0, axis=1), mcp, 0.5, lambda y: np.hypot(y[::2], y[1::2])),
    "LogSum": even(lambda s: p.LogSum(s, 0.75), lambda r: S * np.log1p(r / 0.75), S / 0.75**2),
    "StudentT": even(lambda s: p.StudentT(s, 0.5), lambda r: S * np.log1p(4 * r**2), S),
    "CappedL1": even(lambda s: p.CappedL1(s, 1.25), lambda r: S * np.minimum(r, 1.25), np.inf),
    "L0": even(p.L0, lambda r: S * (r != 0), np.inf),
    "LHalf": even(p.LHalf, lambda r: S * np.sqrt(r), np.inf),
}

CONVEX_SETS = {
    "NonNegative": Case(lambda s: p.NonNegative(), None, lambda y: [y >= 0]),
    "Box": Case(lambda s: p.Box(-s, 2 * s), None, lambda y: [y >= -S, y <= 2 * S]),
    "L1Ball": Case(lambda s: p.L1Ball(4 * s), None, lambda y: [cp.norm1(y) <= 4 * S], phase=True),
    "L2Ball": Case(lambda s: p.L2Ball(4 * s), None, lambda y: [cp.norm2(y) <= 4 * S], phase=True),
    "LInfBall": Case(p.LInfBall, None, lambda y: [cp.norm_inf(y) <= S], phase=True),
    "Simplex": Case(lambda s: p.Simplex(4 * s), None, lambda y: [y >= 0, cp.sum(y) == 4 * S]),
    "CappedSimplex": Case(
        lambda s: p.CappedSimplex(5 * s), None, lambda y: [y >= 0, y <= 1, cp.sum(y) == 5 * S]
    ),
    "HalfSpace": Case(lambda s: p.HalfSpace(tree_of(A), -s), None, lambda y: [A @ y <= -S]),
    "Hyperplane": Case(lambda s: p.Hyperplane(1.0, s - S), None, lambda y: [cp.sum(y) == 0]),
    "AffineSet": Case(
        lambda s: p.AffineSet(DEPENDENT.astype(s.dtype), times(s, [1, 2, 0, 3])),
        None,
        lambda y: [ROWS @ y == [S, 2 * S, 0]],
    ),
    "SecondOrderCone": Case(lambda s: p.SecondOrderCone(), None, lambda y: [cp.norm2(y[1:]) <= y[0]]),
    "PSDCone": Case(
        lambda s: p.PSDCone(),
        None,
        lambda y: [c for m in matrices(y, SQUARE) for c in (m >> 0, m == m.T)],
        shapes=SQUARE,
        phase=None,
    ),
    "NuclearBall": Case(
        lambda s: p.NuclearBall(4 * s),
        None,
        lambda y: [cp.normNuc(y.reshape((4, 3), order="C")) <= 4 * S],
        shapes=ONE,
        phase=True,
    ),
    "Monotone": Case(lambda s: p.Monotone(), None, lambda y: [cp.diff(y) >= 0]),
    "Intersection": Case(
        lambda s: p.Intersection([p.L2Ball(4 * s), p.HalfSpace(1.0, -1.0), p.Box(-1.0, 2.0)]),
        None,
        lambda y: [cp.norm2(y) <= 4 * S, cp.sum(y) <= -1, y >= -1, y <= 2],
        exact=False,
    ),
}

NONCONVEX_SETS = {
    "KSparse": nonconvex_set(
        lambda s: p.KSparse(3), lambda y: np.count_nonzero(y) > 3, lambda x: best_support(x, 3), phase=True
    ),
    "NMSparse": nonconvex_set(
        lambda s: p.NMSparse(2, 4),
        lambda y: np.count_nonzero(y.reshape(-1, 4), axis=1).max() > 2,
        lambda x: sum(best_support(run, 2) for run in x.reshape(-1, 4)),
        shapes=((1, 8), (4,)),
        phase=True,
    ),
    "LowRank": nonconvex_set(
        lambda s: p.LowRank(1), lambda y: spectrum(y)[1::2].max(), rank_one_distance, phase=True
    ),
    "Sphere": nonconvex_set(
        p.Sphere, lambda y: abs(np.linalg.norm(y) - S), lambda x: (np.linalg.norm(x) - S) ** 2, phase=True
    ),
    "Orthonormal": nonconvex_set(
        lambda s: p.Orthonormal(), lambda y: np.abs(spectrum(y) - 1).max(), orthonormal_distance, phase=True
    ),
    "Grid": nonconvex_set(
        lambda s: p.Grid(times(s, [1, -2, 0])),
        lambda y: grid_gaps(y).max(),
        lambda x: (grid_gaps(x) ** 2).sum(),
    ),
}

CALCULUS = {
    "Separable": Case(
        lambda s: p.Separable({"u": p.L1(s), "v": p.NonNegative(), "x": None, "y": None}),
        lambda y: S * cp.norm1(y[:6]),
        lambda y: [y[6:] >= 0],
        vanishes=False,
    ),
    "Masked": Case(
        lambda s: p.Masked(p.L1(s), {"u": False, "v": True, "x": True, "y": True}),
        lambda y: S * cp.norm1(y[6:]),
        phase=True,
    ),
    "Scaled": even(lambda s: p.Scaled(p.MCP(S, 2.0), s), lambda r: S * mcp(r), S / 2),
    "Shifted": Case(lambda s: p.Shifted(p.L1(s), tree_of(A)), lambda y: S * cp.norm1(y - A), phase=None),
    "Shifted-set": Case(
        lambda s: p.Shifted(p.L2Ball(s), 30.1), None, lambda y: [cp.norm2(y - 30.1) <= S], phase=None
    ),
    "PlusLinear": Case(
        lambda s: p.PlusLinear(p.L1(s), tree_of(times(s, A))), lambda y: S * (cp.norm1(y) + A @ y), phase=None
    ),
    "PlusQuadratic": Case(
        lambda s: p.PlusQuadratic(p.L1(s), s, 0.5),
        lambda y: S * (cp.norm1(y) + cp.sum_squares(y - 0.5) / 2),
        phase=None,
    ),
    "Rotated": Case(lambda s: p.Rotated(p.L1(s), Q), lambda y: S * cp.norm1(Q @ y), phase=True),
    "Rotated-set": Case(
        lambda s: p.Rotated(p.Box(-s, s), cosine_transform),
        None,
        lambda y: [cp.abs(scipy.fft.dct(np.eye(10), norm="ortho", axis=0) @ y) <= S],
        phase=None,
    ),
    "Conjugate": Case(
        lambda s: p.Conjugate(p.Huber(s, 2.0)),
        lambda y: cp.sum_squares(y) / (2 * S),
        lambda y: [cp.abs(y) <= 2 * S],
        vanishes=False,
        phase=True,
    ),
    "Conjugate-set": Case(lambda s: p.Conjugate(p.Simplex(s)), lambda y: S * cp.max(y)),
    "MoreauEnvelope": Case(
        lambda s: p.MoreauEnvelope(p.L1(s), 2.0), lambda y: cp.sum(cp.huber(y, 2 * S)) / 4, phase=True
    ),
    "SingularValues": even(
        lambda s: p.SingularValues(p.MCP(s, 2.0)), mcp, 0.5, lambda y: spectrum(y, ONE), shapes=ONE
    ),
    "SingularValues-set": Case(
        lambda s: p.SingularValues(p.LInfBall(s)),
        None,
        lambda y: [cp.sigma_max(y.reshape((4, 3), order="C")) <= S],
        shapes=ONE,
        phase=True,
    ),
    "AlongAxis": Case(
        lambda s: p.AlongAxis(p.Simplex(s), axis=0),
        None,
        lambda y: [y >= 0, cp.sum(y.reshape((4, 3), order="C"), axis=0) == S],
        shapes=((4, 3), (4, 0)),
    ),
    "Restricted": Case(
        lambda s: p.Restricted(p.L1(s), p.Box(-1.0, 2.0)),
        lambda y: S * cp.norm1(y),
        lambda y: [y >= -1, y <= 2],
        vanishes=False,
    ),
    "Restricted-plane": Case(
        lambda s: p.Restricted(p.L1(s), p.HalfSpace(tree_of(A), -1.0)),
        lambda y: S * cp.norm1(y),
        lambda y: [A @ y <= -1],
        vanishes=False,
    ),
    "Restricted-iterative": Case(
        lambda s: p.Restricted(p.L1(s), p.AffineSet(ROWS[:2], [1.0, -1.0])),
        lambda y: S * cp.norm1(y),
        lambda y: [ROWS[:2] @ y == [1, -1]],
        vanishes=False,
        exact=False,
    ),
    "Custom": Case(
        lambda s: p.Custom(Partial(ridge_value, s), Partial(ridge_prox, s)),
        lambda y: S / 2 * cp.sum_squares(y),
        phase=None,
    ),
    "Projection": Case(
        lambda s: p.Projection(Partial(box_projection, s)), None, lambda y: [cp.abs(y) <= S], phase=None
    ),
}


def abs_quadratic_least(x, step):
    """A search along `A`, the only direction in which the loss changes, with both kinks among the points."""
    reading, kink = A @ x, np.sqrt(S)
    grid = (abs(reading) + kink) * np.linspace(-1, 1, 20001)
    for _ in range(2):
        grid = np.append(grid, [-kink, kink])
        costs = step * np.abs(grid**2 - S) + (grid - reading) ** 2 / (2 * A @ A)
        grid = grid[costs.argmin()] + (abs(reading) + kink) * np.linspace(-1e-4, 1e-4, 2001)
    return costs.min()


def soft_hinges(strength, x):
    return strength * jnp.logaddexp(0, flat(x)).sum()


LOSSES = {
    "AbsResidual": Case(lambda s: p.AbsResidual(tree_of(A), s), lambda y: cp.abs(A @ y - S), vanishes=False),
    "Hinge": Case(lambda s: p.Hinge(tree_of(s * A.astype(s.dtype)), -1), lambda y: cp.pos(1 + S * A @ y)),
    "AbsQuadratic": Case(
        lambda s: p.AbsQuadratic(tree_of(A), s),
        lambda y: abs((A @ y) ** 2 - S),
        least=abs_quadratic_least,
        modulus=2 * A @ A,
        vanishes=False,
    ),
    "Iterative": Case(lambda s: p.Iterative(Partial(soft_hinges, s)), lambda y: S * cp.sum(cp.logistic(y))),
}


def image_gradients(y):
    for m in matrices(y):
        down = cp.vstack([m[1:] - m[:-1], np.zeros((1, m.shape[1]))])
        right = cp.hstack([m[:, 1:] - m[:, :-1], np.zeros((m.shape[0], 1))])
        yield cp.vstack([down.flatten(order="C"), right.flatten(order="C")])


def second_differences(x):
    return jnp.diff(flat(x), 2)


def box_least(penalty, lower, upper):
    def least(x, step):
        grid = np.append(np.linspace(lower, upper, 40001), np.clip(0, lower, upper))[None]
        return (step * penalty(np.abs(grid)) + (grid - x[:, None]) ** 2 / 2).min(1).sum()

    return least


OVERLAPPING = [[0, 1, 2], [2, 3, 4], [4, 5, 0], [6, 7], [7, 8], [6, 7, 8, 1]]
SUMS = {
    "Sum": Case(
        lambda s: p.L1(s) + 2 * p.Huber(s) + p.Shifted(p.SquaredL2(0.5), 1.0) + p.Box(-1.0, 2.0),
        lambda y: S * cp.norm1(y) + S * cp.sum(cp.huber(y)) + cp.sum_squares(y - 1) / 4,
        lambda y: [y >= -1, y <= 2],
        vanishes=False,
    ),
    "Sum-groups": Case(
        lambda s: sum([p.GroupL2(s, axis=1), p.SquaredL2(s), p.NonNegative(), p.L1(s)]),
        lambda y: S * (cp.sum(group_norms(y, PAIRS)) + cp.sum_squares(y) / 2 + cp.norm1(y)),
        lambda y: [y >= 0],
        vanishes=False,
    ),
    "Sum-nonconvex": Case(
        lambda s: p.MCP(s, 2.0) + p.Box(-0.5, 1.25),
        lambda y: mcp(np.abs(y)).sum(),
        lambda y: max(y.max() - 1.25, -0.5 - y.min(), 0),
        box_least(mcp, -0.5, 1.25),
        modulus=0.5,
        vanishes=False,
    ),
    "Sum-iterative": Case(
        lambda s: p.L1(s) + p.Composed(p.L2(s), ROWS.astype(s.dtype)) + p.Box(-1.0, 2.0),
        lambda y: S * (cp.norm1(y) + cp.norm2(ROWS @ y)),
        lambda y: [y >= -1, y <= 2],
        vanishes=False,
        exact=False,
    ),
    "Composed": Case(
        lambda s: p.Composed(p.L1(s), second_differences),
        lambda y: S * cp.norm1(cp.diff(y, 2)),
        exact=False,
        phase=True,
    ),
    "TotalVariation": Case(
        p.TotalVariation,
        lambda y: S * sum(cp.sum(cp.norm(g, 2, axis=0)) for g in image_gradients(y)),
        phase=True,
        exact=False,
    ),
    "OverlappingGroupL2": Case(
        lambda s: p.OverlappingGroupL2(s, OVERLAPPING),
        lambda y: S * cp.sum(group_norms(y, OVERLAPPING)),
        phase=True,
        exact=False,
    ),
    "LogDet": Case(
        p.LogDet,
        lambda y: -S * sum(cp.log_det((m + m.T) / 2) for m in matrices(y, SQUARE)),
        lambda y: [c for m in matrices(y, SQUARE) for c in (m == m.T, (m + m.T) / 2 >> 0)],
        shapes=SQUARE,
        vanishes=False,
    ),
}

TABLE = SUMS | LOSSES | CONVEX_PENALTIES | NONCONVEX_PENALTIES | CONVEX_SETS | NONCONVEX_SETS | CALCULUS
