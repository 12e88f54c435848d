"""Records what a release promises: its public names and signatures, and pickles with their answers.

`python -m tests.release.record FOLDER` writes a new record. Never replace an old one: users have such files.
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
import scipy.sparse

import jaxprox as jp
from tests.ecosystem import runs

MODULES = [jp, jp.data, jp.estimators, jp.measures, jp.networks, jp.plot, jp.problems, jp.prox, jp.schedules]
# Records depend on all of this, so it draws no random numbers.
POINT = 2 * np.sin(np.arange(1, 13, dtype=np.float32) ** 2).reshape(4, 3)
X = np.sin(np.arange(90.0) ** 2).reshape(30, 3)
Y = X @ [1, 0, -2] + np.cos(np.arange(30)) / 10
LABELS = np.array(["ant", "bee", "cow"])[np.digitize(Y, [-0.7, 0.7])]


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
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
    return found | {f"jaxprox.Status({status.value}) is {status.name}": None for status in jp.Status}


def shift(x, step):
    return x - step


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def residual_of(row):
    return jp.prox.AbsResidual(*row)


def regularizers():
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
        p.LowRank(2),
        p.Masked(l1, True),
        p.NMSparse(2, 4, axis=0),
        p.PSDCone(),
        p.Projection(optax.projections.projection_non_negative),
        p.Quadratic(rows.T @ rows),
        p.Restricted(l1, p.L2Ball(2.0)),
        p.Rotated(l1, jnp.flip),
        p.Separable(l1),
        p.SingularValues(p.MCP(0.5, 3.0)),
        p.SortedL1(np.linspace(1, 0, 12)),
        p.SparseGroup(0.2, 0.3, axis=1),
        p.TotalVariation1D(0.5),
    ]
    return {type(phi).__name__: phi for phi in made}


def problems():
    """Each with a point to evaluate it at."""
    p, key, l1, w = jp.problems, jax.random.key(0), jp.prox.L1(0.1), POINT[0]
    pair, options = {"coef": w, "intercept": w[0]}, {"fit_intercept": True, "sample_weight": np.arange(30)}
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
    }


def objects():
    """What users pickle, by kind and name."""
    s, l1 = jp.schedules, jp.prox.L1(0.05)
    options = {"prox_step": 0.5, "weak_convexity": 0.1, "inner_steps": 4, "outer_steps": 2, "final_steps": 4}
    return {
        "regularizer": regularizers(),
        "problem": problems(),
        "estimator": {
            "regressor": jp.estimators.ProximalRegressor(l1, loss="huber").fit(X, Y),
            "classifier": jp.estimators.ProximalClassifier(l1).fit(X, LABELS),
        },
        "schedule": {
            "polynomial": s.polynomial(0.5, 0.75, offset=3.0),
            "constant_total": s.constant_total(2.0, 3),
            "geometric_total": s.geometric_total(0.5, 2.0),
            "per_epoch": s.per_epoch(s.polynomial(0.5), 2),
            "solodov": s.solodov(0.5),
        },
        "result": {name: runs.solve(name, 1) for name in runs.OPTIMIZERS},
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
        },
    }


def by_name(tree):
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def answers(kind, thing):
    """What an object says, as NumPy arrays."""
    if kind == "regularizer":
        x = {"PSDCone": POINT[:3], "SortedL1": POINT.ravel()}.get(type(thing).__name__, POINT)

        def members(phi, x):
            return phi.value(phi.prox(x, 0.7)), phi.prox(x, 0.7), phi.subgradient(x)

        return by_name((jax.jit(members)(thing, x), thing.weak_convexity))
    if kind == "problem":
        problem, point, *planted = thing
        found = jax.jit(jax.value_and_grad(jp.Problem.objective, 1))(problem, point)
        return by_name((found, problem.smooth, problem.steps_per_epoch(4), planted and planted[1](point)))
    if kind == "estimator":
        classifies = hasattr(thing, "classes_")
        scores = thing.predict_proba(X) if classifies else thing.predict(X)
        return by_name((scores, thing.coef_, thing.intercept_, thing.get_params()["regularizer__strength"]))
    if kind == "schedule":
        rules = thing._asdict() if isinstance(thing, tuple) else {"rate": thing}
        return by_name({name: [rule(k) for k in range(4)] for name, rule in rules.items()})
    return by_name(thing)


def write(folder):
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = {
        (kind, name): (pickle.dumps(thing), {path: a.tolist() for path, a in answers(kind, thing).items()})
        for kind, things in objects().items()
        for name, thing in things.items()
    }
    (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(stored)))


if __name__ == "__main__":
    # A pickle of this module's functions must not name `__main__`.
    importlib.import_module("tests.release.record").write(pathlib.Path(sys.argv[1]))
