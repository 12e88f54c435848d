"""Linear models: a loss of `X @ w` and the targets."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxprox._checks import check_choice, check_positive, check_scalar, check_values, is_traced
from jaxprox._numerics import like, working_dtype
from jaxprox._pytree import PyTree, Scalar, replace, static
from jaxprox.data._arrays import as_array, check_rows, float_dtype, is_sparse
from jaxprox.problems._labels import encode_labels
from jaxprox.problems._problem import Problem
from jaxprox.problems._scores import ScoreLoss
from jaxprox.prox import Regularizer, Separable, Zero

BINARY = ("logistic", "tanh", "hinge")
LOSSES = (*BINARY, "squared", "absolute", "huber", "softmax")
NONSMOOTH = ("hinge", "absolute")


@jax.custom_jvp
def _logistic(margin: jax.Array) -> jax.Array:
    return jax.nn.softplus(-margin)


# The derivative of softplus reuses its value, which would add a logarithm to every step.
_logistic.defjvps(lambda tangent, _, margin: -tangent * jax.nn.sigmoid(-margin))


@jax.custom_jvp
def _folded_dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`. XLA's CPU sum is not vectorised. Adding slices is, and leaves an eighth of the terms."""
    products, width = a * b, len(a) // 8
    folded = functools.reduce(jnp.add, (products[i * width : (i + 1) * width] for i in range(8)))
    return jnp.sum(folded) + jnp.sum(products[8 * width :]) if len(a) % 8 else jnp.sum(folded)


_folded_dot.defjvps(lambda tangent, _, a, b: tangent @ b, lambda tangent, _, a, b: a @ tangent)


class LinearLoss(ScoreLoss):
    """The mean loss of a batch `(X, y)` or `(X, y, weights)`.

    `classes` holds the original labels as numbers (NaN where they are not numbers), for encoding more data.
    """

    delta: Scalar
    classes: jax.Array | None
    kind: str = static()
    fit_intercept: bool = static()

    @property
    def has_one_score(self) -> bool:
        return self.kind != "softmax"

    @property
    def is_convex(self) -> bool:
        return self.kind != "tanh"

    @property
    def is_shift_invariant(self) -> bool:
        return self.kind in ("squared", "huber", "absolute")

    def split(self, params: PyTree, features: int) -> tuple[Any, Any]:
        outputs = (len(self.classes),) if self.kind == "softmax" and self.classes is not None else ()
        wanted: Any = (features, *outputs)
        example = f"jnp.zeros({wanted})"
        if self.fit_intercept:
            wanted = {"coef": wanted, "intercept": outputs}
            example = f'{{"coef": {example}, "intercept": jnp.zeros({outputs})}}'
        if (found := jax.tree.map(jnp.shape, params)) != wanted:
            raise ValueError(
                f"`params` has shape {found}, but this model needs {wanted}. Start from {example}."
            )
        return (params["coef"], params["intercept"]) if self.fit_intercept else (params, None)

    def join(self, coef: Any, intercept: Any) -> PyTree:
        return {"coef": coef, "intercept": intercept} if self.fit_intercept else coef

    def on_coef(self, regularizer: Regularizer) -> Regularizer:
        return Separable({"coef": regularizer, "intercept": None}) if self.fit_intercept else regularizer

    def coef_regularizer(self, regularizer: Regularizer) -> Regularizer | None:
        if not self.fit_intercept or isinstance(regularizer, Zero):
            return regularizer
        parts = regularizer.tree_of_regularizers if type(regularizer) is Separable else None
        return parts["coef"] if isinstance(parts, dict) and parts.get("intercept", 0) is None else None

    def predict(self, params: PyTree, X: Any) -> jax.Array:
        coef, intercept = self.split(params, X.shape[1])
        dtype = np.promote_types(working_dtype(X.dtype), working_dtype(coef))
        X, coef = X.astype(dtype), coef.astype(dtype)
        one_long_row = not is_sparse(X) and X.shape[0] == 1 and coef.ndim == 1 and len(coef) >= 256
        scores = _folded_dot(X[0], coef)[None] if one_long_row else X @ coef
        return scores if intercept is None else scores + jnp.asarray(intercept).astype(dtype)[None]

    def pointwise(self, scores: jax.Array, y: jax.Array, weights: jax.Array | None = None) -> jax.Array:
        if weights is not None:
            return weights.astype(scores.dtype) * self.pointwise(scores, y)
        if self.kind == "softmax":
            return optax.losses.softmax_cross_entropy_with_integer_labels(scores, y)
        y = y.astype(scores.dtype)
        match self.kind:
            case "logistic":
                return _logistic(y * scores)
            case "tanh":
                return 1 - jnp.tanh(y * scores)
            case "hinge":
                return optax.losses.hinge_loss(scores, y)
            case "squared":
                return optax.losses.l2_loss(scores, y)
            case "huber":
                return optax.losses.huber_loss(scores, y, delta=jnp.asarray(self.delta).astype(y.dtype))
        return jnp.abs(scores - y)

    def stiffness(self, scores: jax.Array, y: jax.Array, weights: jax.Array | None = None) -> jax.Array:
        stiffness = jnp.ones_like(scores)
        if self.kind == "huber":
            stiffness = jnp.minimum(1, like(self.delta, scores) / jnp.abs(scores - y))
        return stiffness if weights is None else weights * stiffness

    def prepare(self, X: Any, y: Any, sample_weight: Any = None) -> tuple["LinearLoss", tuple[Any, ...]]:
        """Checks and encodes raw data. The first call learns the classes; later ones must keep to them."""
        for name, array in {"X": X, "y": y}.items():
            if getattr(getattr(array, "dtype", None), "kind", None) == "c":
                raise TypeError(
                    f"`{name}` is complex, but a linear model is real. Write the loss for `jaxprox.Problem`, "
                    "which takes complex data and parameters."
                )
        X = as_array("X", X, float_dtype(X))
        if len(X.shape) != 2 or (X.shape[1] == 0 and X.shape[0] > 0):
            raise ValueError(
                f"`X` must have a row for each example and a column for each feature, got shape {X.shape}. "
                "For a single feature use `X.reshape(-1, 1)`."
            )
        y = y if hasattr(y, "shape") or is_traced(y) else np.asarray(y)
        if np.ndim(y) == 2 and y.shape[1] == 1:
            y = (y if is_traced(y) else np.asarray(y))[:, 0]
        if np.ndim(y) != 1:
            raise ValueError(
                f"`y` must hold one target for each example, got shape {np.shape(y)}. Pass a vector."
            )
        check_rows({"X": X, "y": y})
        dtype = working_dtype(X.dtype)
        loss = self
        if self.kind in (*BINARY, "softmax"):
            y, classes = encode_labels(y, self.kind, self.classes)
            loss = replace(self, classes=classes)
        y = as_array("y", y, np.int32 if self.kind == "softmax" else dtype)
        return loss, (X, y) if sample_weight is None else (X, y, _weights(sample_weight, X, dtype))


