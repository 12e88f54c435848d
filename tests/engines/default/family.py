"""Seeded linear models in awkward units, and their optima from CVXPY in float64."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special

import jaxprox as jp

ROWS, FEATURES = 60, 6
GROUPS = np.arange(FEATURES) // 2
TWISTS = ["plain", "loss", "targets", "column", "shift", "collinear", "outliers", "weights", "several"]
PENALTIES = {
    "L1": jp.prox.L1,
    "ElasticNet": lambda s: jp.prox.ElasticNet(s, s),
    "GroupL2": lambda s: jp.prox.GroupL2(s, groups=GROUPS),
    "Box": lambda s: jp.prox.Box(-s, s),
    "Simplex": jp.prox.Simplex,
    "L2Ball": jp.prox.L2Ball,
}
SETS = ("Box", "Simplex", "L2Ball")
QUANTILE = 0.8


@dataclasses.dataclass
class Case:
    """`tame` has the outliers of `y` drawn in, which changes the objective near its minimum by a constant."""

    loss: str
    penalty: str
    X: np.ndarray
    y: np.ndarray
    tame: np.ndarray
    weights: np.ndarray
    strength: float
    unit: float
    factor: float


def draw(loss, penalty, twist, seed, dtype):
    random = np.random.default_rng([seed, TWISTS.index(twist)])
    twists = set(random.choice(TWISTS[1:-1], 3)) if twist == "several" else {twist}

    def power(low, high):
        return 10.0 ** random.choice([low, high, random.uniform(low, high)])

    X = random.standard_normal((ROWS, FEATURES))
    y = X @ [1, -0.5, 0, 0, 0.7, 0] + 0.3 * random.standard_normal(ROWS)
    if "collinear" in twists:
        X[:, 1] = X[:, 0] + power(-3, -1) * X[:, 1]
    regression = loss in ("squared", "huber", "absolute", "quantile")
    if loss == "poisson":
        y = random.poisson(np.exp(y / 2 + 1)) * 1.0
    elif not regression:
        y = np.where(y + random.logistic(size=ROWS) / 2 > 0, 1.0, -1.0)
    unit = power(-6, 6) if "targets" in twists and (regression or loss == "poisson") else 1.0
    y, tame = y * unit, y * unit
    if "outliers" in twists and regression and loss != "squared":
        y[:2], tame[:2] = np.array([1, -0.3]) * unit * power(3, 9), np.array([1, -1]) * 30 * unit
    elif "outliers" in twists and loss != "poisson":
        X[0, 2] = power(2, 4)
    if "shift" in twists:
        X[:, random.integers(FEATURES)] += power(2, 4)
        offset = unit * power(2, 4) * regression
        y, tame = y + offset, tame + offset
    if "column" in twists:
        X[:, random.integers(FEATURES)] *= power(-6, 6)
    weights = random.integers(0, 4, ROWS) * 1.0 if "weights" in twists else np.ones(ROWS)
    if "weights" in twists:
        X[np.argmin(weights)] = 1e7 * X[np.argmin(weights)]  # a dropped row may hold anything
    size = random.uniform(0.5, 1.5) * (unit if regression else 1)
    slope = unit if loss in ("squared", "huber", "poisson") else 1
    strength = size if penalty in SETS else slope * 10 ** random.uniform(-4, -1)
    factor = power(-6, 6) if "loss" in twists else 1.0
    X, y, tame, strength, unit = (np.asarray(a, dtype).astype(float) for a in (X, y, tame, strength, unit))
    return Case(loss, penalty, X, y, tame, weights, float(strength), float(unit), factor)


def objective(case, coef, intercept):
    """In float64, on rows that are repeated or dropped as the weights say."""
    coef, s = np.asarray(coef, float), case.strength
    rows = np.repeat(np.arange(ROWS), case.weights.astype(int))
    scores, y = case.X[rows] @ coef + float(intercept), case.tame[rows]
    with np.errstate(over="ignore"):
        losses = {
            "squared": (scores - y) ** 2 / 2,
            "huber": scipy.special.huber(case.unit / 2, scores - y),
            "logistic": np.logaddexp(0, -y * scores),
            "hinge": np.maximum(1 - y * scores, 0),
            "absolute": np.abs(scores - y),
            "quantile": np.maximum(QUANTILE * (y - scores), (QUANTILE - 1) * (y - scores)),
            # Less its least value, so that it is positive.
            "poisson": np.exp(scores) - y * scores - y + scipy.special.xlogy(y, np.abs(y)),
        }
    inside = {
        "Box": np.abs(coef).max() <= s * (1 + 1e-5),
        "Simplex": coef.min() >= -1e-9 * s and abs(coef.sum() - s) <= 1e-5 * s,
        "L2Ball": np.linalg.norm(coef) <= s * (1 + 1e-5),
    }
    penalties = {name: 0 if holds else np.inf for name, holds in inside.items()} | {
        "L1": s * np.abs(coef).sum(),
        "ElasticNet": s * (np.abs(coef).sum() + coef @ coef / 2),
        "GroupL2": s * np.linalg.norm(coef.reshape(-1, 2), axis=1).sum(),
    }
    return losses[case.loss].mean() + penalties[case.penalty]


def optimum(case):
    """The least objective, from a standardised form of the problem."""
    cp = pytest.importorskip("cvxpy")
    rows = np.repeat(np.arange(ROWS), case.weights.astype(int))
    X, y, s, unit = case.X[rows], case.tame[rows], case.strength, case.unit
    regression = case.loss in ("squared", "huber", "absolute", "quantile")
    level, size = (np.median(y), unit) if regression else (np.log(unit), 1.0)
    height = {"squared": unit**2, "huber": unit**2}.get(case.loss, unit)
    scales = np.maximum(X.std(0), 1.0)
    z, b = cp.Variable(FEATURES), cp.Variable()
    t, scores, w = (
        (y - level * regression) / unit,
        (X - X.mean(0)) / scales @ z + b,
        cp.multiply(z, 1 / scales),
    )
    losses = {
        "squared": lambda: (scores - t) ** 2 / 2,
        "huber": lambda: cp.huber(scores - t, 0.5) / 2,
        "logistic": lambda: cp.logistic(-cp.multiply(t, scores)),
        "hinge": lambda: cp.pos(1 - cp.multiply(t, scores)),
        "absolute": lambda: cp.abs(scores - t),
        "quantile": lambda: cp.maximum(QUANTILE * (t - scores), (QUANTILE - 1) * (t - scores)),
        "poisson": lambda: cp.exp(scores) - cp.multiply(t, scores),
    }
    ridge = s * size**2 / height
    # A strong ridge leaves only tiny coefficients, which the solver must still see.
    penalties = {
        "L1": s * size / height * cp.norm1(w),
        "ElasticNet": s * size / height * cp.norm1(w) + cp.sum_squares(ridge**0.5 * w) / 2,
        "GroupL2": s * size / height * sum(cp.norm(w[i : i + 2]) for i in range(0, FEATURES, 2)),
    }
    sets = {
        "Box": [cp.abs(z) <= s / size * scales],
        "Simplex": [z >= 0, cp.sum(w) == s / size],
        "L2Ball": [cp.norm(w) <= s / size],
    }
    goal = cp.sum(losses[case.loss]()) / len(rows) + penalties.get(case.penalty, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(goal), sets.get(case.penalty, [])).solve("CLARABEL")
    coef = size * z.value / scales
    least = objective(case, coef, size * b.value + level - X.mean(0) @ coef)
    assert np.isfinite(least)
    return least


def own_loss(kind, delta, factor, params, batch):
    X, y, weights = batch
    scores = X @ params["coef"] + params["intercept"]
    losses = {
        "squared": lambda: optax.losses.l2_loss(scores, y),
        "huber": lambda: optax.losses.huber_loss(scores, y, delta=delta),
        "logistic": lambda: jax.nn.softplus(-y * scores),
    }
    return factor * jnp.sum(weights * losses[kind]()) / jnp.sum(weights)


OWN = {kind: functools.partial(own_loss, kind) for kind in ("squared", "huber", "logistic")}


def start(dtype):
    return {"coef": np.zeros(FEATURES, dtype), "intercept": np.zeros((), dtype)}


def problem(case, dtype, own=False, strength=None, penalised=True):
    """The case as a `linear_model`, or with a loss of the user's own, which is scaled with its penalty."""
    X, y, weights = (a.astype(dtype) for a in (case.X, case.y, case.weights))
    strength = dtype(case.strength) if strength is None else strength
    if own:
        phi = PENALTIES[case.penalty](strength * dtype(1 if case.penalty in SETS else case.factor))
        loss = jax.tree_util.Partial(OWN[case.loss], dtype(case.unit / 2), dtype(case.factor))
        return jp.Problem(loss, (X, y, weights), jp.prox.Separable({"coef": phi, "intercept": None}))
    phi = PENALTIES[case.penalty](strength) if penalised else None
    options = {"quantile": QUANTILE} if case.loss == "quantile" else {"delta": case.unit / 2}
    return jp.problems.linear_model(
        X, y, case.loss, phi, fit_intercept=True, sample_weight=weights, **options
    )
