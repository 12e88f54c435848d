"""Checks for test_meshes.py. A process cannot change its devices, so these run as a script.

The arguments name the checks to run. With `--all`, each case meets every setting, which takes minutes.
"""

import contextlib
import functools
import gc
import itertools
import re
import sys
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

jax.config.update("jax_num_cpu_devices", 2)
sys.modules["cvxpy"] = None  # The table would import it, and no reference is evaluated here.

import jaxprox as jp  # noqa: E402
from jaxprox import prox as p  # noqa: E402
from tests.compilation import quickly  # noqa: E402
from tests.methods.test_contract import METHODS  # noqa: E402
from tests.prox.table import TABLE, S  # noqa: E402
from tests.support import set_mesh  # noqa: E402

EXPLICIT, AUTO = (jax.make_mesh((2,), ("d",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto))
EVERYTHING = "--all" in sys.argv


class Setting(NamedTuple):
    """`axis` picks among the even axes of each array. With `skips`, every other leaf stays on one device."""

    mesh: jax.sharding.Mesh
    is_set: bool
    is_eager: bool
    axis: int
    skips: bool

    def spread(self, tree):
        def place(number, leaf):
            even = [axis for axis, size in enumerate(np.shape(leaf)) if size % 2 == 0]
            if not (even and np.size(leaf)) or (self.skips and number % 2):
                return leaf
            return jax.device_put(
                leaf, NamedSharding(self.mesh, PartitionSpec(*[None] * even[self.axis], "d"))
            )

        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, itertools.starmap(place, enumerate(leaves, 1 - len(leaves) % 2)))

    def context(self):
        return set_mesh(self.mesh) if self.is_set else contextlib.nullcontext()


COMPILED = [
    Setting(EXPLICIT, False, False, -1, False),
    Setting(AUTO, True, False, 0, True),
    Setting(EXPLICIT, True, False, 0, True),
    Setting(AUTO, False, False, -1, False),
]
EAGER = [setting._replace(is_eager=True, skips=not setting.skips) for setting in COMPILED]


def in_turn(settings, number, count=1):
    """The settings for the case with this number. Neighbours share a template, and get different ones."""
    return settings if EVERYTHING else [settings[(number + i) % len(settings)] for i in range(count)]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def check(name, function, phi, x, settings, *, gathers=True, tolerance=2e-5):
    """Compares `function(phi, x)` with one device. It returns a list of trees like `x`, and anything else."""
    expected = jax.jit(function)(phi, x)
    for setting in settings:
        arguments = setting.spread(phi), setting.spread(x)
        try:
            with setting.context():
                run = function if setting.is_eager else jax.jit(function).lower(*arguments).compile()
                found = run(*arguments)
            if not (gathers or setting.is_eager):
                assert not re.findall("all-gather|all-to-all|collective-permute", run.as_text())
            chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
            chex.assert_trees_all_close(found, expected, rtol=tolerance, atol=tolerance)
            for tree in found[0]:
                for new, old in zip(*map(jax.tree.leaves, (tree, arguments[1])), strict=True):
                    if isinstance(old, jax.Array):
                        assert new.sharding.is_equivalent_to(old.sharding, old.ndim), (
                            new.sharding,
                            old.sharding,
                        )
        except Exception as error:
            error.add_note(f"in {name}, with {setting}")
            raise


def members(phi, x):
    return [phi.prox(x, 0.5), phi.subgradient(x)], phi.value(x)


def squares(tree):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree))


def gradient(phi, x):
    """Not `jax.grad`, which outside `jit` and `set_mesh` takes no explicit axis, whatever the function."""
    results, pull = jax.vjp(lambda x: (point := phi.prox(x, 0.5), phi.value(point)), x)
    return list(pull(results)), results


def row(name):
    case = TABLE[name]
    return case.make(np.float32(S)), case.tree(normal(case.size))


