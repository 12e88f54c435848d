"""Bad input gets an error that names the argument, before anything compiles."""

import jax
import numpy as np
import pytest

from jaxprox import prox as p

X = np.ones((2, 3), np.float32)
PENALTIES = """
    L1 SquaredL2 L2 LInf GroupL2 GroupMCP TotalVariation1D Huber Nuclear LogBarrier Entropy
    MCP SCAD LogSum StudentT L0 LHalf
"""
BALLS = "L1Ball L2Ball LInfBall NuclearBall Sphere"


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, "strength") for kind in PENALTIES.split()]
    + [(kind, "radius") for kind in BALLS.split()]
    + [("Simplex", "total"), ("CappedSimplex", "total")],
)
@pytest.mark.parametrize("value", [-1.0, np.nan, "1"])
def test_a_size_must_be_a_number_of_at_least_zero(kind, name, value, compilations):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        getattr(p, kind)(value)
    assert not compilations


BAD = [
    ("l2", lambda: p.ElasticNet(1.0, -1.0)),
    ("l1", lambda: p.SparseGroup(-1.0, 1.0)),
    ("l1", lambda: p.FusedLasso(-1.0, 1.0)),
    ("lower", lambda: p.Box(1.0, 0.0)),
    ("lower", lambda: p.Box({"a": 0.0, "b": 2.0}, {"a": 1.0, "b": np.array([3.0, 1.0])})),
    ("strength", lambda: p.L2(np.ones(3))),
    ("strength", lambda: p.L1(np.ones(2))),
    ("strength", lambda: p.L1({"w": 1.0})),
    ("strength", lambda: p.Nuclear(np.ones(2))),
    ("strength", lambda: p.GroupL2(np.ones(3), axis=1)),
    ("strength", lambda: p.TotalVariation1D(np.ones(6))),
    ("gamma", lambda: p.MCP(1.0, 0.0)),
    ("gamma", lambda: p.SCAD(1.0, 1.0)),
    ("cap", lambda: p.CappedL1(1.0, 0.0)),
    ("scale", lambda: p.LogSum(1.0, 0.0)),
    ("delta", lambda: p.Huber(1.0, 0.0)),
    ("quantile", lambda: p.Pinball(1.0, 1.5)),
    ("strength", lambda: p.Pinball(-1.0, 0.5)),
    ("axis", lambda: p.GroupL2(1.0, axis=2)),
    ("axis", lambda: p.GroupL2(1.0, axis=0, groups=[0, 0, 1])),
    ("axis", lambda: p.AlongAxis(p.Simplex(), axis=None)),
    ("groups", lambda: p.GroupL2(1.0, groups=[0, 1])),
    ("groups", lambda: p.GroupL2(1.0, groups=[0.5, 1.0, 1.0])),
    ("groups", lambda: p.GroupL2(1.0, groups=[[0, 1], [2]])),
    ("weights", lambda: p.SortedL1([1.0, 2.0])),
    ("weights", lambda: p.SortedL1([2.0, 1.0])),
    ("total", lambda: p.CappedSimplex(7.0)),
    ("a", lambda: p.HalfSpace(0 * X, 1.0)),
    ("a", lambda: p.Hyperplane(np.ones(2), 1.0)),
    ("b", lambda: p.AffineSet(np.ones((2, 6)), [1.0])),
    ("matrix @ x = b", lambda: p.AffineSet(np.ones((2, 6)), [1.0, 2.0])),
    ("matrix", lambda: p.AffineSet(np.eye(2), [1.0, 2.0])),
    ("matrix", lambda: p.Quadratic(-np.eye(6))),
    ("x", lambda: p.PSDCone()),
    ("k", lambda: p.KSparse(1.5)),
    ("m", lambda: p.NMSparse(4, 2)),
    ("m", lambda: p.NMSparse(2, 4)),
    ("rank", lambda: p.LowRank(-1)),
    ("values", lambda: p.Grid([])),
    ("sets", lambda: p.Intersection(p.Simplex())),
    ("sets[1]", lambda: p.Intersection([p.Simplex(), p.KSparse(1)])),
    ("constraint", lambda: p.Restricted(p.NonNegative(), p.L1(1.0))),
    ("regularizer", lambda: p.Restricted(p.MCP(1.0), p.Simplex())),
    ("regularizer", lambda: p.Conjugate(p.L0(1.0))),
    ("regularizer", lambda: p.Shifted(1.0, 1.0)),
    ("center", lambda: p.Shifted(p.L1(1.0), np.nan)),
    ("center", lambda: p.Shifted(p.L1(1.0), 1j)),
    ("factor", lambda: p.Scaled(p.L1(1.0), -1.0)),
    ("smoothing", lambda: p.MoreauEnvelope(p.L1(1.0), 0.0)),
    ("transform", lambda: p.Rotated(p.L1(1.0), 2 * np.eye(6))),
    ("transform", lambda: p.Rotated(p.L1(1.0), lambda x: x[0])),
    ("prox_fn", lambda: p.Custom(np.sum, lambda x, step: x[0])),
    ("projection_fn", lambda: p.Projection(1.0)),
    ("mask", lambda: p.Masked(p.L1(1.0), X > 0)),
    ("tree_of_regularizers", lambda: p.Separable({"w": p.L1(1.0)})),
]


@pytest.mark.parametrize(("name", "make"), BAD, ids=[name for name, _ in BAD])
def test_the_error_names_the_argument(name, make, compilations):
    with pytest.raises((ValueError, TypeError)) as error:
        jax.eval_shape(lambda x: make().prox(x, 1.0), X)
    assert f"`{name}`" in str(error.value) and not compilations
