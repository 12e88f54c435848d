"""The model of a Newton step, minimised by coordinate descent on the columns that matter.

It forms no matrix, and its working set is a list of any length. So one compiled program serves every support,
and a sweep costs the nonzeros of that list's columns (as in newGLMNET: Yuan, Ho and Lin, 2012).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxprox._kernel import as_kernel, read, when, write
from jaxprox._numerics import epsilon, inner, ratio, select
from jaxprox._pytree import Node
from jaxprox.data._columns import Columns
from jaxprox.prox import Regularizer

# The sweeps end once their moves have shrunk by this factor: a fresh gradient is then worth more.
_GAIN = 0.1
# Any of these, as a stride through a shorter list, visits each of its places once.
_PRIMES = np.array(
    [2147483647, 1073741827, 1610612741, 1999999973, 1500000001, 1234567891, 2038074743, 1000000007], np.int32
)


class ColumnModel(Node):
    """The Hessian `C.T @ diag(bends) @ C + diag(ridge)`, where `C` is the columns less their `centre`.

    Only the first `count` features of `chosen` are coupled. Any other has just its `ridge`.
    """

    columns: Columns
    bends: jax.Array
    chosen: jax.Array
    count: jax.Array
    centre: jax.Array
    ridge: jax.Array
    diagonal: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        return sequential_vmap(_times)(self, vector)

    def along(self, move: jax.Array) -> jax.Array:
        """`move @ self.times(move)`, in one pass."""
        pulls = sequential_vmap(_pulls)(self, move)
        changes = ratio(pulls, self.bends) - inner(self.centre, move)
        return inner(changes, self.bends * changes) + inner(move, self.ridge * move)

    def descend(
        self, slope: jax.Array, start: jax.Array, penalty: Regularizer, point: jax.Array | None, limit: int
    ) -> jax.Array:
        """Up to `limit` sweeps on the model about `start`, which has that `slope`, from there or `point`."""
        return sequential_vmap(_descend)(self, slope, start, penalty, point, jnp.int32(limit))

    def _each(self, function: Callable[[jax.Array, Any], Any], initial: Any, stride: Any = 1) -> Any:
        """Folds `function(feature, carry)` over the chosen features, in the order of a `stride` among them."""
        back = self.count - stride % jnp.maximum(self.count, 1)

        def visit(_: jax.Array, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            place, result = carry
            following = jnp.where(place < back, place - back + self.count, place - back)
            return following, function(read(self.chosen, place), result)

        return as_kernel(
            lambda c: lax.fori_loop(jnp.int32(0), self.count, visit, (jnp.int32(0), c))[1], initial
        )


def column_model(
    columns: Columns, bends: jax.Array, wanted: jax.Array, centres: bool, share: jax.Array, usual: jax.Array
) -> ColumnModel:
    """The model on the `wanted` features, with a `share` added to its diagonal, which is else `usual`."""
    chosen, count, sums, squares = sequential_vmap(_survey)(columns, bends, wanted)
    centre, eps = sums / bends.sum() if centres else jnp.zeros_like(sums), epsilon(bends)
    # The subtraction may leave only rounding, and a step that is too long would diverge.
    bare = jnp.maximum(squares - centre * sums, 64 * eps * squares)
    ridge = jnp.where(bare > 0, (share + 64 * eps**2) * bare, usual)
    return ColumnModel(columns, bends, chosen, count, centre, ridge, bare + ridge)


def _survey(columns: Columns, bends: jax.Array, wanted: jax.Array) -> tuple[jax.Array, ...]:
    """The wanted features as a list, its length, and their moments."""

    def visit(feature: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        def enlist(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            chosen, count, *moments = carry
            found = columns.moments(feature, bends)
            return write(chosen, count, feature), count + 1, *map(write, moments, [feature] * 2, found)

        return when(read(wanted, feature), enlist, carry)

    zeros = jnp.zeros(len(wanted), bends.dtype)
    start = jnp.zeros(len(wanted), jnp.int32), jnp.int32(0), zeros, zeros
    return as_kernel(lambda carry: lax.fori_loop(jnp.int32(0), jnp.int32(len(wanted)), visit, carry), start)


def _pulls(model: ColumnModel, move: jax.Array) -> jax.Array:
    """The change in each example's slope along a `move`, before any intercept follows."""

    def add(feature: jax.Array, pulls: jax.Array) -> jax.Array:
        step = read(move, feature)
        return when(step != 0, lambda pulls: model.columns.add(feature, step, model.bends, pulls), pulls)

    return model._each(add, jnp.zeros_like(model.bends))