def operators():
    for number, (name, case) in enumerate(TABLE.items()):
        phi, x = row(name)
        options = {"gathers": not phi._traits.is_elementwise, "tolerance": 2e-5 if case.exact else 2e-4}
        check(name, members, phi, x, in_turn(COMPILED, number), **options)
        # Only explicit axes can be refused, and that shows without compiling.
        for setting in in_turn(COMPILED[::2], number // 2):
            with setting.context():
                jax.eval_shape(
                    lambda *both: (members(*both), gradient(*both)), *map(setting.spread, (phi, x))
                )


def eagerly_and_derivatives():
    sample = [
        "L1-tree",
        "Simplex",
        "Nuclear",
        "Rotated",
        "AlongAxis",
        "Shifted-set",
        "TotalVariation1D",
        "Box",
    ]
    for number, name in enumerate(TABLE if EVERYTHING else sample):
        check(name, members, *row(name), in_turn(EAGER, number), tolerance=2e-4)
        check(name, gradient, *row(name), in_turn(COMPILED + EAGER, 3 * number), tolerance=2e-4)
    # These make arrays of their own, or save some for a derivative, where no context names the devices.
    for name in "Sum", "Conjugate", "NuclearBall":
        check(name, gradient, *row(name), [EAGER[0]._replace(skips=False)], tolerance=2e-4)


def long_arrays():
    """The routines that take over from some size."""
    cases = [
        (p.TotalVariation1D(1.0), normal(256)),
        (p.AlongAxis(p.TotalVariation1D(1.0)), normal(4, 64)),
        (p.Nuclear(50.0), normal(2600, 8)),
        (p.L1Ball(9.0), normal(2**17)),
    ]
    if EVERYTHING:
        cases += [(p.KSparse(99), normal(2**17)), (p.Hyperplane(1.0, 0.0), normal(2**17))]
        cases += [(p.TotalVariation(0.1), normal(64, 64)), (p.Nuclear(70.0), normal(2048, 256))]
    for number, (phi, x) in enumerate(cases):
        check(
            repr(phi), lambda phi, x: ([phi.prox(x, 1.0)],), phi, x, in_turn(COMPILED, number), tolerance=2e-4
        )


def fields():
    """A number for each entry, sharded as the point is, in another way, or while the point is not."""
    x, bound = normal(4, 6), 0.5 + np.abs(normal(4, 6, seed=1))
    phi = p.Shifted(p.L1(bound), bound / 2) + p.Box(-bound, bound)
    check("fields", members, phi, x, COMPILED + EAGER[:1], gathers=False)

    def by_strength(phi, x):
        return jax.tree.leaves(jax.vjp(lambda phi: phi.prox(x, 0.5), phi)[1](x)), None

    check("strengths", by_strength, p.L1(bound), x, COMPILED[::2], gathers=False)
    phi = p.PlusLinear(phi, bound[0])
    expected = jax.jit(members)(phi, x)
    for mesh, spec in itertools.product((EXPLICIT, AUTO), (PartitionSpec("d"), PartitionSpec())):
        point = jax.device_put(x, NamedSharding(mesh, spec))
        found = jax.jit(members)(Setting(mesh, False, False, -1, False).spread(phi), point)
        chex.assert_trees_all_close(found, expected, rtol=1e-6)
        assert mesh is AUTO or found[0][0].sharding.is_equivalent_to(point.sharding, 2)


def slices():
    """Groups and rows that lie within a device stay there, also under a user's own `vmap`."""
    for phi in p.GroupL2(1.0, axis=1), p.AlongAxis(p.L2Ball(1.0)), p.L2(1.0):
        check(repr(phi), members, phi, normal(4, 6), [COMPILED[0]._replace(axis=0)], gathers=False)

    def mapped(phi, x):
        return [jax.vmap(phi.prox, (0, None))(x, 0.5)], None

    check("vmap", mapped, p.Simplex(), normal(4, 6), COMPILED[::2])


def own_functions():
    """Functions that only an explicit axis suits."""
    sharding = NamedSharding(EXPLICIT, PartitionSpec("d"))
    x, weights = normal(6), 1 + np.abs(normal(6, seed=1))

    def kinds(weights, zeros):
        return [
            p.Custom(lambda x: jnp.sum(weights * x**2) / 2, lambda x, step: x / (1 + step * weights)),
            p.Custom(jnp.sum, lambda x, step: x + zeros() - step),
            p.Composed(p.L2(1.0), lambda x: weights * x),
        ]

    spread = kinds(jax.device_put(weights, sharding), lambda: jnp.zeros(6, out_sharding=sharding))
    for plain, phi in zip(kinds(weights, lambda: jnp.zeros(6)), spread, strict=True):
        expected = jax.jit(members)(plain, x)
        for setting in in_turn(COMPILED[::2] + EAGER[::2], 1, 2):
            with setting.context():
                found = (members if setting.is_eager else jax.jit(members))(phi, jax.device_put(x, sharding))
            chex.assert_trees_all_close(found, expected, rtol=1e-7, atol=2e-5)
            assert found[0][0].sharding.is_equivalent_to(sharding, 1)


def refusals():
    """Bad arguments raise what they raise on one device."""
    x = COMPILED[0].spread(normal(4, 6))
    for phi, step, message in (
        (p.AlongAxis(p.L2(1.0)), -1.0, "`step` must be"),
        (p.SortedL1([1.0]), 1.0, "24 entries"),
    ):
        try:
            phi.prox(x, step)
        except ValueError as error:
            assert message in str(error)
        else:
            raise AssertionError(phi)


def steps(make, phi, x):
    """The first state, three steps, and the point to report."""
    optimizer = make(0.1, phi)
    first = optimizer.init(x)

    def step(params, state):
        extra = {"value_fn": squares, "full_value_fn": squares, "key": jax.random.key(0)}
        updates, state = optimizer.update(optax.tree.scale(2, params), state, params, **extra)
        return optax.apply_updates(params, updates), state

    if isinstance(jax.tree.leaves(x)[0], jax.core.Tracer):
        params, state = jax.lax.fori_loop(0, 3, lambda _, carry: step(*carry), (x, first))
    else:
        params, state = step(*step(*step(x, first)))

    def is_copy(node):
        return isinstance(node, dict)

    copies = filter(is_copy, jax.tree.leaves((first, state), is_leaf=is_copy))
    return [params, jp.eval_params(state, params), *copies], jax.tree.leaves(state)


def methods():
    x, bound = (
        {"a": normal(4, 6), "b": normal(2, seed=1)},
        {"a": 0.5 + np.abs(normal(4, 6, seed=2)), "b": 1.0},
    )
    box, ball = p.Box(jax.tree.map(np.negative, bound), bound), p.L1Ball(3.0)
    makers = METHODS | {
        "schedule-free": lambda rate, phi: jp.normal_map(optax.contrib.schedule_free_sgd(rate), phi),
        "entrywise link": lambda rate, phi: optax.chain(jp.multipliers(phi, rate), optax.sgd(rate)),
    }
    with jax.numpy_dtype_promotion("standard"):  # for optax's optimisers
        for number, (name, make) in enumerate(makers.items()):
            # A traced regulariser cannot be kept in a schedule-free state.
            function = (
                (lambda _, x, make=make: steps(make, p.L1(0.1), x))
                if "free" in name.split("-")
                else functools.partial(steps, make)
            )
            linked = name in ("multipliers", "entrywise link")  # Its state is one vector for the whole tree.
            check(name, function, box, x, in_turn(COMPILED, number, 2), gathers=linked)
            if EVERYTHING or name in ("normal_map", "multipliers", "prox_svrg"):
                check(name, function, ball, x, in_turn(EAGER, 0))
        link = functools.partial(steps, makers["entrywise link"])
        check("link", link, p.L1(0.1), normal(6), COMPILED[::3], gathers=False)
        term = functools.partial(steps, lambda rate, phi: incremental_with(rate, phi))
        check("prox_loss", term, p.Hinge(x, 1.0), x, in_turn(COMPILED, 0))


def incremental_with(rate, term):
    init, update = jp.incremental_prox(rate, p.Box(-1.0, 1.0), 2, variant="conditional")
    return optax.GradientTransformationExtraArgs(init, functools.partial(update, prox_loss=term))


def measures():
    def structure(_, x):
        return [], jp.measures.sparsity(x), jp.measures.rank(x), jp.measures.identification_epoch(x)

    x = np.float32(np.outer([0, 1, 2, 3], [1, 0, 2, 0, 3, 1]))
    check("measures", structure, None, x, COMPILED + in_turn(EAGER, 0))


CHECKS = [
    operators,
    eagerly_and_derivatives,
    long_arrays,
    fields,
    slices,
    own_functions,
    refusals,
    methods,
    measures,
]

if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 50, 100)  # as in conftest.py
    named = [one for one in CHECKS if one.__name__ in sys.argv]
    with quickly(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for one in named or CHECKS:
            one()
    print("all checks passed")
