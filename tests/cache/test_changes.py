"""Whatever a function reads may change between two calls, and each call answers for the function as it is."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxprox as jp
from jaxprox import prox
from jaxprox.estimators import ProximalRegressor
from tests.support import slow

pytestmark = pytest.mark.usefixtures("quick_compilation")

ZEROS, ONES = np.zeros(3, np.float32), np.ones(3, np.float32)
BOWL = jp.Problem(lambda x, _: jnp.sum((x - 10) ** 2) / 2)
SLOPE = jp.Problem(lambda x, _: -jnp.sum(x))
UNIT_STEP = jp.prox_sgd(1.0, prox.Zero())


def one_step(problem, optimizer=UNIT_STEP, **options):
    return jp.solve(problem, ZEROS, optimizer, epochs=1, **options)


# Each kind takes a function `v()` of no arguments, and makes a call whose right answer is that vector.
def loss(v):
    problem = jp.Problem(lambda x, _: jnp.sum((x - v()) ** 2) / 2)
    return lambda: one_step(problem).params


def loss_without_optimizer(v):
    problem = jp.Problem(lambda x, _: jnp.sum((x - v()) ** 2) / 2)
    return lambda: jp.solve(problem, ZEROS, tol="auto").params


def loss_under_vmap(v):
    problem = jp.Problem(lambda x, _: jnp.sum((x - v()) ** 2) / 2)
    return lambda: jax.vmap(lambda x: jp.solve(problem, x, UNIT_STEP, epochs=1).params)(jnp.zeros((2, 3)))[1]


def partial_loss(v):
    problem = jp.Problem(jax.tree_util.Partial(lambda half, x, _: half * jnp.sum((x - v()) ** 2), 0.5))
    return lambda: one_step(problem).params


def module_loss(v):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Module:
        half: float

        def __call__(self, x, _):
            return self.half * jnp.sum((x - v()) ** 2)

    problem = jp.Problem(Module(0.5))
    return lambda: one_step(problem).params


def derivative_rule(v):
    @jax.custom_vjp
    def flat(x):
        return 0 * jnp.sum(x)

    flat.defvjp(lambda x: (flat(x), None), lambda _, cotangent: (-cotangent * v(),))
    problem = jp.Problem(lambda x, _: flat(x))
    return lambda: one_step(problem).params


def loop_in_loss(v):
    problem = jp.Problem(lambda x, _: jax.lax.fori_loop(0, 2, lambda _, sum: sum - x @ v() / 2, 0.0))
    return lambda: one_step(problem).params


def residual(v):
    problem = jp.problems.composite(lambda x, _: x - v(), None, prox.L1(1.0))
    return lambda: jp.solve(problem, ZEROS, tol="auto").params


def composed_map(v):
    problem = dataclasses.replace(BOWL, regularizer=prox.Composed(prox.L1(1.0), lambda x: v() * x))
    return lambda: 10 - jp.solve(problem, ZEROS, tol="auto").params


def eager_composed(v):
    phi = prox.Composed(prox.L1(1.0), lambda x: v() * x)
    return lambda: phi.subgradient(ONES)


def eager_custom(v):
    phi = prox.Custom(lambda x: x @ v(), lambda x, step: x - step * v())
    return lambda: -phi.prox(ZEROS, 1.0)


def derivative_of_singular_values(v):
    phi = prox.SingularValues(prox.Custom(jnp.sum, lambda values, _: values * v()))
    matrix = jnp.diag(jnp.array([3.0, 2.0, 1.0]))
    return lambda: jnp.diag(jax.jvp(lambda x: phi.prox(x, 1.0), (matrix,), (jnp.eye(3),))[1])


def subclass(v):
    class Tilt(prox.Regularizer):
        weak_convexity = 0.0

        def value(self, x):
            return x @ v()

        def prox(self, x, step):
            return x - step * v()

        def subgradient(self, x):
            return v()

    problem = dataclasses.replace(BOWL, regularizer=Tilt())
    return lambda: 10 - jp.solve(problem, ZEROS, tol=1e-5).params


def metric(v):
    metrics = {"shifted": lambda x: x + v()}
    return lambda: one_step(BOWL, metrics=metrics).history["shifted"][0]


def schedule(v):
    optimizer = jp.prox_sgd(lambda count: v()[count], prox.Zero())

    def rates():
        return np.diff(jp.solve(SLOPE, ZEROS, optimizer, epochs=3, metrics={"x": jnp.mean}).history["x"])

    return rates


def optax_optimizer(v):
    optimizer = jp.normal_map(optax.stateless(lambda grads, _: -v() * grads), prox.Zero())
    return lambda: one_step(SLOPE, optimizer).params


def optax_chain(v):
    optimizer = optax.chain(optax.stateless(lambda grads, _: v() * grads), UNIT_STEP)
    return lambda: one_step(SLOPE, optimizer).params


def stream(v):
    data = jp.Stream(lambda key, size: jnp.broadcast_to(v(), (size, 3)), 4)
    problem = jp.Problem(lambda x, batch: jnp.sum((x - batch.mean(0)) ** 2) / 2, data)
    return lambda: one_step(problem).params


def prox_loss(v):
    def term(example):
        return prox.Custom(lambda x: -example * x @ v(), lambda x, step: x + step * example * v())

    problem = jp.Problem(lambda x, _: 0 * jnp.sum(x), ONES[:1], prox_loss=term)
    return lambda: one_step(problem, jp.incremental_prox(1.0, None, 1), metrics={}).params


def batches(v):
    problem = jp.Problem(lambda x, _: jnp.sum((x - v()) ** 2) / 2)
    return lambda: jp.solve_batches(problem, ZEROS, UNIT_STEP, [ONES]).params


def path(v):
    def family(strength):
        return prox.L1(strength * v())

    return lambda: 10 - jp.regularization_path(BOWL, ZEROS, family, np.ones(1)).params[0]


def estimator(v):
    phi = prox.Custom(lambda x: x @ v(), lambda x, step: x - step * v())
    model, X = ProximalRegressor(regularizer=phi, fit_intercept=False), np.eye(3, dtype=np.float32) * 3**0.5
    return lambda: -model.fit(X, ZEROS).coef_


# What a rule or the body of a loop closes over is not an input of the function, so its change compiles.
COMPILING = derivative_rule, loop_in_loss
QUICK = (
    loss,
    partial_loss,
    module_loss,
    eager_composed,
    eager_custom,
    metric,
    schedule,
    optax_optimizer,
    stream,
)
SLOW = (
    loss_without_optimizer,
    loss_under_vmap,
    residual,
    composed_map,
    derivative_of_singular_values,
    subclass,
)
SLOW += optax_chain, prox_loss, batches, path, estimator, *COMPILING

values = st.floats(0.25, 1.25, width=32)
vectors = st.lists(values, min_size=3, max_size=3)
CHANGES = {"number": values, "rebound": vectors, "in place": vectors, "double": vectors, "attribute": values}


@pytest.mark.parametrize("kind", [*QUICK, *map(slow, SLOW)])
def test_a_call_sees_every_change(kind, compilations):
    number, array, kept, double, branch = 1.0, jnp.ones(3), ONES.copy(), np.ones(3), False
    holder = types.SimpleNamespace(offset=0.5)

    def v():
        vector = array * number * kept * double + holder.offset
        return jnp.sqrt(vector) if branch else vector

    def expected():
        vector = np.asarray(array) * number * kept * double + holder.offset
        return np.sqrt(vector) if branch else vector

    old = kind(v)
    for branch in False, True:  # noqa: B007
        np.testing.assert_allclose(old(), expected(), atol=2e-5)
    jnp.array([1.0, 1.0, 1.0])
    compilations.clear()

    @settings(max_examples=1 if kind in COMPILING else 4, phases=[Phase.generate])
    @given(st.permutations([*CHANGES, "branch"]), st.fixed_dictionaries(CHANGES))
    def change_each(order, new):
        nonlocal number, array, branch
        for name in order:
            number = new[name] if name == "number" else number
            array = jnp.array(new[name]) if name == "rebound" else array
            kept[:] = new[name] if name == "in place" else kept
            # JAX keeps the float32 version of such an array for as long as any traced rule holds that.
            double[:] = new[name] if name == "double" and kind is not derivative_rule else double
            holder.offset = new[name] if name == "attribute" else holder.offset
            branch ^= name == "branch"
            np.testing.assert_allclose(old(), expected(), atol=2e-5)

    change_each()
    assert kind in COMPILING or not compilations
    np.testing.assert_array_equal(old(), kind(lambda: v())())