def _times(model: ColumnModel, vector: jax.Array) -> jax.Array:
    pulls = _pulls(model, vector)
    products = model._each(
        lambda feature, found: write(found, feature, model.columns.dot(feature, pulls)),
        jnp.zeros_like(vector),
    )
    return products - model.centre * pulls.sum() + model.ridge * vector


def _sweep(
    model: ColumnModel,
    slope: jax.Array,
    penalty: Regularizer,
    x: jax.Array,
    pulls: jax.Array,
    count: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Minimises over each entry of `x` in turn. The zeros mostly stay, and get only every eighth sweep."""
    zeros = count % 8 == 0
    mass = model.bends.sum()

    def visit(feature: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        old = read(x, feature)

        def minimise(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            point, pulls, total = carry
            centre, step = read(model.centre, feature), 1 / read(model.diagonal, feature)
            gradient = read(slope, feature) + (model.columns.dot(feature, pulls) - centre * total)
            own = jax.tree.map(lambda field: read(field, feature) if jnp.ndim(field) else field, penalty)
            new = own.prox(old - step * gradient, step)
            pulls = when(new != old, lambda p: model.columns.add(feature, new - old, model.bends, p), pulls)
            return write(point, feature, new), pulls, total + (new - old) * centre * mass

        return when(zeros | (old != 0), minimise, carry)

    # On columns that share a common part, one fixed order takes ten times as many sweeps.
    return model._each(visit, (x, pulls, pulls.sum()), read(jnp.asarray(_PRIMES), count % len(_PRIMES)))[:2]


def _descend(
    model: ColumnModel,
    slope: jax.Array,
    start: jax.Array,
    penalty: Regularizer,
    point: jax.Array | None,
    limit: jax.Array,
) -> jax.Array:
    """Sweeps with momentum, which follows the valleys that correlated columns make."""
    rho = penalty.weak_convexity
    convex = isinstance(rho, float) and rho == 0

    def falls(old: tuple[jax.Array, jax.Array], new: tuple[jax.Array, jax.Array]) -> jax.Array:
        move, change, middle = new[0] - old[0], new[1] - old[1], (new[1] + old[1]) / 2
        rise = inner(move, slope + model.ridge * (old[0] + move / 2 - start))
        rise += inner(change, ratio(middle, model.bends) - inner(model.centre, old[0] + move / 2 - start))
        # A difference of values is soon lost in rounding. The subgradient bounds it, tightly if no sign changes.
        before, after = penalty.value(old[0]), penalty.value(new[0])
        difference = after - before + 4 * epsilon(move) * jnp.abs(before)
        return rise + jnp.minimum(difference, inner(move, penalty.subgradient(new[0]))) <= 0

    def sweep(carry: tuple) -> tuple:
        count, now, before, age, first, _ = carry
        y, pulls = jax.tree.map(lambda a, b: a + age / (age + 3) * (a - b), now, before)
        new = _sweep(model, slope + model.ridge * (y - start), penalty, y, pulls, count)
        size, floor = (inner(v, model.diagonal * v) for v in (new[0] - y, 2 * epsilon(y) * y))
        first = jnp.where(count == 0, size, first)
        taken = ((age == 0) | falls(now, new)) if convex else jnp.array(True)
        done = taken & ~(size > _GAIN**2 * first + floor)
        return count + 1, select(taken, new, now), now, jnp.where(taken & convex, age + 1, 0), first, done

    now = (start, jnp.zeros_like(model.bends)) if point is None else (point, _pulls(model, point - start))
    zero = jnp.zeros((), start.dtype)
    carry = jnp.int32(0), now, now, zero, zero, jnp.array(False)
    return lax.while_loop(lambda carry: (carry[0] < limit) & ~carry[-1], sweep, carry)[1][0]
