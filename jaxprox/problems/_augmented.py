"""The augmented Lagrangian of a problem whose regulariser is split into a base and further terms."""

from collections.abc import Sequence

import jax

from jaxprox._numerics import total
from jaxprox._pytree import PyTree, replace
from jaxprox.problems._kinked import KinkedLoss
from jaxprox.problems._problem import Problem
from jaxprox.prox import Regularizer, Separable, Zero
from jaxprox.prox._sums._term import Term, envelope, shift


class _Augmented(KinkedLoss):
    """The full loss of `problem` plus each term's envelope. `multipliers` and `smoothing` are lists."""

    problem: Problem
    terms: Sequence[Term]

    def residuals(self, params: PyTree, batch: None) -> list[PyTree]:
        return [term.residuals(params) for term in self.terms]

    def outer(self, batch: None) -> Regularizer:
        return Separable([term.outer for term in self.terms])

    def __call__(self, params: PyTree, batch: None) -> jax.Array:
        parts = zip(self.terms, self.residuals(params, batch), self.smoothing, self.multipliers, strict=True)
        values = [envelope(term.outer, shift(c, mu, u), mu) for term, c, mu, u in parts]
        return total([self.problem._full_loss(params), *values], params)


def augmented(
    problem: Problem, base: Regularizer, terms: Sequence[Term], multipliers: Sequence, smoothing: Sequence
) -> Problem:
    """`problem` with `base` as its regulariser, and the terms' envelopes in its loss."""
    loss = _Augmented(
        replace(problem, regularizer=Zero()), terms, multipliers=list(multipliers), smoothing=list(smoothing)
    )
    return Problem(loss, None, base, smooth=problem.smooth and problem.prox_loss is None)
