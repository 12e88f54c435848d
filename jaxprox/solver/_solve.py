"""`solve`: checks its arguments, picks an engine and runs it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxprox._checks import (
    check_choice,
    check_count,
    check_finite,
    check_inexact,
    check_nonnegative,
    check_scalar,
    dtype_of,
)
from jaxprox._pytree import PyTree, Scalar, same_structure
from jaxprox.data._sampling import SAMPLINGS
from jaxprox.data._stream import Stream
from jaxprox.methods._base import as_transformation
from jaxprox.problems._problem import Problem, check_problem
from jaxprox.solver._compatibility import reconcile
from jaxprox.solver._drive import drive
from jaxprox.solver._loop import Job
from jaxprox.solver._monitor import monitor_for
from jaxprox.solver._result import Result
from jaxprox.solver._steps import Steps
from jaxprox.solver._trials import Trials

Metrics = Mapping[str, Callable[[PyTree], Any]]


def solve(
    problem: Problem,
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    key: jax.Array | None = None,
    epochs: int = 100,
    batch_size: int | None = None,
    sampling: str = "reshuffle",
    tol: Scalar | None = None,
    trials: int | None = None,
    metrics: Metrics | None = None,
    progress: bool = False,
    resume: Result | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Result:
    """Minimises a problem in compiled epochs. It is a pure function, and runs under `jit`, `vmap` and `grad`.

    Args:
        problem: What to minimise. If it has no regulariser, it takes the optimiser's.
        params: The starting point, a pytree of floating-point arrays.
        optimizer: A jaxprox method, alone or within optax's wrappers. Its `update` also receives `value`,
            `grad` and `value_fn` for the batch, `full_value_fn`, a `key`, and any `prox_loss`. With `None`,
            `solve` picks a method and its steps for a smooth loss, and `Result.method` says which.
        key: The source of all randomness. `None` means `jax.random.key(0)`.
        epochs: The most epochs to run.
        batch_size: Examples per step. `None` means all of them, or 1 if the problem has a `prox_loss`.
        sampling: `"reshuffle"` (a new order in each epoch), `"shuffle_once"`, `"cyclic"`, `"iid"` (with
            replacement) or `"subsample"` (a fresh batch of distinct examples at each step). Under the first
            three a short last batch is weighted by its size, so that all examples count the same. A `Stream`
            always draws afresh.
        tol: Stop once the natural residual is at most this. It is tested at the start and after each epoch.
            For a nonsmooth loss the residual is `measures.moreau_residual`, and the loss's weak convexity
            must be known, from `linear_model` or from `pgsg`.
        trials: Runs that many independent trials, as `vmap` over `jax.random.split(key, trials)` would.
        metrics: Functions of the parameters to record in each epoch, by name. `None` records `"objective"`
            and `"residual"`, at the cost of a full gradient (up to 16 for a nonsmooth loss); `{}` costs
            nothing.
        progress: Shows one bar for all trials. Ctrl-C then stops the run at the end of an epoch, and the
            `KeyboardInterrupt` carries the finished epochs as its attribute `result`.
        resume: A result to continue for `epochs` more, as if it had never stopped. The point, the state, the
            key and the trials come from it; give the other arguments as before.
        mesh: Devices over which to spread the trials or, without `trials`, each batch.

    Returns:
        A `Result`.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> l1 = jp.prox.L1(0.5)
        >>> problem = jp.problems.linear_model(jnp.eye(2), jnp.array([3.0, 0.5]), "squared", l1)
        >>> result = jp.solve(problem, jnp.zeros(2), jp.norm_sgd(1.0, l1), tol=1e-6)
        >>> print(result.params.round(3), result.status == jp.Status.CONVERGED)
        [2. 0.] True
    """
    check_start(problem, params, epochs, metrics)
    check_choice("sampling", sampling, SAMPLINGS)
    _check_tol(problem, tol)
    if trials is not None:
        check_count("trials", trials)
    if optimizer is None:
        raise NotImplementedError
    else:
        size = problem._batch_size(batch_size)
        if problem.prox_loss is not None and size != 1:
            raise ValueError(
                "`batch_size` must be 1 for a problem with a `prox_loss`, which is the prox of one example; "
                f"got {size}."
            )
        optimizer = as_transformation("optimizer", optimizer)
        problem, methods = reconcile(problem, params, optimizer, problem.steps_per_epoch(size))
        engine = Steps(optimizer, size, sampling)
    job = Job(problem, engine, monitor_for(problem, methods, metrics, tol))
    if resume is not None:
        trials = check_resume(job, resume, trials)
    side_by_side = trials is not None and (
        jax.default_backend() != "cpu" or engine.prefers_vmap(problem, trials)
    )
    return drive(
        plain_numbers(job), params, as_key(key), resume, int(epochs), Trials(trials, side_by_side), progress
    )


def check_start(problem: Problem, params: PyTree, epochs: int, metrics: Metrics | None) -> None:
    check_problem(problem)
    if not jax.tree.leaves(params):
        raise ValueError(f"`params` must hold the starting point, such as `jnp.zeros(d)`; got {params!r}.")
    check_inexact("params", params)
    check_finite("params", params)
    check_count("epochs", epochs, minimum=0)
    if metrics is not None and not (isinstance(metrics, Mapping) and all(map(callable, metrics.values()))):
        raise TypeError(
            "`metrics` must map names to functions of the parameters, as in "
            f'{{"objective": problem.objective}}; got {metrics!r}.'
        )


def _check_tol(problem: Problem, tol: Scalar | None) -> None:
    if tol is None:
        return
    check_nonnegative("tol", tol)
    check_scalar("tol", tol)
    if isinstance(problem.data, Stream):
        raise ValueError(
            "`tol` cannot be tested on a `Stream`: the residual of a sample does not vanish at the solution. "
            "Leave it out and set `epochs`."
        )


def as_key(key: Any) -> Any:
    if key is None:
        return np.zeros(2, np.uint32)
    typed = jnp.issubdtype(dtype_of(key), jax.dtypes.prng_key)
    if np.ndim(key) != (0 if typed else 1) or not (typed or dtype_of(key) == np.uint32):
        raise TypeError(
            f"`key` must be one JAX key, such as `jax.random.key(0)`; got {key!r}. For several runs use "
            "`trials`."
        )
    return key


def plain_numbers(job: Job) -> Job:
    """Turns NumPy scalars into Python numbers, so that both kinds share a compilation."""
    return jax.tree.map(lambda leaf: leaf.item() if isinstance(leaf, np.generic) else leaf, job)


def check_resume(job: Job, resume: Result, trials: int | None) -> int | None:
    """Checks that `resume` came from a like call, and returns its number of trials."""
    if not isinstance(resume, Result):
        raise TypeError(f"`resume` must be the `Result` of an earlier `solve`, got {type(resume).__name__}.")
    shape = np.shape(resume.status)
    if len(shape) > 1 or (trials is not None and shape != (trials,)):
        raise ValueError(
            f"`trials` is {trials}, but `resume` holds trials of shape {shape}. Leave `trials` out."
        )
    names = {"objective", "residual"} if job.monitor.metrics is None else set(job.monitor.metrics)
    if names != set(resume.history):
        raise ValueError(
            f"`metrics` records {sorted(names)}, but `resume` has {sorted(resume.history)}. Pass the same "
            "`metrics` as before."
        )
    one = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[len(shape) :], leaf.dtype),
        (resume.iterate, resume.state),
    )
    fresh = jax.eval_shape(lambda point: job.engine.start(job.problem, point), one[0])
    if not same_structure(fresh, one) or jax.tree.leaves(jax.tree.map(np.shape, fresh)) != jax.tree.leaves(
        jax.tree.map(np.shape, one)
    ):
        raise ValueError(
            "`resume` holds the state of another optimiser. Pass the same kind of `optimizer` as before, or "
            "start afresh from `resume.params`."
        )
    return shape[0] if shape else None
