"""Times the operators beside those of optax, JAXopt and PyProximal.

Run `python -m benchmarks.operators`, or name some of the parts: vectors, sorting, matrices, nuclear, small.
Every JAX function is compiled, with its arrays as arguments. PyProximal gets the same float32 data in NumPy.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax.projections as optax
import pylops
import pyproximal as pyp

from benchmarks.timing import print_table, race
from jaxprox import prox as p

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import projection, prox
    from jaxopt._src import isotonic

N = 1_000_000
RNG = np.random.default_rng(0)
Row = tuple[p.Regularizer, np.ndarray, dict[str, Callable[[], Any]]]


def normal(*shape: int) -> np.ndarray:
    return RNG.standard_normal(shape, np.float32)


def compiled(function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    return functools.partial(jax.jit(function), *jax.tree.map(jnp.asarray, args))


def ours(phi: p.Regularizer, x: np.ndarray) -> Callable[[], Any]:
    return compiled(lambda phi, x: phi.prox(x, 1.0), phi, x)


def row(
    phi: p.Regularizer, x: np.ndarray, in_optax: Any = (), in_jaxopt: Any = (), in_numpy: Any = None
) -> Row:
    """A JAX peer is a function, followed by its arguments after `x`."""
    in_jax = {"optax": in_optax, "JAXopt": in_jaxopt}
    peers = {name: compiled(peer[0], x, *peer[1:]) for name, peer in in_jax.items() if peer}
    if in_numpy is not None:
        peers["PyProximal"] = lambda: in_numpy.prox(x.ravel(), 1.0)
    return phi, x, peers


def vectors() -> Iterator[Row]:
    x, a = normal(N), normal(N)
    yield row(p.L1(0.5), x, (), (prox.prox_lasso, 0.5), pyp.L1(0.5))
    yield row(p.SquaredL2(0.5), x, (), (prox.prox_ridge, 0.5), pyp.L2(sigma=0.5))
    yield row(p.ElasticNet(0.5, 0.25), x, (), (prox.prox_elastic_net, (0.5, 0.5)))
    yield row(p.Restricted(p.L1(0.5), p.NonNegative()), x, (), (prox.prox_non_negative_lasso, 0.5))
    yield row(p.L2(9.0), x, (), (prox.prox_group_lasso, 9.0), pyp.Euclidean(9.0))
    yield row(p.Huber(1.0, 1.0), x, in_numpy=pyp.Huber(1.0))
    yield row(p.SCAD(0.5), x, in_numpy=pyp.SCAD(0.5))
    yield row(p.LogSum(0.5, 1.0), x, in_numpy=pyp.Log(0.5 * np.log(2), 1.0))
    yield row(p.L0(2.0), x, in_numpy=pyp.L0(2.0))
    yield row(p.NonNegative(), x, (optax.projection_non_negative,), (projection.projection_non_negative,))
    yield row(
        p.Box(-1.0, 2.0),
        x,
        (optax.projection_box, -1.0, 2.0),
        (projection.projection_box, (-1.0, 2.0)),
        pyp.Box(-1.0, 2.0),
    )
    yield row(p.LInfBall(1.0), x, (optax.projection_linf_ball, 1.0), (projection.projection_linf_ball, 1.0))
    yield row(
        p.L2Ball(9.0),
        x,
        (optax.projection_l2_ball, 9.0),
        (projection.projection_l2_ball, 9.0),
        pyp.EuclideanBall(0.0, 9.0),
    )
    yield row(p.Sphere(9.0), x, (optax.projection_l2_sphere, 9.0), (projection.projection_l2_sphere, 9.0))
    yield row(
        p.Hyperplane(a, 9.0),
        x,
        (optax.projection_hyperplane, a, 9.0),
        (projection.projection_hyperplane, (a, 9.0)),
    )
    yield row(
        p.HalfSpace(a, -3e3),
        x,
        (optax.projection_halfspace, a, -3e3),
        (projection.projection_halfspace, (a, -3e3)),
        pyp.HalfSpace(a, -3e3),
    )
    groups = x.reshape(100, -1)
    yield row(
        p.GroupL2(9.0, axis=0),
        groups,
        (),
        (jax.vmap(prox.prox_group_lasso, (1, None), 1), 9.0),
        pyp.L21(100, 9.0),
    )
    yield row(p.SparseGroup(0.5, 0.5), x, in_numpy=pyp.L21_plus_L1(1.0, 0.5))


def sorting() -> Iterator[Row]:
    x = normal(N)
    for total in (1.0, 1e5):
        yield row(
            p.Simplex(total),
            x,
            (optax.projection_simplex, total),
            (projection.projection_simplex, total),
            pyp.Simplex(N, total),
        )
        yield row(
            p.L1Ball(total),
            x,
            (optax.projection_l1_ball, total),
            (projection.projection_l1_ball, total),
            pyp.L1Ball(N, total),
        )
    ones = np.ones_like(x)
    yield row(p.CappedSimplex(1e5), x, (), (projection.projection_box_section, (0 * ones, ones, ones, 1e5)))
    yield row(p.KSparse(N // 10), x, in_numpy=pyp.L0Ball(N // 10))
    trend = x + np.linspace(0, 50, N, dtype=np.float32)
    # JAXopt's own wrapper hands its Numba kernel a JAX array, which fails, so the kernel is called directly.
    yield p.Monotone(), trend, {"JAXopt": lambda: -isotonic._isotonic_l2_pav_numba(-trend)}
    yield row(p.TotalVariation1D(1.0), trend, in_numpy=pyp.TV((N,), 1.0))


def matrices() -> Iterator[Row]:
    for x in (normal(10_000, 100), normal(1000, 1000)):
        yield row(p.Nuclear(30.0), x, in_numpy=pyp.Nuclear(x.shape, 30.0))
        yield row(p.NuclearBall(500.0), x, in_numpy=pyp.NuclearBall(x.shape, 500.0))
    matrix, b = normal(4, N), normal(4)
    peer = pyp.AffineSet(pylops.MatrixMult(matrix, dtype="float32"), b, 4)
    yield row(p.AffineSet(matrix, b), normal(N), (), (projection.projection_affine_set, (matrix, b)), peer)
    factor = normal(1000, 1000)
    matrix = factor @ factor.T / 1000
    yield row(
        p.Quadratic(matrix), normal(1000), in_numpy=pyp.Quadratic(pylops.MatrixMult(matrix), 0 * matrix[0])
    )


def compare(rows: Callable[[], Iterator[Row]], repeats: int) -> None:
    names, table = ["optax", "JAXopt", "PyProximal"], []
    for phi, x, peers in rows():
        function = ours(phi, x)
        # One peer at a time: NumPy's temporaries empty the cache for whatever runs next.
        races = {name: race({"ours": function, "peer": peer}, repeats) for name, peer in peers.items()}
        best = min(times["ours"].best for times in races.values())
        mine = np.ravel(function())
        gap = max(float(np.abs(np.ravel(peer()) - mine).max()) for peer in peers.values())
        label = type(phi).__name__ + (
            f"({jax.tree.leaves(phi)[0]:g})" if isinstance(phi, p.Simplex | p.L1Ball) else ""
        )
        ratios = [
            races[name]["peer"].best / races[name]["ours"].best if name in peers else "" for name in names
        ]
        shape = " x ".join(map(str, x.shape))
        table.append([label, shape, 1e3 * best, *ratios, gap])
    header = ["operator", "shape", "ms", *names, "largest difference"]
    print_table(f"{rows.__name__}: each peer's time divided by ours", header, table)


def by_svd(x: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    return (left * jnp.maximum(values - threshold, 0)) @ right


def nuclear() -> None:
    left, right = (np.linalg.qr(RNG.normal(size=(rows, 120)))[0] for rows in (25_000, 120))
    table = []
    for decades, threshold in [(1, 0.3), (3, 0.1), (3, 0.01), (7, 3e-4), (7, 1e-6)]:
        values = np.logspace(0, -decades, 120)
        x, exact = ((left * s) @ right for s in (values, np.maximum(values - threshold, 0)))
        x = x.astype(np.float32)
        functions = {"ours": ours(p.Nuclear(threshold), x), "svd": compiled(by_svd, x, threshold)}
        times = race(functions)
        error = np.linalg.norm(functions["ours"]() - exact, 2)
        ratio = times["svd"].best / times["ours"].best
        table.append([f"1e{decades}", threshold, 1e3 * times["ours"].best, ratio, float(error)])
    header = ["condition", "threshold", "ms", "SVD's time / ours", "error in the spectral norm"]
    print_table("nuclear: 25,000 x 120, with a largest singular value of 1", header, table)


def small() -> None:
    def steps(phi: p.Regularizer, pushes: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda x, push: (phi.prox(x + push, 0.1), None), pushes[0], pushes)[0]

    pushes, table = 0.1 * normal(2000, 10, 5), []
    for phi in [
        *(
            p.L1(1.0),
            p.MCP(1.0),
            p.StudentT(1.0),
            p.GroupL2(1.0, axis=1),
            p.L2Ball(1.0),
            p.Hyperplane(1.0, 1.0),
        ),
        *(
            p.Simplex(),
            p.L1Ball(1.0),
            p.CappedSimplex(9.0),
            p.KSparse(9),
            p.TotalVariation1D(1.0),
            p.Monotone(),
        ),
        p.Nuclear(1.0),
    ]:
        time = race({"ours": compiled(steps, phi, pushes)})["ours"]
        table.append([type(phi).__name__, 1e6 * time.best / len(pushes), time.compile])
    print_table("small: a 10 x 5 matrix inside lax.scan", ["operator", "µs per step", "compile (s)"], table)


PARTS = {
    "vectors": functools.partial(compare, vectors, 100),
    "sorting": functools.partial(compare, sorting, 5),
    "matrices": functools.partial(compare, matrices, 5),
    "nuclear": nuclear,
    "small": small,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
