"""A fast path does a method's arithmetic in its own way, so it must not stand in for a subclass."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox._engines.stepping._choice import stepping_engine
from jaxprox._engines.stepping._lazy import LazySteps
from jaxprox._engines.stepping._linear_svrg import LinearSVRG
from jaxprox._engines.stepping._steps import Steps
from jaxprox.methods._normal_map import Descent, NormalMap
from jaxprox.methods._prox_rr import ProxRR
from jaxprox.methods._prox_sgd import ProxSGD
from jaxprox.methods._svrg import SVRG
from tests.support import soft, uneven_matrix

pytestmark = pytest.mark.usefixtures("x64", "standard_promotion", "quick_compilation")

X, Y, START, L1 = uneven_matrix(), np.linspace(-1, 2, 40), np.linspace(-1, 1, 300), jp.prox.L1(0.02)
STEPS = 10

# A class, its fields after the regulariser, the data, and the engine that the class itself gets.
FAST_PATHS = {
    "lazy prox_sgd": (ProxSGD, (0.3,), X, LazySteps),
    "lazy prox_rr": (ProxRR, (0.3, STEPS), X, LazySteps),
    "lazy norm_sgd": (NormalMap, (Descent(0.3), 0.6), X, LazySteps),
    "norm_sgd without counters": (NormalMap, (Descent(0.3), 0.6), X.toarray(), Steps),
    "norm_prr without counters": (NormalMap, (Descent(0.3, STEPS), 0.6), X.toarray(), Steps),
    "linear svrg": (SVRG, (0.3, STEPS), X.toarray(), LinearSVRG),
}


def two_epochs(problem, method):
    return jp.solve(problem, START, method.transformation(), epochs=2, batch_size=4, metrics={}).params


@pytest.mark.parametrize(("base", "fields", "matrix", "engine"), FAST_PATHS.values(), ids=FAST_PATHS)
def test_a_subclass_takes_its_own_steps(base, fields, matrix, engine):
    class Drifting(base):
        def step(self, grads, state, params, **extra):
            # The move depends on the counters, which a fast path would hold back.
            counters = state.inner_state if base is NormalMap else state
            taken = counters[0] if self.epoch_length() is None else STEPS * counters[0] + counters[1]
            return params + 0.25 * (taken + 1), super().step(grads, state, params, **extra)[1]

    problem = jp.problems.linear_model(matrix, Y, "squared", L1)
    assert type(stepping_engine(problem, START, base(L1, *fields).transformation(), 4, "reshuffle")) is engine
    expected = START + 0.25 * sum(range(2 * STEPS + 1))
    np.testing.assert_allclose(two_epochs(problem, Drifting(L1, *fields)), expected, rtol=1e-12)


@pytest.mark.parametrize("matrix", [X, X.toarray()], ids=["lazy", "without counters"])
def test_a_subclass_of_the_inner_descent_makes_its_own_updates(matrix):
    class Drifting(Descent):
        def update(self, grads, state, params, **extra):
            return jnp.full_like(grads, 0.25), state

    found = two_epochs(jp.problems.linear_model(matrix, Y, "squared", L1), NormalMap(L1, Drifting(0.3), 0.6))
    np.testing.assert_allclose(found, soft(START + 0.012 * np.sign(START) + 5, 0.012), rtol=1e-12)
