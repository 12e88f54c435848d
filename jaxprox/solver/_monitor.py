"""What is measured after each epoch: the history's row, and the residual that `tol` tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._pytree import Node, PyTree, Scalar
from jaxprox.measures import _prox_residual
from jaxprox.problems._problem import Problem
from jaxprox.solver._engine import Engine


class Reading(NamedTuple):
    row: dict[str, Any]
    converged: jax.Array
    finite: jax.Array


class Monitor(Node):
    """`prox_length` is the step of the method's own prox, if there is a method."""

    metrics: dict[str, Callable[[PyTree], Any]] | None
    tol: Scalar | None
    prox_length: Scalar = 1.0

    def read(self, problem: Problem, engine: Engine, params: PyTree, state: Any) -> Reading:
        row = {
            name: jax.tree.map(jnp.asarray, metric(params)) for name, metric in (self.metrics or {}).items()
        }
        if self.metrics is not None and self.tol is None:
            return Reading(row, jnp.array(False), jnp.array(True))
        loss, grads = engine.loss_and_gradient(problem, params, state)
        residual = _prox_residual(problem.regularizer, params, grads, self._step(problem))
        if self.metrics is None:
            row = {
                "objective": loss + problem.regularizer.value(params).astype(loss.dtype),
                "residual": residual,
            }
        converged = (
            jnp.array(False) if self.tol is None else residual <= jnp.asarray(self.tol).astype(residual.dtype)
        )
        return Reading(row, converged, jnp.isfinite(loss) & jnp.isfinite(residual))

    def _step(self, problem: Problem) -> Scalar:
        """1, unless the regulariser is so nonconvex that a prox of that length moves stationary points."""
        rho = problem.regularizer.weak_convexity
        if isinstance(rho, float) and rho == 0:
            return 1.0
        rho, length = jax.lax.stop_gradient((jnp.asarray(rho, float), jnp.asarray(self.prox_length, float)))
        return jnp.minimum(1.0, jnp.where(jnp.isinf(rho), jnp.where(length > 0, length, 1.0), 0.5 / rho))
