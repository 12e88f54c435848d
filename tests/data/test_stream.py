import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_the_objective_is_estimated_on_a_sample_of_the_stated_size():
    stream = jp.Stream(lambda key, size: jnp.arange(float(size)), 50, evaluation_size=7)
    problem = jp.Problem(lambda x, batch: jnp.mean((x - batch) ** 2), stream)
    assert problem.objective(0.3) == pytest.approx(np.mean((0.3 - np.arange(7)) ** 2))
    assert problem.steps_per_epoch(8) == 7
