"""Records what a release promises: its public names and signatures, and pickles with their answers.

`python -m tests.release.record FOLDER` writes a new record, and a checkpoint under the same name in
`tests/ecosystem/checkpoints`. Never replace an old one: users have such files.
"""

import importlib
import inspect
import json
import lzma
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import scipy.sparse

import jaxprox as jp
from tests.ecosystem import runs
from tests.release import stops

MODULES = [jp, jp.data, jp.estimators, jp.measures, jp.networks, jp.plot, jp.problems, jp.prox, jp.schedules]
OPERATORS = ["__add__", "__mul__", "__radd__", "__rmul__"]
# Records depend on all of this, so it draws no random numbers.
POINT = 2 * np.sin(np.arange(1, 13, dtype=np.float32) ** 2).reshape(4, 3)
X = np.sin(np.arange(90.0) ** 2).reshape(30, 3)
Y = X @ [1, 0, -2] + np.cos(np.arange(30)) / 10
LABELS = np.array(["ant", "bee", "cow"])[np.digitize(Y, [-0.7, 0.7])]


def signature(function):
    """Each public parameter's name, kind and default."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def own_members(cls):
    """The public members that jaxprox gives a class, as opposed to those of another library's base."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("jaxprox")]
    names = {name for base in bases for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_") and not name.endswith("_request"))


def surface():
    """Every public name, with its signature if it has one."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = signature(thing) if callable(thing) and thing is not jp.Status else None
            for member in own_members(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member, None)
                found[f"{path}.{member}"] = signature(value) if inspect.isfunction(value) else None
    # These are public too, but in no `__all__`.
    found |= {f"jaxprox.{name}": None for name in ("__version__", "estimators") if hasattr(jp, name)}
    found |= {
        f"jaxprox.prox.Regularizer.{one}": None for one in OPERATORS if hasattr(jp.prox.Regularizer, one)
    }
    return found | {f"jaxprox.Status({status.value}) is {status.name}": None for status in jp.Status}


def shift(x, step):
    return x - step


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def residual_of(row):
    return jp.prox.AbsResidual(*row)


def differences(x):
    """`jnp.diff` is under `jit`, so it does not pickle."""
    return jnp.diff(x)


def squares_and_size(w, batch):
    return squares(w, batch), {"size": jnp.sum(w**2)}


def noisy_squares(w, batch, key):
    return squares(w + jax.random.normal(key, w.shape) / 10, batch)


def draw_rows(key, size):
    rows = jax.random.normal(key, (size, 3))
    return rows, rows[:, 0]


def misfit(w, batch):
    return (batch[0] @ w) ** 2 - batch[1]


def log_cosh(score, target):
    return jnp.log(jnp.cosh(score - target))


def regularizers():
    """One of each class under its name, and some that hold other kinds of field."""
    p, l1, rows = jp.prox, jp.prox.L1(0.5), np.cos(np.arange(24.0) ** 2).reshape(2, 12)
    made = [
        *(cls(0.5) for cls in (p.L0, p.L1, p.L2, p.LHalf, p.LInf, p.SquaredL2, p.LogBarrier, p.Nuclear)),
        *(cls(1.5) for cls in (p.L1Ball, p.L2Ball, p.LInfBall, p.Sphere, p.NuclearBall, p.CappedSimplex)),
        *(cls(0.5, 3.0) for cls in (p.MCP, p.SCAD, p.CappedL1, p.LogSum, p.StudentT, p.Huber, p.ElasticNet)),
        *(cls() for cls in (p.Zero, p.NonNegative, p.Simplex, p.Monotone, p.Orthonormal, p.SecondOrderCone)),
        *(cls(POINT[::-1].copy(), 1.0) for cls in (p.AbsQuadratic, p.AbsResidual, p.Hinge, p.Hyperplane)),
        *(cls(l1, 0.7) for cls in (p.MoreauEnvelope, p.PlusLinear, p.PlusQuadratic, p.Scaled, p.Shifted)),
        p.AffineSet(rows, [1.0, 2.0]),
        p.AlongAxis(p.Simplex(), axis=0),
        p.Box(-1.0, 0.5),
        p.Composed(l1, differences),
        p.Conjugate(p.Huber(0.5, 2.0)),
        p.Custom(jnp.sum, shift),
        p.FusedLasso(0.2, 0.3),
        p.Grid([-1.0, 0.0, 2.0]),
        p.GroupL2(0.5, groups=np.arange(12).reshape(4, 3) % 5),
        p.GroupMCP(0.5, 3.0, axis=1),
        p.HalfSpace(1.0, -4.0),
        p.Intersection([p.L2Ball(2.0), p.Box(-1.0, 0.5)]),
        p.Iterative(jax.nn.logsumexp),
        p.KSparse(5),
        p.LogDet(0.5),
        p.LowRank(2),
        p.Masked(l1, True),
        p.NMSparse(2, 4, axis=0),
        p.OverlappingGroupL2([0.5, 0.2], [[0, 1, 2], [2, 3, 7, 11]]),
        p.PSDCone(),
        p.Projection(optax.projections.projection_non_negative),
        p.Quadratic(rows.T @ rows),
        p.Restricted(l1, p.L2Ball(2.0)),
        p.Rotated(l1, jnp.flip),
        p.Separable(l1),
        p.SingularValues(p.MCP(0.5, 3.0)),
        p.SortedL1(np.linspace(1, 0, 12)),
        p.SparseGroup(0.2, 0.3, axis=1),
        p.Sum([l1, p.L2(0.3), p.LInf(0.2)], tolerance=1e-6, max_iterations=5000),
        p.TotalVariation(0.2),
        p.TotalVariation1D(0.5),
    ]
    return {type(phi).__name__: phi for phi in made} | {
        "arithmetic": l1 + 2 * p.SquaredL2(0.5) + p.Box(-1.0, 1.0),
        "Composed with a function of JAX": p.Composed(l1, jnp.flip),
        "Composed with a Partial": p.Composed(l1, jax.tree_util.Partial(shift, step=0.3)),
        "Composed with a matrix": p.Composed(l1, rows),
        "Composed with a sparse matrix": p.Composed(l1, scipy.sparse.csr_array(rows * (rows > 0))),
        "TotalVariation along an axis": p.TotalVariation(0.2, axes=(0,), isotropic=False),
    }


def problems():
    """Each with a point to evaluate it at."""
    p, key, l1, w = jp.problems, jax.random.key(0), jp.prox.L1(0.1), POINT[0]
    pair, options = {"coef": w, "intercept": w[0]}, {"fit_intercept": True, "sample_weight": np.arange(30)}
    mesh = jax.sharding.Mesh(jax.devices()[:1], "rows")
    planted = {
        "block model": p.planted_censored_block_model(key, 6),
        "decomposition": p.planted_low_rank_plus_sparse(key, 4, 3, 1),
        "sensing": p.planted_matrix_sensing(key, 3, 2, 1, 10),
        "multiclass": p.planted_multiclass_model(key, 30, 2, 3),
        "completion": p.planted_nonnegative_completion(key, 4, 3, 1),
        "factorization": p.planted_nonnegative_factorization(key, 4, 3, 1),
        "phase retrieval": p.planted_phase_retrieval(key, 3, 10),
        "stream": p.planted_phase_retrieval(key, 3),
        "trimmed": p.planted_trimmed_estimation(key, 10, 2),
    }
    return planted | {
        "own loss": (jp.Problem(squares, (X, Y), l1, prox_loss=residual_of), w),
        "sparse": (p.linear_model(scipy.sparse.csr_array(X), Y, "huber", l1, delta=0.5, **options), pair),
        **{loss: (p.linear_model(X, Y, loss, l1), w) for loss in ("squared", "absolute")},
        **{loss: (p.linear_model(X, Y > 0, loss, l1), w) for loss in ("logistic", "tanh", "hinge")},
        "quantile": (p.linear_model(X, Y, "quantile", l1, quantile=0.8), w),
        "poisson": (p.linear_model(X, np.round(Y**2), "poisson", l1), w),
        "softmax": (p.linear_model(X, LABELS, "softmax", l1), POINT[:3]),
        "own score loss": (p.linear_model(X, Y, log_cosh, l1), w),
        "composite": (p.composite(misfit, (X, Y), jp.prox.L1(1.0), l1), w),
        "terms": (p.linear_model(X, Y, "squared", l1 + jp.prox.Composed(l1, differences), **options), pair),
        "aux": (jp.Problem(squares_and_size, (X, Y), l1, has_aux=True), w),
        "key": (jp.Problem(noisy_squares, (X, Y), l1, takes_key=True), w),
        "own stream": (jp.Problem(squares, jp.Stream(draw_rows, 10, evaluation_size=16), l1), w),
        "sharded": (jp.Problem(squares, jp.data.shard_rows((scipy.sparse.csr_array(X), Y), mesh), l1), w),
    }


def estimators():
    """Each with the data to fit it on."""
    regressor, classifier, l1 = (
        jp.estimators.ProximalRegressor,
        jp.estimators.ProximalClassifier,
        jp.prox.L1(0.05),
    )
    table = pd.DataFrame(X, columns=["a", "b", "c"])
    return {
        "regressor": (regressor(l1, loss="huber"), X, Y),
        "classifier": (classifier(l1), X, LABELS),
        "quantile": (regressor(l1, loss="quantile", quantile=0.8), table, Y),
        "fused": (regressor(l1 + jp.prox.Composed(l1, differences), fit_intercept=False), X, Y),
        "hinge": (classifier(jp.prox.SquaredL2(0.1), loss="hinge", class_weight="balanced"), X, Y > 0.5),
    }


def objects():
    """What users pickle, by kind and name."""
    s, l1 = jp.schedules, jp.prox.L1(0.05)
    options = {"prox_step": 0.5, "weak_convexity": 0.1, "inner_steps": 4, "outer_steps": 2, "final_steps": 4}
    return {
        "regularizer": regularizers(),
        "problem": problems(),
        "estimator": {name: model.fit(*data) for name, (model, *data) in estimators().items()},
        "unfitted": {name: model for name, (model, *_) in estimators().items()},
        "schedule": {
            "polynomial": s.polynomial(0.5, 0.75, offset=3.0),
            "constant_total": s.constant_total(2.0, 3),
            "geometric_total": s.geometric_total(0.5, 2.0),
            "per_epoch": s.per_epoch(s.polynomial(0.5), 2),
            "solodov": s.solodov(0.5),
            "cubic_ramp": s.cubic_ramp(0.8, 4, begin=0.1, end=0.9),
        },
        "result": {name: runs.solve(name, 1) for name in runs.OPTIMIZERS},
        "stop": {name: stops.record(name) for name in stops.STOPS},
        "record": {
            "path": jp.regularization_path(
                jp.problems.linear_model(X, Y, "squared"), POINT[0], jp.prox.L1, 3
            ),
            "two_phase_pgsg": jp.two_phase_pgsg(
                jp.Problem(squares, (X, Y), l1), runs.START, key=None, copies=2, **options
            ),
            "budget": s.pgsg_budget(0.5, lipschitz=1.0, weak_convexity=1.0, gap=1.0),
            "near_stationarity": jp.measures.near_stationarity(runs.LASSO, runs.START, 0.5),
            "status": jp.Status.DIVERGED,
            "solve_batches": jp.solve_batches(
                jp.Problem(squares, None, l1), runs.START, jp.norm_sgd(0.1, l1), [(runs.X, runs.Y)] * 2
            ),
            "summary": jp.networks.summary({"w": POINT * (POINT > 0)}),
        },
    }


def by_name(tree):
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def settings(thing):
    """The plain arguments that an object was made with, as text, so that they compare exactly."""
    found = {name: getattr(thing, name, ...) for name, *_ in signature(type(thing))}
    return {name: repr(one) for name, one in found.items() if isinstance(one, int | float | str | None)}


# Every release's copy of an object shares one compilation of these.
@jax.jit
def members(phi, x):
    return phi.value(phi.prox(x, 0.7)), phi.prox(x, 0.7), phi.subgradient(x)


objective_and_gradient = jax.jit(jax.value_and_grad(jp.Problem.objective, 1))


def answers(kind, thing):
    """What an object says, as NumPy arrays. Records name them by position, so new ones go last."""
    if kind == "regularizer":
        points = {"LogDet": POINT.T @ POINT, "PSDCone": POINT[:3], "SortedL1": POINT.ravel()}
        x = points.get(type(thing).__name__, POINT)
        return by_name((members(thing, x), thing.weak_convexity, settings(thing)))
    if kind == "problem":
        problem, point, *planted = thing
        found, error = objective_and_gradient(problem, point), planted and planted[1](point)
        return by_name((found, problem.smooth, problem.steps_per_epoch(4), error, settings(problem)))
    if kind == "estimator":
        names = getattr(thing, "feature_names_in_", None)
        rows = X if names is None else pd.DataFrame(X, columns=names)
        scores = getattr(thing, "predict_proba", getattr(thing, "decision_function", thing.predict))(rows)
        fitted = thing.predict(rows), thing.n_iter_, thing.n_features_in_, getattr(thing, "classes_", None)
        strength = thing.get_params().get("regularizer__strength")
        return by_name((scores, thing.coef_, thing.intercept_, strength, fitted, names, settings(thing)))
    if kind == "unfitted":
        return by_name((settings(thing), thing.regularizer.value(POINT)))
    if isinstance(thing, tuple) and hasattr(thing[0], "layer"):  # a summary of a network
        return by_name([row._asdict() for row in thing])
    if kind == "schedule":
        rules = thing._asdict() if isinstance(thing, tuple) else {"rate": thing}
        return by_name({name: [rule(k) for k in range(4)] for name, rule in rules.items()})
    return by_name(thing)


def write(folder):
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    made = objects()
    stored = {
        (kind, name): (pickle.dumps(thing), {path: a.tolist() for path, a in answers(kind, thing).items()})
        for kind, things in made.items()
        for name, thing in things.items()
    }
    (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    runs.save_fixture(stops.checkpoint_of(folder.name), made["stop"])


if __name__ == "__main__":
    # A pickle of this module's functions must not name `__main__`.
    importlib.import_module("tests.release.record").write(pathlib.Path(sys.argv[1]))
