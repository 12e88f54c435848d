"""Several constraints at once, or a penalty with a constraint, by Dykstra's algorithm."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._checks import check_count, check_positive, check_scalar
from jaxprox._numerics import as_real, epsilon, length, ravel, total, widen
from jaxprox._pytree import PyTree, Scalar
from jaxprox._tracing import with_value
from jaxprox.prox._core._operator import Operator, value_near
from jaxprox.prox._core._regularizer import (
    Approximate,
    Regularizer,
    Traits,
    check_convex,
    check_regularizer,
    shared_traits,
    zeros_like,
)
from jaxprox.prox._elementwise import NonNegative
from jaxprox.prox._nonconvex import Even


def _check_constraint(name: str, region: Any) -> None:
    check_regularizer(name, region)
    check_convex(name, region)
    if region._traits.is_finite and not region._traits.is_set:
        raise TypeError(f"`{name}` must be a set, such as `Box(0.0, 1.0)`; got the penalty {region!r}.")


class _Dykstra(Operator, Approximate):
    """A sum of convex `_terms`, whose prox comes from theirs. The last one acts last."""

    tolerance: Scalar | None = dataclasses.field(default=None, kw_only=True)
    max_iterations: int = dataclasses.field(default=10_000, kw_only=True, metadata={"static": True})

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
            check_scalar("tolerance", self.tolerance)

    @property
    def _terms(self) -> Sequence[Regularizer]:
        raise NotImplementedError

    def _accuracy(self, x: PyTree) -> Scalar:
        return 8 * epsilon(x) ** 0.9 if self.tolerance is None else as_real(self.tolerance, x)

    def value(self, x: PyTree) -> jax.Array:
        self._check(x)
        slack = (4 * self._accuracy(widen(x)) + (2 * epsilon(x) + 32 * epsilon(widen(x)))) * length(x)
        return total([value_near(term, widen(x), slack) for term in self._terms], x)

    def _iterate(self, sweep: Callable[[Any], tuple[Any, jax.Array]], start: Any) -> Any:
        """Repeats `sweep`, which also says whether it is still moving. With NaN it never is."""
        return lax.while_loop(
            lambda state: state[1] & (state[2] < self.max_iterations),
            lambda state: (*sweep(state[0]), state[2] + 1),
            (start, jnp.bool_(True), 0),
        )[0]

    def _prox(self, tree: PyTree, step: jax.Array) -> PyTree:
        x, unravel = ravel(tree)
        accuracy = lax.stop_gradient(self._accuracy(x))

        def sweep(x: jax.Array, step: jax.Array, pulls: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Updates what each term takes from `x`, in turn. Also returns the last term's prox."""
            point, new = x - pulls.sum(0), []
            for term, pull in zip(self._terms, pulls, strict=True):
                start = point + pull
                point = ravel(term.prox(unravel(start), step))[0]
                new.append(start - point)
            return jnp.stack(new), point

        def solve(x: jax.Array, step: jax.Array) -> jax.Array:
            def advance(pulls: jax.Array) -> tuple[jax.Array, jax.Array]:
                new, point = sweep(x, step, pulls)
                return new, length(new - pulls) > accuracy * length(point) + 2 * epsilon(x) * length(new)

            return self._iterate(advance, jnp.zeros((len(self._terms), x.size), x.dtype))

        def solve_linear(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
            def advance(guess: jax.Array) -> tuple[jax.Array, jax.Array]:
                change = right - linear(guess)
                return guess + change, length(change) > accuracy * length(guess + change)

            return self._iterate(advance, right)

        pulls = lax.custom_root(
            lambda pulls: pulls - sweep(x, step, pulls)[0],
            jnp.zeros((len(self._terms), x.size), x.dtype),
            lambda *_: solve(x, step),
            functools.partial(lax.custom_linear_solve, solve=solve_linear, transpose_solve=solve_linear),
        )
        new, point = sweep(x, step, pulls)
        reached = length(new - pulls) <= 4 * accuracy * length(point) + 8 * epsilon(x) * length(new)

        def alternate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            gaps, point = sweep(point, jnp.zeros_like(step), jnp.zeros_like(pulls))
            return point, length(gaps) > accuracy * length(point)

        # From far away the pulls are large, and so are their rounding errors. Plain projections remove those.
        point = with_value(point, self._iterate(alternate, lax.stop_gradient(point)))
        return unravel(self._vouch(point, reached))

    @property
    def _traits(self) -> Traits:
        return shared_traits(self._terms)._replace(is_elementwise=False)


class Intersection(_Dykstra):
    """The points that lie in all of several convex sets. The projection is iterative.

    The result is exactly in the last set, and within the tolerance of the others. If the sets do not meet,
    `value` is `inf` there. Far from the sets, or where they only touch, `max_iterations` can end the search
    before the nearest point.

    Args:
        sets: A list of convex sets.
        tolerance: Stop when a round of projections moves the point by less than this, relative to its
            norm. By default 5e-6 in float32, and 7e-14 in float64.
        max_iterations: The most rounds.

    References:
        Boyle and Dykstra, A method for finding projections onto the intersection of convex sets in Hilbert
        spaces, 1986.
    """

    sets: Sequence[Regularizer]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.sets, list | tuple) or not self.sets:
            raise TypeError(f"`sets` must be a list of one or more sets, got {self.sets!r}.")
        for index, region in enumerate(self.sets):
            _check_constraint(f"sets[{index}]", region)
        object.__setattr__(self, "sets", tuple(self.sets))

    @property
    def _terms(self) -> Sequence[Regularizer]:
        return self.sets

    def _subgradient(self, x: PyTree) -> PyTree:
        return zeros_like(x)


class Restricted(_Dykstra):
    """A regulariser within a convex set, and `inf` outside it.

    If both act entry by entry, as `L1` and `Box` do, the prox is exact. Otherwise it is iterative as for
    `Intersection`: exactly in the set, and within the tolerance of the minimiser's zeros.

    Args:
        regularizer: A convex regulariser. With `NonNegative()`, also any entrywise nonconvex penalty.
        constraint: A convex set.
        tolerance: As for `Intersection`.
        max_iterations: As for `Intersection`.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> phi = jp.prox.Restricted(jp.prox.L1(1.0), jp.prox.NonNegative())
        >>> print(phi.prox(jnp.array([3.0, -4.0]), 1.0))
        [2. 0.]
    """

    regularizer: Regularizer
    constraint: Regularizer

    def __post_init__(self) -> None:
        super().__post_init__()
        check_regularizer("regularizer", self.regularizer)
        _check_constraint("constraint", self.constraint)
        if not (isinstance(self.regularizer, Even) and isinstance(self.constraint, NonNegative)):
            check_convex("regularizer", self.regularizer)

    @property
    def _terms(self) -> Sequence[Regularizer]:
        return self.regularizer, self.constraint

    @property
    def _iterates(self) -> bool:
        return not self._traits.is_elementwise

    def value(self, x: PyTree) -> jax.Array:
        return (
            self.regularizer.value(x) + self.constraint.value(x)
            if self._traits.is_elementwise
            else super().value(x)
        )

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        if self._traits.is_elementwise:
            return self.constraint.prox(self.regularizer.prox(x, step), step)
        return super().prox(x, step)

    def _subgradient(self, x: PyTree) -> PyTree:
        return self.regularizer.subgradient(x)

    @property
    def weak_convexity(self) -> Scalar:
        return self.regularizer.weak_convexity

    @property
    def _traits(self) -> Traits:
        return shared_traits(self._terms)
