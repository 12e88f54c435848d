"""A user's code, which is checked and never run. Each `type: ignore` is an error that both checkers find."""

from typing import assert_type

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

import jaxprox as jp


def names() -> None:
    jp.estimator  # type: ignore[attr-defined]
    jp.estimators.ProximalRegresor  # type: ignore[attr-defined]
    jp.prox.Lasso  # type: ignore[attr-defined]


def regularizers(x: jax.Array) -> None:
    l1 = jp.prox.L1({"w": 0.1, "b": 0.0})
    assert_type(l1 + jp.prox.Box(0, 1), jp.prox.Regularizer)
    assert_type(3 * l1, jp.prox.Regularizer)
    assert_type(l1.value(x), jax.Array)
    assert_type(jp.prox.LowRank(2).rank, int)
    assert l1.prox({"w": x}, {"w": x})["w"] @ x > 0
    assert l1.weak_convexity > 0 and float(1 / l1.weak_convexity) < 1
    jp.prox.Sum([jp.prox.Simplex(np.float32(1)), jp.prox.Simplex(x.sum())], tolerance=np.ones(()))
    jp.prox.LowRank()  # type: ignore[call-arg]
    jp.prox.LowRank(0.5)  # type: ignore[arg-type]
    jp.prox.Simplex("one")  # type: ignore[arg-type]
    jp.prox.LowRank(2).rank = 3  # type: ignore[misc]


class Excess(jp.prox.Regularizer):
    strength: float

    def value(self, x: jax.Array) -> jax.Array:
        return self.strength * jnp.maximum(x, 0).sum()

    def prox(self, x: jax.Array, step: float) -> jax.Array:
        return x - jnp.clip(x, 0, step * self.strength)

    def subgradient(self, x: jax.Array) -> jax.Array:
        return self.strength * (x > 0)

    @property
    def weak_convexity(self) -> float:
        return 0.0


def own_functions(problem: jp.Problem, x: jax.Array) -> None:
    def family(strength: float) -> Excess:
        return Excess(strength)

    def decay(count: int) -> float:
        return 1 / (count + 1)

    jp.prox.Custom(Excess(1.0).value, Excess(1.0).prox)
    jp.prox_sgd(decay, Excess(1.0))
    assert_type(jp.regularization_path(problem, x, family).strengths, jax.Array)
    Excess()  # type: ignore[call-arg]


def methods(l1: jp.prox.L1, rate: ArrayLike) -> None:
    cosine = optax.cosine_decay_schedule(0.1, 100)
    assert_type(jp.norm_sgd(cosine, l1), optax.GradientTransformationExtraArgs)
    jp.norm_sgd(rate, l1)
    optax.chain(optax.clip(1.0), jp.normal_map(optax.sgd(jp.schedules.polynomial(0.1)), l1))
    optax.sgd(jp.schedules.per_epoch(cosine, 10))
    assert_type(jp.schedules.per_epoch(jp.schedules.polynomial(0.1), 10)(3), jax.Array)
    jp.norm_sgd(l1, 0.1)  # type: ignore[arg-type]
    jp.normal_map(optax.adam, l1)  # type: ignore[arg-type]


def results(problem: jp.Problem, x: jax.Array) -> None:
    result = jp.solve(problem, {"w": x}, tol="auto", metrics={"zeros": jp.measures.sparsity})
    assert_type(result, jp.Result)
    assert_type(result.method, str | None)
    assert_type(jp.measures.rank(np.eye(2)), jax.Array)
    assert_type(jp.networks.summary(result.params)[0].zeros, int)
    jp.plot.history({"default": result}, baseline=problem.objective(result.params["w"] @ x))
    jp.solve(problem, x, key=0)  # type: ignore[arg-type]
    result.parameters  # type: ignore[attr-defined]


def estimators(X: np.ndarray, y: np.ndarray) -> None:
    regressor = jp.estimators.ProximalRegressor(jp.prox.L1(0.1)).fit(X, y)
    assert_type(regressor, jp.estimators.ProximalRegressor)
    assert_type(regressor.coef_, np.ndarray)
    assert_type(regressor.n_iter_ + regressor.n_features_in_, int)
    assert_type(jp.estimators.ProximalClassifier().fit(X, y).classes_, np.ndarray)
    weights = {0: 1, 1: 5}
    assert_type(jp.estimators.ProximalClassifier(class_weight=weights).predict_proba(X), np.ndarray)
    jp.estimators.ProximalRegressor(0.1)  # type: ignore[arg-type]
