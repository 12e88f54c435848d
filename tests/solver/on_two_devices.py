"""Checks for test_devices.py. A process cannot change its devices, so these run as a script.

With no argument it makes two host devices. With a port and a rank it is one of two joined processes.
"""

import sys

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxprox as jp
from tests.support import assert_trees_close, lasso, uneven_matrix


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


def main(port=None, rank=None):
    jax.config.update("jax_disable_most_optimizations", True)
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
    mesh = jax.make_mesh((2,), ("devices",))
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
    print("all checks passed")


if __name__ == "__main__":
    main(*sys.argv[1:])
