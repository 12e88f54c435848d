"""Training to a given share of zeros."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxprox._checks import check_choice, check_count, check_scalar, check_values, is_traced
from jaxprox._numerics import real_dtype
from jaxprox._pytree import PyTree, Scalar, static
from jaxprox.methods._base import Rate, as_transformation, rate_at, zero_count
from jaxprox.methods._loading import when
from jaxprox.networks._base import Compression, per_weight
from jaxprox.networks._groups import families, strengths
from jaxprox.networks._layout import Layout, Weight
from jaxprox.prox import KSparse, NMSparse, Zero


class PruneState(NamedTuple):
    """The steps taken, the dense weights, the inner state, and which entries of each pruned leaf are in use."""

    count: jax.Array  # type: ignore[assignment]
    z: PyTree
    inner_state: optax.OptState
    kept: PyTree


class Prune(Compression):
    sparsity: Rate
    every: Scalar
    choose_groups: Callable[[PyTree], Any] | None
    grouped: bool = static()
    pattern: tuple[int, int] | None = static()
    per_layer: bool = static()

    def _families(self, z: PyTree) -> Any:
        return families(self.choose_groups or "neurons", self.layout, z)

    def places(self, z: PyTree) -> list[int]:
        if self.grouped:
            return sorted({member.place for family in self._families(z) for member in family})
        return super().places(z)

    def first_state(self, z: PyTree, inner_state: optax.OptState) -> PruneState:
        for weight in self.layout.weights(z) if self.pattern else ():
            _check_runs(weight, self.pattern)
        leaves = jax.tree.leaves(z)
        kept = per_weight(z, {place: jnp.ones_like(leaves[place], bool) for place in self.places(z)})
        return PruneState(zero_count(), z, inner_state, kept)

    def point(self, z: PyTree, state: PruneState) -> PyTree:
        def hide(leaf: jax.Array, kept: jax.Array | None) -> jax.Array:
            return leaf if kept is None else jnp.where(kept, leaf, 0)

        return jax.tree.map(hide, z, state.kept)

    def refit(self, state: PruneState, params: PyTree) -> PruneState:
        share, before = (rate_at(self.sparsity, jnp.maximum(state.count - back, 0)) for back in (0, 1))
        _check_share(share)
        due = (state.count % jnp.asarray(self.every, jnp.int32) == 0) | (share != before)
        kept = when(due, lambda: self._choose(jax.lax.stop_gradient(state.z), share), state.kept)
        return state._replace(count=optax.safe_increment(state.count), kept=kept)

    def _choose(self, z: PyTree, share: Scalar) -> PyTree:
        leaves, kept = jax.tree.leaves(z), {}
        if self.pattern:
            for weight in self.layout.weights(z):
                runs = NMSparse(*self.pattern, axis=weight.input_axis)
                kept[weight.place] = runs.prox(_positive(leaves[weight.place]), 1.0) != 0
        elif self.grouped:
            found = self._families(z)
            sizes = [strengths(family, leaves, real_dtype(z)) for family in found]
            for family, flags in zip(found, self._largest(sizes, [True] * len(sizes), share), strict=True):
                for member in family:
                    kept[member.place] = member.spread(flags) & kept.get(member.place, True)
        else:
            weights = self.layout.weights(z)
            chosen = self._largest([leaves[w.place] for w in weights], [w.stacked for w in weights], share)
            kept = {weight.place: flags for weight, flags in zip(weights, chosen, strict=True)}
        return per_weight(z, kept)

    def _largest(self, arrays: list[jax.Array], stacks: list[bool], share: Scalar) -> list[jax.Array]:
        """Which entries stay: of all arrays together, or of each layer."""

        def choose(tree: PyTree) -> PyTree:
            size = sum(leaf.size for leaf in jax.tree.leaves(tree))
            nearest = KSparse(size - _count_of(share, size)).prox(jax.tree.map(_positive, tree), 1.0)
            return jax.tree.map(lambda leaf: leaf != 0, nearest)

        if not self.per_layer:
            return choose(arrays)
        return [(jax.vmap(choose) if on else choose)(one) for one, on in zip(arrays, stacks, strict=True)]


def _positive(leaf: jax.Array) -> jax.Array:
    """Magnitudes above 0, so that a projection shows which entries it keeps, also in a layer of zeros."""
    return jnp.maximum(jnp.abs(leaf), jnp.finfo(leaf.dtype).tiny)


def _count_of(share: Scalar, size: int) -> Any:
    """`round(share * size)`. A float32 product would be off by one for a few million entries."""
    if size >= 2**31:
        raise ValueError(f'`params` has {size} weights to rank at once, over 2³¹. Pass `scope="layer"`.')
    if not is_traced(share):
        return round(float(share) * size)
    share = jnp.clip(jnp.asarray(share).astype(float), 0, 1)
    # Factors of 12 bits have exact products. Their whole parts add up as integers.
    high = jnp.floor(share * 4096) / 4096
    middle = jnp.floor((share - high) * 2**24) / 2**24
    digits = [float(size & (4095 << shift)) for shift in (0, 12, 24)]
    terms = jnp.stack([part * digit for part in (high, middle, share - high - middle) for digit in digits])
    return jnp.sum(terms.astype(jnp.int32), dtype=jnp.int32) + jnp.round(jnp.sum(terms % 1)).astype(jnp.int32)


def _check_share(share: Scalar) -> None:
    check_values("sparsity", share, lambda v: (v >= 0) & (v <= 1), "a share between 0 and 1, such as 0.9")
    check_scalar("sparsity", share)


def _check_runs(weight: Weight, pattern: Any) -> None:
    if (inputs := weight.shape[weight.input_axis]) % pattern[1]:
        raise ValueError(
            f"`sparsity` has runs of {pattern[1]}, which do not divide the {inputs} inputs of {weight.name}, "
            f"of shape {weight.shape}. Leave that leaf out with `mask`."
        )


def _read_pattern(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+):(\d+)", text)
    if not match or not 0 < int(match[1]) <= int(match[2]):
        raise ValueError(f'`sparsity` as text must be "N:M" with 0 < N <= M, such as "2:4"; got {text!r}.')
    return int(match[1]), int(match[2])


def prune(
    optimizer: optax.GradientTransformation,
    sparsity: Rate | str,
    *,
    mask: Any = None,
    scope: str | None = None,
    groups: str | Callable[[PyTree], Any] | None = None,
    stacked: Any = False,
    output_axis: int | None = None,
    prox_step: Scalar = 1e4,
    every: int = 32,
) -> optax.GradientTransformationExtraArgs:
    """Trains a network to an exact share of zeros, with any optax optimiser.

    It is `normal_map` on `KSparse` or `NMSparse`. The state holds dense weights `z`, of which the largest
    are in use. The others still get their gradient, so a weight that was dropped too early comes back:

        z <- optimizer's step from z along g + (z - x) / prox_step
        x <- z where it is among the largest, and 0 elsewhere

    Args:
        optimizer: Any optax optimiser.
        sparsity: The share of the chosen weights, or of the groups, that is 0, rounded to the nearest whole
            number of them. Or a schedule of that share, such as `schedules.cubic_ramp`. Or a text such as
            `"2:4"`: 2 weights stay in each run of 4 inputs.
        mask: The leaves to prune, as for `optax.masked`. `None` means those with two or more axes.
        scope: `"global"` ranks all layers together, and `"layer"` gives each the same share. `None` means
            global for single weights, and by layer for groups.
        groups: `"neurons"` removes whole neurons or output channels of the leaves in `mask`. For groups that
            span leaves, a function of the parameters that returns a list for each layer, of `(leaf, axis)`:
            slice `i` along each of those axes belongs to group `i`. With `(leaf, axis, width)`, a group has
            `width` adjacent slices, as a head has. Groups are ranked by their root mean square.
        stacked: The leaves whose first axis counts layers, as for `scan`, in the forms of `mask`.
        output_axis: The axis of a layer's outputs, not counting a stack's. `None` means the first for an
            attribute named `weight`, as in Equinox, and otherwise the last, as in Flax.
        prox_step: Unused weights decay at its inverse. The default suits a mean loss of about 1.
        every: The largest are chosen anew once in this many steps, and whenever `sparsity` changes.

    Returns:
        An optax transformation. It goes last in a chain, and its `update` needs `params`.

    Examples:
        >>> import jax.numpy as jnp, optax, jaxprox as jp
        >>> optimizer = jp.networks.prune(optax.sgd(1.0), 0.5)
        >>> params = jnp.array([[1.0, -4.0], [3.0, 2.0]])
        >>> updates, _ = optimizer.update(jnp.ones((2, 2)), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [[ 0. -5.]
         [ 2.  0.]]
    """
    pattern = _read_pattern(sparsity) if isinstance(sparsity, str) else None
    if pattern and (groups is not None or scope is not None):
        raise ValueError(f"`sparsity` is {sparsity!r}, which leaves no choice of `groups` or `scope`.")
    share: Any = 1 - pattern[0] / pattern[1] if pattern else sparsity
    if callable(share):
        with jax.ensure_compile_time_eval():
            for count in (0, np.iinfo(np.int32).max - 1):
                _check_share(share(jnp.int32(count)))
    else:
        _check_share(share)
    check_count("every", every, traceable=True)
    if scope is not None:
        check_choice("scope", scope, ("global", "layer"))
    if callable(groups) and mask is not None:
        raise ValueError("A function as `groups` names the leaves itself. Leave `mask` out.")
    if groups is not None and not callable(groups):
        check_choice("groups", groups, ("neurons",))
        if mask is None:
            raise ValueError(
                '`groups="neurons"` needs a `mask` that leaves out the last layer, whose neurons are the '
                "network's outputs."
            )
    return Prune(
        Zero(),
        as_transformation("optimizer", optimizer),
        prox_step,
        Layout.of(mask, stacked, output_axis),
        share,
        every,
        choose_groups=groups if callable(groups) else None,
        grouped=groups is not None,
        pattern=pattern,
        per_layer=scope == "layer" or (scope is None and groups is not None),
    ).transformation()