def _weights(sample_weight: Any, X: Any, dtype: Any) -> jax.Array:
    weights = as_array("sample_weight", sample_weight, dtype)
    check_rows({"X": X, "sample_weight": weights})
    if weights.ndim != 1:
        raise ValueError(f"`sample_weight` must be a vector, got shape {weights.shape}.")
    check_values("sample_weight", weights, lambda v: v >= 0, "at least 0")
    if is_traced(weights):
        return weights / weights.mean()
    values = np.asarray(weights, np.float64)
    if not values.any():
        raise ValueError("`sample_weight` is zero for every example. Give at least one a positive weight.")
    return jax.device_put((values / values.mean()).astype(dtype))


def linear_model(
    X: Any,
    y: Any,
    loss: str = "logistic",
    regularizer: Regularizer | None = None,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    delta: Scalar = 1.0,
) -> Problem:
    """The problem `mean_i loss(X_i @ w, y_i) + phi(w)`.

    With the score `s = X_i @ w`, and `y` encoded as -1 or 1 for the first three:

    | `loss` | formula |
    |---|---|
    | `"logistic"` | `log(1 + exp(-y s))` |
    | `"tanh"` | `1 - tanh(y s)`, nonconvex |
    | `"hinge"` | `max(0, 1 - y s)` |
    | `"squared"` | `(s - y)² / 2` |
    | `"absolute"` | `abs(s - y)` |
    | `"huber"` | `r² / 2` for `r = abs(s - y) <= delta`, and `delta * (r - delta / 2)` beyond |
    | `"softmax"` | `logsumexp(s) - s[y]`, where `w` has a column for each class in sorted order |

    Args:
        X: A row for each example: NumPy, JAX, pandas, or any SciPy sparse matrix, which stays sparse.
        y: The targets. A binary loss takes any two labels, and the greater is the positive class. If `y` is
            traced, values above its least are positive.
        loss: One of the names above.
        regularizer: `phi`, on the coefficients.
        fit_intercept: Adds an unpenalised intercept. The parameters are then
            `{"coef": w, "intercept": b}`; give optimisers `problem.regularizer`, which leaves `b` free.
        sample_weight: A weight of at least 0 for each example. The mean becomes a weighted mean.
        delta: Where the Huber loss turns from quadratic to linear.

    Returns:
        A `Problem`, whose parameters are a vector with an entry for each column of `X`.

    Examples:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> problem = jp.problems.linear_model([[1.0, 0.0], [0.0, 2.0]], [1.0, 2.0], loss="squared")
        >>> print(problem.objective(jnp.array([1.0, 0.0])))
        1.0
    """
    check_choice("loss", loss, LOSSES)
    check_positive("delta", delta)
    check_scalar("delta", delta)
    model, data = LinearLoss(delta, None, loss, bool(fit_intercept)).prepare(X, y, sample_weight)
    # The data is checked already, and a second pass over it would cost as much as a solver's iteration.
    problem = replace(Problem(model, None, regularizer, smooth=loss not in NONSMOOTH), data=data)
    return problem if regularizer is None else replace(problem, regularizer=model.on_coef(regularizer))
