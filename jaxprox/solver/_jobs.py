"""Putting a job together."""

import jax
import numpy as np
import optax

from jaxprox._pytree import PyTree, Scalar
from jaxprox.methods._base import Method
from jaxprox.problems._problem import Problem
from jaxprox.solver._arguments import Metrics
from jaxprox.solver._devices import Devices
from jaxprox.solver._engine import Engine
from jaxprox.solver._lazy import LazySteps, can_be_lazy, lazy_is_faster
from jaxprox.solver._linear_svrg import LinearSVRG, is_linear_svrg
from jaxprox.solver._loop import Job
from jaxprox.solver._monitor import monitor_for
from jaxprox.solver._steps import Steps


def stepping_engine(
    problem: Problem,
    params: PyTree,
    optimizer: optax.GradientTransformationExtraArgs,
    batch_size: int,
    sampling: str,
    devices: Devices | None = None,
    partial: bool = False,
) -> Steps:
    """The fastest engine for an optimiser. `partial` says that the problem holds only a part of the data."""
    if problem.prox_loss is not None and batch_size != 1:
        raise ValueError(
            "`batch_size` must be 1 for a problem with a `prox_loss`, which is the prox of one example; got "
            f"{batch_size}."
        )
    if is_linear_svrg(problem, optimizer) and not partial:
        return LinearSVRG(optimizer, batch_size, sampling, devices)
    lazy = can_be_lazy(problem, params, optimizer, partial) and lazy_is_faster(problem, optimizer, batch_size)
    return (LazySteps if lazy else Steps)(optimizer, batch_size, sampling, devices, partial)


def make_job(
    problem: Problem, engine: Engine, methods: list[Method], metrics: Metrics | None, tol: Scalar | None
) -> Job:
    job = Job(problem, engine, monitor_for(problem, methods, metrics, tol))
    # NumPy's scalars become Python's, so that both kinds share a compilation.
    return jax.tree.map(lambda leaf: leaf.item() if isinstance(leaf, np.generic) else leaf, job)
