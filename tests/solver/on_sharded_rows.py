"""Checks for test_devices.py on data whose rows are split over 2 or 4 host devices, as the argument says."""

import dataclasses
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from sklearn.linear_model import Lasso, QuantileRegressor

import jaxprox as jp
from benchmarks.sharding import footprint, generate
from tests.compilation import quickly
from tests.support import assert_trees_close, assert_trees_equal, regression, set_mesh, uneven_matrix

L1 = jp.prox.L1(0.01)


def own_loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def zeros(features):
    return {"coef": np.zeros(features, np.float32), "intercept": np.float32(0)}


def check_footprint(mesh):
    for X, y in generate(100_000, 100), generate(200_000, 2000, 60):
        data, features = jp.data.shard_rows((X, y), mesh), X.shape[1]
        linear = jp.problems.linear_model(*data, "squared", L1, fit_intercept=True)
        own, start = jp.Problem(own_loss, data, L1), zeros(features)
        for problem, params, options, limit in [
            (linear, start, {"optimizer": jp.norm_sgd(0.1, linear.regularizer), "batch_size": 64}, features),
            (own, start["coef"], {"tol": "auto"}, features),
            # A Newton step also adds up one Hessian of its working set.
            (linear, start, {"tol": 1e-4}, min(features, 256) ** 2),
        ]:
            memory, largest = footprint(problem, params, **options)
            assert 1 <= memory <= 1.3 and largest == limit, (X.shape, options, memory, largest)


