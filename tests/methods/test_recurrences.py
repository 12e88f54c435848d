"""Prox-SGD, the normal-map methods and e-PRR against NumPy loops."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.support import regression, soft, trajectory

X, Y = regression(rows=4)
START = np.array([0.7, -0.01, 0.0, 0.2, -0.4])
STEPS, LAM = 22, 0.6

# Each regulariser with its prox and its least subgradient in NumPy.
REGULARIZERS = {
    "l1": (jp.prox.L1(0.3), lambda v, t: soft(v, 0.3 * t), lambda x: 0.3 * np.sign(x)),
    "net": (
        jp.prox.ElasticNet(0.3, 0.5),
        lambda v, t: soft(v, 0.3 * t) / (1 + 0.5 * t),
        lambda x: 0.3 * np.sign(x) + 0.5 * x,
    ),
    "box": (jp.prox.Box(-0.4, 0.7), lambda v, t: np.clip(v, -0.4, 0.7), np.zeros_like),
}
each_regularizer = pytest.mark.parametrize(
    ("phi", "prox", "subgradient"), REGULARIZERS.values(), ids=REGULARIZERS
)
in_float64 = pytest.mark.usefixtures("x64", "standard_promotion", "quick_compilation")


def gradient(x, k):
    return (X[k % 4] @ x - Y[k % 4]) * X[k % 4]


def rate(k):
    return 0.2 / (1.0 + np.float64(0.5) * k)


def assert_follows(optimizer, points):
    np.testing.assert_allclose(
        trajectory(optimizer, START, gradient, STEPS), list(points), rtol=0, atol=1e-10
    )


def normal_map_loop(prox, subgradient, move):
    x, z = START, START + LAM * subgradient(START)
    for k in range(STEPS):
        z = z - move(gradient(x, k) + (z - x) / LAM, k)
        x = prox(z, LAM)
        yield x


@in_float64
@each_regularizer
def test_prox_sgd(phi, prox, subgradient):
    x = START
    assert_follows(
        jp.prox_sgd(rate, phi), [x := prox(x - rate(k) * gradient(x, k), rate(k)) for k in range(STEPS)]
    )


@in_float64
@each_regularizer
def test_norm_sgd_and_norm_prr(phi, prox, subgradient):
    assert_follows(jp.norm_sgd(rate, phi, LAM), normal_map_loop(prox, subgradient, lambda F, k: rate(k) * F))
    assert_follows(
        jp.norm_prr(rate, phi, 4, LAM), normal_map_loop(prox, subgradient, lambda F, k: rate(k // 4) * F)
    )


@in_float64
@each_regularizer
def test_normal_map_around_adam(phi, prox, subgradient):
    moments = np.zeros((2, 5))

    def adam(F, k):
        moments[:] = 0.9 * moments[0] + 0.1 * F, 0.999 * moments[1] + 0.001 * F**2
        return (
            0.05 * moments[0] / (1 - 0.9 ** (k + 1)) / (np.sqrt(moments[1] / (1 - 0.999 ** (k + 1))) + 1e-8)
        )

    assert_follows(jp.normal_map(optax.adam(0.05), phi, LAM), normal_map_loop(prox, subgradient, adam))


@in_float64
@each_regularizer
def test_prox_rr(phi, prox, subgradient):
    def loop(x):
        for k in range(STEPS):
            x = x - rate(k // 4) * gradient(x, k)
            x = prox(x, 4 * rate(k // 4)) if k % 4 == 3 else x
            yield x

    assert_follows(jp.prox_rr(rate, phi, 4), loop(START))


def test_the_first_step_keeps_small_initial_weights():
    start = jnp.array([1e-3, -1e-3, 0.0])
    points = trajectory(jp.norm_sgd(1e-4, jp.prox.L1(1.0)), start, lambda x, k: np.zeros(3, np.float32), 1)
    np.testing.assert_allclose(points[0], [9e-4, -9e-4, 0], atol=2e-7)


def test_bfloat16_parameters_accumulate_steps_below_their_precision():
    optimizer = jp.norm_sgd(1e-3, jp.prox.Zero(), prox_step=1e-2)
    points = trajectory(
        optimizer, jnp.ones(1, jnp.bfloat16), lambda x, k: jnp.full(1, 0.1, jnp.bfloat16), 500
    )
    assert float(points[-1, 0]) == pytest.approx(0.95, abs=2**-8)


@pytest.mark.parametrize("bound", [0.3, 1e-8])
@pytest.mark.parametrize("jit", [jax.jit, lambda f: f])
def test_apply_updates_does_not_overshoot_a_bound(bound, jit):
    params = jnp.asarray(np.random.default_rng(0).uniform(bound, 3, 10_000), jnp.float32)
    assert (params + (np.float32(bound) - params) < np.float32(bound)).any()
    optimizer = jp.prox_sgd(1.0, jp.prox.Box(bound, np.inf))
    updates, _ = jit(optimizer.update)(jnp.full_like(params, 10), optimizer.init(params), params)
    landed = optax.apply_updates(params, updates)
    assert (landed >= np.float32(bound)).all()
    np.testing.assert_allclose(landed, bound, atol=5e-7)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda phi: jp.prox_sgd(-0.1, phi), ValueError, "`learning_rate` must be finite and at least 0"),
        (lambda phi: jp.norm_sgd(np.ones(2), phi), ValueError, "`learning_rate` must be one number.*vmap"),
        (lambda phi: jp.norm_sgd(phi, 0.1), (TypeError, ValueError), "`learning_rate`"),
        (
            lambda phi: jp.norm_sgd(0.1, phi, prox_step=0),
            ValueError,
            "`prox_step` must be finite and greater",
        ),
        (lambda phi: jp.norm_sgd(0.1, jp.prox.MCP(1.0, 2.0), 2.0), ValueError, "`prox_step` must be below"),
        (lambda phi: jp.norm_prr(0.1, phi, 2.5), TypeError, "`steps_per_epoch` must be an integer"),
        (lambda phi: jp.prox_rr(0.1, phi, 0), ValueError, "`steps_per_epoch` must be at least 1"),
        (
            lambda phi: jp.normal_map(optax.adam, phi),
            TypeError,
            "`optimizer` must be an optax transformation",
        ),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build(jp.prox.L1(1.0))


def test_half_precision_parameters_leave_the_normal_map_its_own_prox_point():
    start, grads = np.array([0.75, -0.125, 0.0, 2.0]), np.array([0.5, 0.25, -1.5, -0.125])
    optimizer, params = jp.norm_sgd(0.2, jp.prox.L1(0.3), LAM), jnp.asarray(start, jnp.bfloat16)
    z, state, update = start + LAM * 0.3 * np.sign(start), optimizer.init(params), jax.jit(optimizer.update)
    for _ in range(5):
        z = z - 0.2 * (grads + (z - soft(z, 0.3 * LAM)) / LAM)
        updates, state = update(jnp.asarray(grads, jnp.bfloat16), state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(state.z, z, atol=1e-6)
