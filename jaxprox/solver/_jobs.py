"""Putting a job together."""

import jax
import numpy as np

from jaxprox._engines._base import Engine
from jaxprox._pytree import Scalar, replace
from jaxprox.methods._base import Method
from jaxprox.problems._problem import Problem
from jaxprox.solver._arguments import Metrics
from jaxprox.solver._links import Links
from jaxprox.solver._loop import Job
from jaxprox.solver._monitor import monitor_for


def make_job(
    problem: Problem,
    engine: Engine,
    methods: list[Method],
    metrics: Metrics | None,
    tol: Scalar | None,
    links: Links | None = None,
) -> Job:
    job = Job(problem, engine, replace(monitor_for(problem, engine, methods, metrics, tol), links=links))
    leaves, structure = jax.tree.flatten(job)
    if not any(isinstance(leaf, np.generic) for leaf in leaves):
        return job
    # NumPy's scalars become Python's, so that both kinds share a compilation.
    return structure.unflatten([leaf.item() if isinstance(leaf, np.generic) else leaf for leaf in leaves])