def check_each_device_reads_its_own(mesh):
    """The gradient of this loss marks the row that is in each place of the batch."""
    count, rows = mesh.size, 44
    numbers = np.arange(rows, dtype=np.float32)
    dense, sparse = jp.data.shard_rows((numbers, scipy.sparse.csr_array(numbers[:, None])), mesh)

    def loss(w, batch):
        return w[:, : len(batch[0])].ravel() @ jnp.concatenate([batch[0], batch[1] @ jnp.ones(1)])

    def update(grads, state, params):
        return 0 * grads, (state[0] + 1, state[1].at[state[0]].set(grads))

    recorder = optax.GradientTransformation(lambda _: (0, jnp.zeros((12, 2, 8))), update)
    problem = jp.Problem(loss, (dense, sparse))
    seen = jp.solve(problem, np.zeros((2, 8), np.float32), recorder, epochs=2, batch_size=8, metrics={})
    seen = np.asarray(seen.state[1]).reshape(2, 6, 2, 8)
    np.testing.assert_array_equal(seen[:, :, 0], seen[:, :, 1])
    # Each batch is weighted by its size.
    full, last = np.rint(seen[:, :5, 0] / (8 * 6 / rows)), np.rint(seen[:, 5, 0, :4] / (4 * 6 / rows))
    by_device = np.concatenate(
        [full.reshape(2, 5, count, -1).swapaxes(1, 2).reshape(2, count, -1), last.reshape(2, count, -1)], 2
    )
    np.testing.assert_array_equal(np.sort(by_device), [numbers.reshape(count, -1)] * 2)
    orders = by_device.reshape(2 * count, -1) % (rows // count)
    assert len(np.unique(orders, axis=0)) == 2 * count


def check_raw_columns(mesh, form):
    """More rows than a Newton step samples, a year, and weights that leave one device with nothing."""
    X, y = regression(6004, 12)
    X = X * (np.abs(X) > 0.5)
    X[:, 3], weights = 2020 + np.rint(X[:, 0] + X[:, 1]), 1.0 * (np.arange(6004) >= 3002)
    best = Lasso(0.01, tol=1e-12).fit(X, y + 100, weights)
    rows = jp.data.shard_rows(form(X), mesh)

    def fit(strength, rows):
        options = {"fit_intercept": True, "sample_weight": weights}
        problem = jp.problems.linear_model(rows, y + 100, "squared", jp.prox.L1(strength), **options)
        result = jp.solve(problem, zeros(12), tol="auto")
        return result.params["coef"].sum(), result

    with set_mesh(mesh):
        slope, result = jax.grad(fit, has_aux=True)(0.01, rows)
    assert result.status == jp.Status.CONVERGED
    assert_trees_close(np.asarray(result.params["coef"]), best.coef_, 1e-4)
    np.testing.assert_array_equal(np.asarray(result.params["coef"]) == 0, best.coef_ == 0)
    used = np.cov(X[3002:, best.coef_ != 0].T, bias=True)
    np.testing.assert_allclose(
        slope, -np.linalg.solve(used, np.sign(best.coef_[best.coef_ != 0])).sum(), 1e-3
    )


def check_products(mesh):
    """Rows of uneven lengths, under every transformation that the engines use."""
    matrix, random = uneven_matrix(), np.random.default_rng(0)
    X, dense, w = jp.data.shard_rows(matrix, mesh), matrix.toarray(), random.standard_normal((3, 300))
    rows = np.array([39, 3, 7, 7, 20], np.int32)

    @jax.jit
    def products(X, w):
        hessian = jax.grad(lambda v: jnp.vdot(jax.grad(lambda v: jnp.sum((X @ v) ** 3))(v), w[1]))
        some = jax.grad(lambda v: jnp.sum((X.take(rows) @ v) ** 2))
        return jax.vmap(X.__matmul__)(w), X @ w.T, hessian(w[0]), some(w[0])

    hessian = 6 * dense.T @ ((dense @ w[0]) * (dense @ w[1]))
    expected = w @ dense.T, dense @ w.T, hessian, 2 * dense[rows].T @ dense[rows] @ w[0]
    assert_trees_close(products(X, w), expected, 2e-5)
    restored = pickle.loads(pickle.dumps(jp.Problem(own_loss, X))).data
    assert_trees_close(products(restored, w), expected, 2e-5)
    mixed = jp.Problem(lambda w, batch: jnp.mean((batch[0] @ w) * (batch[1] @ w)), (X, matrix))
    np.testing.assert_allclose(mixed.objective(w[0]), np.mean((dense @ w[0]) ** 2), 1e-5)


def check_steps(mesh):
    X, y = regression(64, 5)
    placed = jax.device_put(X.astype(np.float32), NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
    problem, start = jp.problems.linear_model(placed, y, "squared", L1), np.zeros(5, np.float32)
    assert problem.data[0] is placed and problem.data[1].sharding == placed.sharding
    assert jax.eval_shape(lambda p: dataclasses.replace(p, regularizer=2 * L1), problem)._row_axes

    def run(problem, batch_size, **options):
        return jp.solve(problem, start, jp.norm_sgd(0.1, L1), batch_size=batch_size, **options)

    assert_trees_equal(run(problem, 8, epochs=2, resume=run(problem, 8, epochs=1)), run(problem, 8, epochs=3))
    with pytest.warns(UserWarning, match=f"Make it a multiple of {mesh.size}"):
        odd = run(problem, 7, epochs=2)
    assert_trees_close(
        odd.params, run(jp.problems.linear_model(X, y, "squared", L1), 7, epochs=2).params, 1e-5
    )
    result = jp.solve(problem, start, jp.prox_svrg(0.1, L1, 8), batch_size=8, trials=2, tol=1e-6, mesh=mesh)
    best = Lasso(0.01, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    assert_trees_close(np.asarray(result.params), np.stack([best, best]), 1e-5)


def check_kinks(mesh):
    X, y = regression(64, 5)
    problem = jp.problems.linear_model(*jp.data.shard_rows((X, y), mesh), "absolute", L1)
    start = np.zeros(5, np.float32)
    result = jp.solve(problem, start, tol="auto", resume=jp.solve(problem, start, tol="auto", epochs=2))
    best = QuantileRegressor(alpha=0.005, fit_intercept=False).fit(X, y).coef_
    assert result.status == jp.Status.CONVERGED
    assert_trees_close(np.asarray(result.params), best, 1e-4)


def check_slices(mesh):
    """A user's loss on this much data is evaluated a few hundred rows at a time."""
    X, y = generate(50_004, 100)
    problem, w = jp.Problem(own_loss, jp.data.shard_rows((X, y), mesh)), np.linspace(-1, 1, 100)
    value, grads = jax.jit(jax.value_and_grad(jp.Problem.objective, 1))(problem, w)
    assert_trees_close((value, grads), (np.mean((X @ w - y) ** 2) / 2, X.T @ (X @ w - y) / len(y)), 1e-5)


def check_refusals(mesh):
    with pytest.raises(ValueError, match=r"same number of rows.*`sample_weight` of 0"):
        jp.data.shard_rows(np.ones((9, 2)), mesh)
    with pytest.raises(ValueError, match=r"`data\[1\]` has 4 rows"):
        jp.data.shard_rows((np.ones(8), np.ones(4)), mesh)
    spoilt = np.where(np.arange(16).reshape(8, 2) == 13, np.nan, 1)
    with pytest.raises(ValueError, match=r"holds nan at index \[6, 1\]"):
        jp.Problem(own_loss, jax.device_put(spoilt, NamedSharding(mesh, PartitionSpec(mesh.axis_names))))


def main(count):
    jax.config.update("jax_num_cpu_devices", count)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    shape, names = ((2,), ("rows",)) if count == 2 else ((2, 2), ("hosts", "cores"))
    automatic, explicit = (
        jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))
        for kind in (AxisType.Auto, AxisType.Explicit)
    )
    # Each check gets one kind of axis with two devices, and the other with four.
    one, other = (explicit, automatic) if count == 2 else (automatic, explicit)
    for check in check_footprint, check_steps, check_products, check_refusals:
        check(one)
    check_each_device_reads_its_own(other)
    check_slices(other)
    check_raw_columns(other, np.asarray if count == 2 else scipy.sparse.csr_array)
    if count == 2:
        check_kinks(one)
    print("all checks passed")


if __name__ == "__main__":
    with quickly():
        main(int(sys.argv[1]))
