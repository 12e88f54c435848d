"""Checks for test_devices.py. A process cannot change its devices, so these run as a script.

With no argument it makes two host devices. With a port and a rank it is one of two joined processes.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from sklearn.linear_model import Lasso

import jaxprox as jp
from tests.compilation import quickly
from tests.support import assert_trees_close, lasso, regression, set_mesh, soft, uneven_matrix


def check_solve(mesh, cases):
    for problem, optimizer, options in cases:
        start = np.zeros(problem.data[0].shape[1], np.float32)
        options = {"epochs": 3, "batch_size": 7} | options
        spread = jp.solve(problem, start, optimizer, mesh=mesh, **options)
        assert len(spread.params.sharding.device_set) == 2
        alone = jp.solve(problem, start, optimizer, **options)
        assert_trees_close((spread.params, spread.history), (alone.params, alone.history), 1e-5)
    return spread


def check_work_is_shared(mesh, problem, optimizer):
    def program(**options):
        fit = jax.jit(
            lambda p: jp.solve(
                p, np.zeros(5, np.float32), optimizer, batch_size=10, metrics={}, mesh=mesh, **options
            )
        )
        return fit.lower(problem).compile().as_text()

    assert "all-reduce" in program()
    assert "all-reduce" not in program(trials=4)


def check_shardings_are_kept(mesh):
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    params = jax.device_put(np.linspace(-1, 1, 8, dtype=np.float32), sharding)
    l1, box = jp.prox.L1(0.1), jp.prox.Box(-0.5, 0.5)
    methods = [
        jp.prox_sgd(0.1, box),
        jp.norm_sgd(0.1, l1),
        jp.normal_map(optax.adam(0.1), l1),
        jp.prox_rr(0.1, l1, 1),
        jp.rda(0.1, l1),
        jp.fista(0.1, l1),
        jp.pgsg(1.0, 0.0, 5, l1),
        jp.incremental_prox(0.1, box, 1),
    ]
    for optimizer in methods:
        state = optimizer.init(params)
        for leaf in jax.tree.leaves((state, jax.jit(optimizer.update)(params, state, params))):
            assert leaf.shape != (8,) or leaf.sharding.is_equivalent_to(sharding, 1), optimizer
    problem = jp.Problem(lambda x, rows: ((x - rows) ** 2).mean(), np.ones((6, 8), np.float32), l1)
    for options in {}, {"mesh": mesh}:
        result = jp.solve(problem, params, methods[1], epochs=2, batch_size=1, metrics={}, **options)
        assert result.params.sharding.is_equivalent_to(sharding, 1)


def check_explicit_axes(mesh, problem, optimizer):
    """Under `set_mesh` every new array lies on the mesh, and so does all that a loss closes over."""
    X, y = regression(30, 8)
    l1, start = problem.regularizer, np.zeros(8, np.float32)
    best = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    alone = jp.solve(problem, np.zeros(5), optimizer, epochs=3, batch_size=7, trials=3)
    with set_mesh(mesh):
        spread = jp.solve(problem, jnp.zeros(5), optimizer, epochs=3, batch_size=7, trials=3, mesh=mesh)
        assert_trees_close(np.asarray(spread.params + jnp.zeros((3, 5))), alone.params, 1e-5)
        A, b, params = jax.device_put((X, y, start), PartitionSpec("devices"))
        closed = jp.Problem(lambda w, _: jnp.mean((A @ w - b) ** 2) / 2, None, l1)
        assert_trees_close(jp.solve(closed, jnp.zeros(8), tol=1e-6).params, best, 1e-5)
        linear = jp.problems.linear_model(X, y, "squared", l1)
        assert_trees_close(jp.solve(linear, jnp.zeros(8), tol=1e-6, mesh=mesh).params, best, 1e-5)
    automatic = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec("devices"))
    for sharded in params, jax.device_put(start, automatic):
        result = jp.solve(linear, sharded, tol=1e-6)
        assert result.params.sharding == sharded.sharding
        assert_trees_close(result.params, best, 1e-5)


def check_halves(mesh, rank):
    """Each process makes only its own rows. The reference is in NumPy, and from one process."""

    def load(half):
        X, y = regression(100, 6, seed=half)
        # Neither half has both classes, and the second has longer rows.
        return X * (np.abs(X) > 1 - half) + 0.5 * half, np.full(100, 3 + 4 * half), 1.0 + half * np.abs(y)

    X, y, weights = map(np.concatenate, zip(load(0), load(1), strict=True))
    own, l1, start = load(rank), jp.prox.L1(0.02), np.zeros(6, np.float32)
    whole = jp.problems.linear_model(X, y, "logistic", l1, sample_weight=weights)
    best = np.asarray(jp.solve(whole, start, tol=1e-6).params, float)
    signs = np.where(y == 7, 1, -1)
    gradient = -X.T @ (weights * signs / (1 + np.exp(signs * (X @ best)))) / weights.sum()
    assert np.abs(best - soft(best - gradient, 0.02)).max() < 2e-6
    for form in np.asarray, scipy.sparse.csr_array:
        rows, labels, shares = jp.data.shard_rows((form(own[0]), *own[1:]), mesh)
        assert rows.shape == (200, 6) and not jax.tree.leaves(rows)[0].is_fully_addressable
        problem = jp.problems.linear_model(rows, labels, "logistic", l1, sample_weight=shares)
        svrg = jp.prox_svrg(0.5, l1, 25)
        for options in {}, {"optimizer": svrg, "batch_size": 8, "progress": form is np.asarray}:
            result = jp.solve(problem, start, tol=1e-6, **options)
            assert "CONVERGED" in repr(result), result
            assert_trees_close(np.asarray(result.params), best, 1e-4)
    with pytest.raises(ValueError, match=r"same number of rows, but has \[4, 5\]"):
        jp.data.shard_rows(np.ones(4 + rank), mesh)
    with pytest.raises(ValueError, match="same columns in every process"):
        jp.data.shard_rows(scipy.sparse.eye(4, 4 + rank), mesh)


def main(port=None, rank=None):
    if port is None:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Explicit,))
    problem = lasso()
    optimizer = jp.norm_sgd(0.05, problem.regularizer)
    last = check_solve(mesh, [(problem, optimizer, {}), (problem, optimizer, {"trials": 3})])
    if port is None:
        assert (
            jp.solve(problem, np.zeros(5), optimizer, epochs=1, batch_size=7, mesh=mesh, resume=last).epochs
            == 4
        ).all()
        sparse = jp.problems.linear_model(uneven_matrix(), np.arange(40) % 2, regularizer=jp.prox.L1(0.01))
        check_solve(
            mesh,
            [
                (problem, None, {"epochs": 8}),
                (sparse, jp.prox_sgd(0.5, sparse.regularizer), {"trials": 2, "batch_size": 1}),
            ],
        )
        check_work_is_shared(mesh, problem, optimizer)
        check_shardings_are_kept(mesh)
        check_shardings_are_kept(Mesh(np.array(jax.devices()), ("devices",)))
        check_explicit_axes(mesh, problem, optimizer)
    else:
        check_halves(mesh, int(rank))
    print("all checks passed")


if __name__ == "__main__":
    with quickly():
        main(*sys.argv[1:])
