"""`normal_map` around every optimiser that optax exports, on a lasso."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib
from sklearn.linear_model import Lasso

import jaxprox as jp
from tests.support import regression, slow

pytestmark = pytest.mark.usefixtures("standard_promotion", "quick_compilation")
X, Y = (array.astype(np.float32) for array in regression(40, 6))
EXACT = Lasso(0.1, fit_intercept=False, tol=1e-10).fit(X.astype(float), Y).coef_
STEPS = 20_000


def decay(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


# Any other takes a rate that decays from 0.05, and no weight decay.
SPECIAL = {
    "adadelta": lambda: optax.adadelta(decay(1.0)),
    "adagrad": lambda: optax.adagrad(0.5),
    "cocob": contrib.cocob,
    "dadapt_adamw": lambda: contrib.dadapt_adamw(decay(1.0)),
    "dog": contrib.dog,
    "dowg": contrib.dowg,
    "dpsgd": lambda: optax.chain(per_example(), contrib.dpsgd(decay(0.1), 10.0, 1e-4, 0)),
    "lbfgs": optax.lbfgs,
    "lars": lambda: optax.lars(decay(10.0)),
    "lookahead": lambda: optax.lookahead(optax.sgd(0.1), 5, 0.5),
    "mechanize": lambda: contrib.mechanize(optax.sgd(1.0), weight_decay=0.0),
    "momo": contrib.momo,
    "momo_adam": contrib.momo_adam,
    "noisy_sgd": lambda: optax.noisy_sgd(decay(0.05), key=0),
    "optimistic_adam": lambda: optax.optimistic_adam(0.002),
    "polyak_sgd": lambda: optax.polyak_sgd(0.5),
    "prodigy": lambda: contrib.prodigy(decay(1.0)),
    "rprop": lambda: optax.rprop(0.01),
    "sam": lambda: contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True),
    "schedule_free": lambda: contrib.schedule_free(optax.sgd(0.1), 0.1),
    "schedule_free_adamw": lambda: contrib.schedule_free_adamw(0.05),
    "schedule_free_sgd": lambda: contrib.schedule_free_sgd(0.1),
    "sm3": lambda: optax.sm3(0.5),
}
REFUSED = {"lookahead": "pair of fast and slow"}


def per_example():
    return optax.stateless_with_tree_map(lambda grads, _: grads[None])


def exported():
    """The factories that take a rate or an optimiser, or are in optax's file of aliases. Links are not."""
    found = {}
    for module in (optax, contrib):
        for name, factory in vars(module).items():
            if inspect.isfunction(factory) and not name.startswith(("_", "scale")):
                arguments = set(inspect.signature(factory).parameters)
                wraps = arguments & {"learning_rate", "base_optimizer", "fast_optimizer", "adv_optimizer"}
                if wraps or factory.__module__.endswith(".alias"):
                    found[name] = factory
    return found


def build(name):
    if name in SPECIAL:
        return SPECIAL[name]()
    factory = exported()[name]
    no_decay = {"weight_decay": 0.0} if "weight_decay" in inspect.signature(factory).parameters else {}
    return factory(decay(0.05), **no_decay)


def loss(w):
    return optax.l2_loss(X @ w.ravel(), Y).mean()


def train(name):
    optimizer = jp.normal_map(build(name), jp.prox.L1(0.1))
    functions = {"sophia": {"obj_fn": loss}, "sam": {"grad_fn": lambda w, _: jax.grad(loss)(w)}}

    def step(_, carry):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        extra = functions.get(name, {"value": value, "grad": grads, "value_fn": loss})
        updates, state = optimizer.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    start = jnp.full((3, 2), 0.3)  # A matrix, for the optimisers that treat those apart.
    steps = 100 if name == "lbfgs" else STEPS
    params, state = jax.jit(lambda: jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start))))()
    return np.ravel(jp.eval_params(state, params))


def test_the_search_finds_the_optimisers():
    assert len(exported()) > 40 and {"adam", "lbfgs", "polyak_sgd", "muon", "sam"} <= exported().keys()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", [name if name in ("adamw", "sam") else slow(name) for name in exported()])
def test_an_optimiser_solves_the_lasso_or_is_refused(name):
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            train(name)
        return
    found = train(name)
    assert 0 < np.count_nonzero(EXACT) < len(EXACT)
    np.testing.assert_array_equal(found == 0, EXACT == 0)
    np.testing.assert_allclose(found, EXACT, rtol=0, atol=1e-3)
