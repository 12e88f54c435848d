"""Picks the fastest way to run an optimiser's epochs."""

import optax
from jax.sharding import Mesh

from jaxprox._engines.stepping._lazy import LazySteps, can_be_lazy, lazy_is_faster
from jaxprox._engines.stepping._linear_svrg import LinearSVRG, is_linear_svrg
from jaxprox._engines.stepping._steps import Steps
from jaxprox._pytree import PyTree
from jaxprox.methods._base import trusting
from jaxprox.problems._problem import Problem


def stepping_engine(
    problem: Problem,
    params: PyTree,
    optimizer: optax.GradientTransformationExtraArgs,
    batch_size: int,
    sampling: str,
    mesh: Mesh | None = None,
    partial: bool = False,
) -> Steps:
    """The fastest engine for an optimiser. `partial` says that the problem holds only a part of the data."""
    if problem.prox_loss is not None and batch_size != 1:
        raise ValueError(
            "`batch_size` must be 1 for a problem with a `prox_loss`, which is the prox of one example; got "
            f"{batch_size}."
        )
    optimizer = trusting(optimizer)
    if is_linear_svrg(problem, optimizer) and not partial:
        return LinearSVRG(optimizer, batch_size, sampling, mesh)
    lazy = can_be_lazy(problem, params, optimizer, partial) and lazy_is_faster(problem, optimizer, batch_size)
    return (LazySteps if lazy else Steps)(optimizer, batch_size, sampling, mesh, partial)
