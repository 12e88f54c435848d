"""What is measured after each epoch: the history's row, and the residual that `tol` tests."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._checks import is_traced
from jaxprox._engines._base import Engine
from jaxprox._numerics import as_real
from jaxprox._pytree import Node, PyTree, Scalar
from jaxprox.data._arrays import map_examples
from jaxprox.measures._moreau import is_known_convex, moreau_bound
from jaxprox.measures._smooth import prox_residual
from jaxprox.methods._base import Method
from jaxprox.problems._problem import Problem

# Full subgradients for the Moreau measure in each epoch, and more while it is open whether `tol` is met.
_ITERATIONS = 16
_EXTRA_ITERATIONS = 184
# Taken for the weak convexity of a loss that states none. It leads to a step of 1, as for a convex loss.
_ASSUMED_MODULUS = 0.5


class Reading(NamedTuple):
    row: dict[str, Any]
    converged: jax.Array
    finite: jax.Array


def short_step(rho: Scalar, prox_length: Scalar) -> Scalar:
    """1, unless a prox of that length would move the stationary points of a `rho`-weakly convex function."""
    if isinstance(rho, float) and rho == 0:
        return 1.0
    rho, length = jax.lax.stop_gradient((jnp.asarray(rho, float), jnp.asarray(prox_length, float)))
    return jnp.minimum(1.0, jnp.where(jnp.isinf(rho), jnp.where(length > 0, length, 1.0), 0.5 / rho))


class Moreau(Node):
    """The residual of a nonsmooth loss. It is an upper bound if `modulus` is known, and else an estimate.

    Attributes:
        modulus: The weak convexity of the loss, or `None`.
        prox_step: The step of the envelope, or `None` to choose one.
        prox_length: The step of the method's own prox.
    """

    modulus: Scalar | None
    prox_step: Scalar | None = None
    prox_length: Scalar = 1.0

    def __call__(self, problem: Problem, params: PyTree, tol: Scalar | None = None) -> jax.Array:
        modulus = as_real(_guess_modulus(problem) if self.modulus is None else self.modulus, params)
        own = as_real(problem.regularizer.weak_convexity, params)
        both = modulus + jnp.where(jnp.isinf(own), 0, own)
        step = jnp.minimum(*(as_real(short_step(rho, self.prox_length), params) for rho in (own, both)))
        if self.prox_step is not None:
            step = jnp.where(own == 0, as_real(self.prox_step, params), step)
        extra = 0 if tol is None else _EXTRA_ITERATIONS
        return moreau_bound(problem, params, step, modulus, _ITERATIONS, tol, extra)


def _guess_modulus(problem: Problem) -> Scalar:
    """The assumed modulus of `loss`, plus the mean of those that the terms of `prox_loss` state."""
    if problem.prox_loss is None:
        return _ASSUMED_MODULUS

    def modulus(example: PyTree) -> jax.Array:
        return jnp.asarray(problem._example_regularizer(example).weak_convexity, float)

    moduli = map_examples(modulus, problem._sampled().data)
    return _ASSUMED_MODULUS + jnp.mean(jnp.where(jnp.isinf(moduli), 0, moduli))


class Monitor(Node):
    """`prox_length` is the step of the method's own prox, if there is a method."""

    metrics: dict[str, Callable[[PyTree], Any]] | None
    tol: Scalar | None
    prox_length: Scalar = 1.0
    moreau: Moreau | None = None

    def read(self, problem: Problem, engine: Engine, params: PyTree, state: Any) -> Reading:
        row = {
            name: jax.tree.map(jnp.asarray, metric(params)) for name, metric in (self.metrics or {}).items()
        }
        if self.metrics is not None and self.tol is None:
            return Reading(row, jnp.array(False), jnp.array(True))
        length = engine.prox_length(state)
        if self.moreau is None:
            loss, grads = engine.loss_and_gradient(problem, params, state)
            step = short_step(
                problem.regularizer.weak_convexity, self.prox_length if length is None else length
            )
            residual = prox_residual(problem.regularizer, params, grads, step)
            finite = jnp.isfinite(loss) & jnp.isfinite(residual)
        else:
            # An infinite bound only says that nothing is known, so it is no sign of divergence.
            loss, residual = problem._full_loss(params), self.moreau(problem, params, self.tol)
            finite = jnp.isfinite(loss)
        if self.metrics is None:
            row = {
                "objective": loss + problem.regularizer.value(params).astype(loss.dtype),
                "residual": residual,
            }
        converged = (
            jnp.array(False) if self.tol is None else residual <= jnp.asarray(self.tol).astype(residual.dtype)
        )
        if length is not None:
            # A prox that jumps, as that of L0, leaves 0 only on a long enough step. Let the engine try one.
            converged &= jnp.isfinite(length) | jnp.isfinite(problem.regularizer.weak_convexity)
        return Reading(row, converged, finite)


def monitor_for(
    problem: Problem,
    methods: Sequence[Method],
    metrics: Mapping[str, Callable[[PyTree], Any]] | None,
    tol: Scalar | None,
) -> Monitor:
    """The monitor for these methods on this problem. It refuses a `tol` that it could not certify."""
    metrics = None if metrics is None else dict(metrics)
    # Evaluating a schedule costs a dispatch, and only a regulariser with no modulus needs the answer.
    convex = isinstance(rho := problem.regularizer.weak_convexity, float) and rho == 0
    length = methods[0].prox_length() if methods and not convex else 1.0
    if problem.smooth and problem.prox_loss is None and not any(m.for_nonsmooth_loss for m in methods):
        return Monitor(metrics, tol, length)

    stated = methods[0].loss_modulus() if len(methods) == 1 else None
    modulus = 0.0 if is_known_convex(problem) else stated
    if tol is not None and (modulus is None or (not is_traced(rho) and rho == float("inf"))):
        unknown = "the loss's is unknown" if modulus is None else "the regulariser has none"
        raise ValueError(
            "`tol` cannot be certified here. A nonsmooth loss has no gradient that vanishes at a solution, "
            f"and the Moreau measure that replaces it needs a weak convexity, but {unknown}. Leave `tol` out "
            "and set `epochs`; `jaxprox.measures.moreau_residual` can check the result."
        )
    moreau = Moreau(modulus, None if stated is None else methods[0].prox_length(), length)
    if tol is not None and is_traced(rho):
        # A traced modulus cannot be refused. If it turns out infinite, no residual may pass.
        tol = jnp.where(jnp.isinf(rho), -1, tol)
    return Monitor(metrics, tol, length, moreau)
