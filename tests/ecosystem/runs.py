"""A short run of every method. As a program, it restores them from checkpoints and goes on.

`python -m tests.ecosystem.runs OUT SAVED...` resumes each checkpoint SAVED, and writes them all to OUT.
`python -m tests.ecosystem.runs OUT` writes a new fixture. Never replace an old one: users have such files.
`save_half(OUT, names)` writes one for some new methods alone.
"""

import functools
import pathlib
import sys

import jax
import numpy as np
import optax
import pytest

import jaxprox as jp

# Fixtures depend on all of this, so it draws no random numbers and uses no other test's helpers.
X = np.sin(np.arange(18, dtype=np.float32) ** 2).reshape(6, 3)
Y = X @ np.array([1, 0, -2], np.float32) + np.cos(np.arange(6, dtype=np.float32)) / 10
START, L1, BOX = np.full(3, 0.5, np.float32), jp.prox.L1(0.1), jp.prox.Box(-1.5, 1.5)
LASSO = jp.problems.linear_model(X, Y, "squared", L1)
ABSOLUTE = jp.Problem(lambda x, _: x @ x / 10, (X, Y), BOX, prox_loss=lambda row: jp.prox.AbsResidual(*row))
HALF = 13  # steps of a user's own loop, so that it stops within an epoch and within an outer iteration


def rate(count):
    return 0.2 / (1 + count.astype(np.float32) / 10)


OPTIMIZERS = {
    "default": None,
    "fista": jp.fista(0.2, L1),
    "incremental_prox": jp.incremental_prox(rate, BOX, 6, momentum=0.2),
    "multipliers": optax.chain(jp.multipliers(jp.prox.Composed(L1, X[:2]), rate), jp.prox_sgd(rate, L1)),
    "norm_prr": jp.norm_prr(rate, L1, 3),
    "norm_sgd": jp.norm_sgd(rate, L1),
    "normal_map": optax.chain(optax.clip(1.0), jp.normal_map(optax.adam(rate), L1)),
    "parameter_free_pgsg": jp.parameter_free_pgsg(L1),
    "pgsg": jp.pgsg(0.5, 0.1, 4, L1, output="random"),
    "prox_rr": jp.prox_rr(rate, L1, 3),
    "prox_sgd": jp.prox_sgd(rate, L1),
    "prox_svrg": jp.prox_svrg(rate, L1, 3),
    "proximal_gradient": jp.proximal_gradient(L1),
    "prune": jp.networks.prune(optax.adam(rate), jp.schedules.cubic_ramp(1 / 3, 10), mask=True),
    "quantize": jp.networks.quantize(optax.adam(rate), 4, mask=True),
    "rda": jp.rda(rate, L1),
}


def solve(name, epochs, resume=None):
    problem, size = (ABSOLUTE, 1) if name == "incremental_prox" else (LASSO, 2)
    problem = (
        jp.problems.linear_model(X, Y, "squared") if name in ("multipliers", "prune", "quantize") else problem
    )
    size = None if name in ("default", "fista", "proximal_gradient") else size
    # Some runs have trials or a history. All would take longer to compile.
    trials, metrics = 2 if name == "norm_sgd" else None, None if name in ("default", "norm_sgd") else {}
    options = {"batch_size": size, "trials": trials, "metrics": metrics, "resume": resume}
    return jp.solve(problem, START, OPTIMIZERS[name], key=jax.random.key(1), epochs=epochs, **options)


@functools.partial(jax.jit, static_argnums=0)
def step(name, index, params, state):
    loss = functools.partial(LASSO.loss, batch=jax.tree.map(lambda a: a[index[None] % 6], LASSO.data))
    value, grads = jax.value_and_grad(loss)(params)
    extra = {"value": value, "value_fn": loss, "full_value_fn": lambda x: LASSO.loss(x, LASSO.data)}
    extra |= {"key": jax.random.key(index), "prox_loss": L1}
    updates, state = OPTIMIZERS[name].update(grads, state, params, **extra)
    return optax.apply_updates(params, updates), state


def loop(name, steps, carry=None):
    """A user's own loop over some step numbers, from the start or from its parameters and state."""
    carry = carry or (START, OPTIMIZERS[name].init(START))
    for index in steps:
        carry = step(name, index, *carry)
    return carry


def run(halves, names=OPTIMIZERS):
    """Every `Result` and every loop, after one half of the run or both without a stop."""
    return {
        "results": {name: solve(name, halves) for name in names},
        "loops": {name: loop(name, range(halves * HALF)) for name in names if name != "default"},
    }


def open_checkpointer():
    return pytest.importorskip("orbax.checkpoint").StandardCheckpointer()


def save(path, tree):
    with open_checkpointer() as checkpointer:
        checkpointer.save(pathlib.Path(path).absolute(), tree)


def save_fixture(path, tree):
    """NumPy arrays name no device, so any machine can restore them without a target."""
    save(path, jax.device_get(tree))
    for note in pathlib.Path(path).glob("commit_success.txt"):  # Orbax writes the absolute path there.
        note.write_text("Checkpoint commit was successful\n")


def restore(path, target=None):
    with open_checkpointer() as checkpointer:
        return checkpointer.restore(pathlib.Path(path).absolute(), target)


def resume(path):
    """The second half. The results are restored with no target, and the loops into fresh states."""
    path = pathlib.Path(path)
    results = restore(path / "results")
    loops = restore(path / "loops", {name: loop(name, ()) for name in results if name != "default"})
    return {
        "results": {name: solve(name, 1, stored) for name, stored in results.items()},
        "loops": {name: loop(name, range(HALF, 2 * HALF), carry) for name, carry in loops.items()},
    }


def save_half(path, names=OPTIMIZERS):
    for name, tree in run(1, names).items():
        save_fixture(pathlib.Path(path) / name, tree)


if __name__ == "__main__":
    out, *saved = sys.argv[1:]
    save(out, [resume(path) for path in saved]) if saved else save_half(out)
