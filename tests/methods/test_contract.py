"""What every method must do as an optax transformation. A new method joins by adding a row to METHODS."""

import collections
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.support import slow

L1 = jp.prox.L1(0.3)


def number(rate):
    """For the methods that have a step rule of their own, and take no schedule."""
    return rate(0) if callable(rate) else rate


def incremental(variant, rate, phi):
    """A penalty becomes every example's `prox_loss`, and anything else the constraint."""
    if not isinstance(phi, jp.prox.L1):
        return jp.incremental_prox(rate, phi, 3, variant=variant, momentum=0.2)
    init, update = incremental(variant, rate, jp.prox.Box(-1.0, 1.0))
    return optax.GradientTransformationExtraArgs(init, jax.tree_util.Partial(with_term, update, phi))


def with_term(update, phi, *args, **extra):
    return update(*args, prox_loss=phi, **extra)


def linked(rate, phi):
    """A chain's state is a plain tuple, so the link is joined to its method by hand."""
    link, method = (
        jp.multipliers(jp.prox.Composed(jp.prox.L1(0.05), differences), rate, 20.0),
        jp.prox_sgd(rate, phi),
    )
    return optax.GradientTransformationExtraArgs(
        jax.tree_util.Partial(linked_init, link, method), jax.tree_util.Partial(linked_update, link, method)
    )


def differences(x):
    return jnp.diff(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]))


Linked = collections.namedtuple("Linked", "link method")


def linked_init(link, method, params):
    return Linked(link.init(params), method.init(params))


def linked_update(link, method, grads, state, params=None, **extra):
    grads, first = link.update(grads, state.link, params, **extra)
    updates, second = method.update(grads, state.method, params, **extra)
    return updates, Linked(first, second)


# Each row builds a method from a rate (a number or a schedule) and a regulariser.
METHODS = {
    "prox_sgd": lambda rate, phi: jp.prox_sgd(rate, phi),
    "norm_sgd": lambda rate, phi: jp.norm_sgd(rate, phi, 0.7),
    "normal_map": lambda rate, phi: jp.normal_map(optax.adam(rate), phi, 0.7),
    "norm_prr": lambda rate, phi: jp.norm_prr(rate, phi, 3, 0.7),
    "prox_svrg": lambda rate, phi: jp.prox_svrg(rate, phi, 3),
    "prox_rr": lambda rate, phi: jp.prox_rr(rate, phi, 3),
    "rda": lambda rate, phi: jp.rda(rate, phi),
    "fista": lambda rate, phi: jp.fista(rate, phi),
    "proximal_gradient": lambda rate, phi: jp.proximal_gradient(phi, initial_rate=number(rate)),
    "pgsg": lambda rate, phi: jp.pgsg(number(rate), 0.1, 2, phi, output="random"),
    "parameter_free_pgsg": lambda rate, phi: jp.parameter_free_pgsg(phi, scale=number(rate)),
    "multipliers": linked,
    "plain": lambda rate, phi: incremental("plain", rate, phi),
    "conditional": lambda rate, phi: incremental("conditional", rate, phi),
    "projected": lambda rate, phi: incremental("projected", rate, phi),
}
# optax's own optimisers are closures, so their rates are not leaves; and they promote dtypes implicitly.
CLOSURES = {"normal_map"}
# These share most of their code with another row, so `make test` leaves them out.
VARIANTS = {"norm_prr", "parameter_free_pgsg", "conditional", "projected"}
# Long enough for the first outer iteration of parameter-free PGSG, and a whole number of epochs.
STEPS = 45


@pytest.fixture(params=[slow(name) if name in VARIANTS else name for name in METHODS])
def make(request):
    if request.param in CLOSURES:
        request.getfixturevalue("standard_promotion")
    return METHODS[request.param]


def tree(dtype=jnp.float32):
    values = {"a": np.array([1.0, -0.02, 0.5]), "b": (np.array([[0.3, -2.0]]), np.array(0.04))}
    return jax.tree.map(lambda v: jnp.asarray(v, dtype), values)


def one_step(optimizer, params, state, target, **extra):
    """A step on half the squared distance to `target`, with the extra arguments that `solve` passes."""

    def loss(p):
        return (
            sum(
                jnp.sum(jnp.square(leaf - jnp.asarray(target).astype(leaf.dtype)))
                for leaf in jax.tree.leaves(p)
            )
            / 2
        )

    value, grads = jax.value_and_grad(loss)(params)
    extra |= {
        "value": value,
        "grad": grads,
        "value_fn": loss,
        "full_value_fn": loss,
        "key": jax.random.key(0),
    }
    updates, state = optimizer.update(grads, state, params, **extra)
    return updates, state


def run(optimizer, params, targets=None, **extra):
    def step(carry, target):
        updates, state = one_step(optimizer, *carry, target, **extra)
        return (optax.apply_updates(carry[0], updates), state), None

    targets = np.linspace(-0.2, 0.3, STEPS, dtype=np.float32) if targets is None else targets
    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), targets)
    return jp.eval_params(state, params)


@functools.cache
def unwrapped(make):
    return run(make(0.1, L1), tree())


def assert_close(actual, expected):
    chex.assert_trees_all_close(actual, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.usefixtures("quick_compilation")
def test_is_an_optax_transformation_with_a_state_of_arrays(make):
    optimizer = make(0.1, L1)
    state = optimizer.init(tree())
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    assert isinstance(state, tuple) and hasattr(state, "_fields")
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))


