"""Drawing many batches at once must not tie them together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox._engines.stepping._draws import draw_batches

pytestmark = pytest.mark.usefixtures("quick_compilation")

SAMPLERS = {
    "independent": lambda key, size: jax.random.uniform(key, (size,)),
    "shared": lambda key, size: jnp.full(size, jax.random.uniform(key)),
    "no example axis": lambda key, size: jax.random.uniform(key, (2,)),
    "small pool": lambda key, size: jax.random.choice(key, jnp.linspace(0, 1, 100), (size,), replace=False),
}


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("sample", SAMPLERS.values(), ids=SAMPLERS)
def test_batches_are_independent_for_any_sampler(sample):
    keys = jax.random.split(jax.random.key(0), 400)
    batches = np.asarray(jax.jit(draw_batches, static_argnums=1)(jp.Stream(sample, 10), 2, keys))
    assert batches.shape == (400, 2)
    assert batches[:, 0].std() == pytest.approx(12**-0.5, abs=0.03)
    assert abs(np.corrcoef(batches[1:, 0], batches[:-1, 0])[0, 1]) < 0.17


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(
    ("sample", "can_be_cut"),
    [
        (lambda key, n: jnp.tanh(jax.random.normal(key, (n, 3)) @ jnp.ones(3)), True),
        (lambda key, n: jnp.arange(9.0)[jax.random.randint(key, (n,), 0, 9)], True),
        (lambda key, n: jnp.arange(n) % 2 + jax.random.normal(key, (n,)), False),
        (lambda key, n: np.linspace(0, 1, n) + jax.random.normal(key, (n,)), False),
        (lambda key, n: jax.random.normal(key, (n,)) / n**0.5, False),
        (lambda key, n: jax.nn.softmax(jax.random.normal(key, (n,))), False),
        (lambda key, n: jnp.cumsum(jax.random.normal(key, (n,))), False),
    ],
)
def test_a_large_draw_is_cut_up_only_if_its_examples_are_independent(sample, can_be_cut):
    keys = jax.random.split(jax.random.key(0), 5)
    drawn = jax.jit(lambda: draw_batches(jp.Stream(sample, 20), 4, keys))()
    expected = sample(keys[0], 20).reshape(5, 4) if can_be_cut else jax.vmap(lambda key: sample(key, 4))(keys)
    np.testing.assert_allclose(drawn, expected, atol=1e-5)