@pytest.mark.usefixtures("quick_compilation")
def test_scan_equals_a_jitted_loop_and_a_tree_equals_its_vector(make):
    optimizer, params = make(0.1, L1), tree()
    state, step = optimizer.init(params), jax.jit(one_step)
    for target in np.linspace(-0.2, 0.3, STEPS, dtype=np.float32):
        updates, state = step(optimizer, params, state, target)
        params = optax.apply_updates(params, updates)
    scanned = unwrapped(make)
    assert_close(scanned, jp.eval_params(state, params))
    assert not np.allclose(scanned["a"], tree()["a"])

    def flat(t):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(t)])

    assert_close(run(optimizer, flat(tree())), flat(scanned))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_vmap_over_seeds_and_hyperparameters(make):
    def trial(key, rate, strength):
        return run(make(rate, jp.prox.L1(strength)), tree(), jax.random.normal(key, (STEPS,)))

    arguments = jax.random.split(jax.random.key(0), 2), jnp.array([0.05, 0.2]), jnp.array([0.1, 0.4])
    together = jax.jit(jax.vmap(trial))(*arguments)
    assert_close(together, jax.lax.map(lambda a: trial(*a), arguments))
    assert not np.allclose(together["a"][0], together["a"][1])


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: optax.chain(optax.clip_by_global_norm(1e6), make(0.1, L1)),
        slow(lambda make: optax.inject_hyperparams(make)(0.1, L1)),
        slow(lambda make: optax.apply_if_finite(make(0.1, L1), 3)),
        lambda make: make(optax.constant_schedule(0.1), L1),
    ],
    ids=["chain", "inject_hyperparams", "apply_if_finite", "schedule"],
)
@pytest.mark.usefixtures("quick_compilation")
def test_neutral_wrappers_and_unknown_arguments_change_nothing(make, wrap):
    assert_close(run(wrap(make), tree(), unknown=3), unwrapped(make))


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.usefixtures("quick_compilation")
def test_multi_steps(make):
    targets = np.linspace(-0.2, 0.3, STEPS, dtype=np.float32)
    accumulated = run(optax.MultiSteps(make(0.1, L1), 2), tree(), np.repeat(targets, 2))
    assert_close(accumulated, unwrapped(make))


@pytest.mark.usefixtures("quick_compilation")
def test_masked_and_partition(make):
    alone = {"a": run(make(0.1, L1), tree()["a"]), "b": tree()["b"]}
    frozen = optax.masked(optax.set_to_zero(), {"a": False, "b": True})
    assert_close(
        run(optax.chain(frozen, optax.masked(make(0.1, L1), {"a": True, "b": False})), tree()), alone
    )
    parts = optax.partition({"on": make(0.1, L1), "off": optax.set_to_zero()}, {"a": "on", "b": "off"})
    assert_close(run(parts, tree()), alone)


@pytest.mark.usefixtures("quick_compilation")
def test_tree_map_params_finds_every_copy_of_the_parameters(make):
    params = {"a": jnp.ones(7), "b": jnp.ones(7)}
    optimizer = make(0.1, jp.prox.L1({"a": 0.1, "b": 0.2}))
    mapped = optax.tree_map_params(optimizer, lambda leaf: leaf[:2], optimizer.init(params))
    # Multipliers belong to a term's 13 residuals, and are no copy of the parameters.
    assert {leaf.shape for leaf in jax.tree.leaves(mapped)} <= {(), (2,), (13,)}


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "float64"])
@pytest.mark.parametrize(
    "rate", [0.1, slow(np.float32(0.1)), np.float64(0.1)], ids=["python", "float32", "float64"]
)
def test_dtypes_and_weak_types_are_stable(make, dtype, rate, x64):
    optimizer, params = make(rate, jp.prox.L1(np.float64(0.3))), tree(dtype)

    def types(t):
        return [(leaf.dtype, leaf.weak_type, leaf.shape) for leaf in jax.tree.leaves(t)]

    state = jax.eval_shape(optimizer.init, params)
    updates, after = jax.eval_shape(lambda p, s: one_step(optimizer, p, s, 0.5), params, state)
    assert types(updates) == types(params)
    assert types(after) == types(state)
    assert types(jax.eval_shape(jp.eval_params, after, params)) == types(params)


@pytest.mark.parametrize("name", sorted(set(METHODS) - CLOSURES))
@pytest.mark.usefixtures("quick_compilation")
def test_new_hyperparameters_do_not_retrace(name):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def step(optimizer, params, state):
        return one_step(optimizer, params, state, 0.5)[1]

    state = METHODS[name](0.1, L1).init(tree())
    for rate in (0.1, 0.2, 0.3):
        state = step(METHODS[name](rate, jp.prox.L1(rate)), tree(), state)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["bfloat16", slow("float16"), slow("float32")])
def test_an_entry_within_its_bounds_stays_there(make, dtype):
    lower, upper = jnp.asarray(1e-3, dtype), jnp.asarray(0.3, dtype)
    params = jnp.asarray(np.random.default_rng(0).uniform(2e-3, 0.29, 4000), dtype)
    optimizer = make(1.0, jp.prox.Box(1e-3, 0.3))
    # prox_rr strays as far as the target. Beyond 32, bfloat16 has no update that ends in so narrow a box.
    for target in (-5.0, 5.0):
        point = jax.jit(run)(optimizer, params, jnp.full(STEPS, target))
        assert bool(jnp.all((lower <= point) & (point <= upper)))


@pytest.mark.usefixtures("quick_compilation")
def test_bad_arguments_name_themselves(make):
    optimizer = make(0.1, L1)
    with pytest.raises(ValueError, match=r"needs `params`.*update\(grads, state, params\)"):
        optimizer.update(tree(), optimizer.init(tree()))
    with pytest.raises(TypeError, match=r"`params\['w'\]` has dtype int32.*astype"):
        optimizer.init({"w": jnp.arange(3)})
    with pytest.raises(TypeError, match=r"must be a `jaxprox\.prox\.Regularizer`"):
        make(0.1, 0.3)
