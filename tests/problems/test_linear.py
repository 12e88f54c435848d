import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special

import jaxprox as jp
from jaxprox.problems import linear_model
from tests.support import regression, soft

X, Y = regression()
SIGNS, W = np.sign(Y), np.linspace(-1, 1, 5)
S = X @ W


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("loss", "y", "values", "slopes"),
    [
        ("logistic", SIGNS, np.log1p(np.exp(-SIGNS * S)), -SIGNS / (1 + np.exp(SIGNS * S))),
        ("tanh", SIGNS, 1 - np.tanh(SIGNS * S), -SIGNS / np.cosh(S) ** 2),
        ("hinge", SIGNS, np.maximum(0, 1 - SIGNS * S), -SIGNS * (SIGNS * S < 1)),
        ("squared", Y, (S - Y) ** 2 / 2, S - Y),
        ("absolute", Y, np.abs(S - Y), np.sign(S - Y)),
        ("huber", Y, scipy.special.huber(0.7, S - Y), np.clip(S - Y, -0.7, 0.7)),
    ],
)
def test_losses_and_gradients_match_their_formulas(loss, y, values, slopes):
    problem = linear_model(X, y, loss, jp.prox.L1(0.2), delta=0.7)
    np.testing.assert_allclose(problem.objective(W), values.mean() + 0.2 * np.abs(W).sum(), rtol=1e-12)
    np.testing.assert_allclose(jax.grad(problem.loss)(W, problem.data), X.T @ slopes / 30, atol=1e-12)
    assert problem.smooth == (loss not in ("hinge", "absolute"))


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("x64")
def test_softmax_with_weights_and_an_intercept():
    labels, weights = np.array(["b", "c", "a"] * 10), np.arange(30.0)
    params = {"coef": np.outer(W, [1, -1, 2]), "intercept": np.array([0.3, 0, 1])}
    problem = linear_model(X, labels, "softmax", jp.prox.L1(0.2), fit_intercept=True, sample_weight=weights)
    logs = scipy.special.log_softmax(X @ params["coef"] + params["intercept"], 1)[range(30), [1, 2, 0] * 10]
    np.testing.assert_allclose(
        problem.objective(params), np.average(-logs, weights=weights) + 0.2 * np.abs(params["coef"]).sum()
    )


def test_the_logistic_loss_survives_huge_margins():
    problem = linear_model([[1.0], [1.0]], [0, 1])
    value, slope = jax.value_and_grad(problem.objective)(jnp.array([1e4]))
    assert (value, slope[0]) == (5e3, 0.5)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (-1, 1), (False, True), ("no", "yes"), (-3.0, -2.0)])
def test_any_two_labels_give_the_same_model(labels):
    y = np.where(SIGNS > 0, labels[1], labels[0])
    for form in (y, pd.Series(y), pd.Series(y).astype("category"), y[:, None], y.tolist()):
        np.testing.assert_array_equal(linear_model(X, form).data[1], SIGNS)
    if y.dtype.kind != "U":
        np.testing.assert_array_equal(jax.jit(lambda X, y: linear_model(X, y).data[1])(X, y), SIGNS)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        jnp.asarray,
        pd.DataFrame,
        lambda X: pd.DataFrame(X).convert_dtypes(),
        np.ndarray.tolist,
        scipy.sparse.coo_array,
    ],
)
def test_every_kind_of_table_gives_the_same_model(convert):
    for table in (X, np.rint(3 * X).astype(int), X > 0):
        value = linear_model(convert(table), pd.Series(Y), "squared").objective(W)
        assert value == pytest.approx(np.mean((table @ W - Y) ** 2) / 2, rel=1e-5)


def spoiled(array, value):
    array = array.copy()
    array[3] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((X, np.arange(30) % 3), ValueError, "`y` has 3 classes.*softmax"),
        ((X, np.ones(30)), ValueError, "`y` has only one class"),
        ((spoiled(X, np.nan), SIGNS), ValueError, r"`X` must be finite.*\[3, 0\]"),
        ((spoiled(X, 1e300), SIGNS), ValueError, "`X` must be finite"),
        ((scipy.sparse.csr_array(spoiled(X, np.inf)), SIGNS), ValueError, r"`X` must be finite.*\[3, 0\]"),
        ((pd.DataFrame(spoiled(X, np.nan)).convert_dtypes(), SIGNS), ValueError, "`X` must be finite"),
        ((X, spoiled(SIGNS, np.nan)), ValueError, "`y` must be finite"),
        ((X, spoiled(Y, np.inf), "squared"), ValueError, "`y` must be finite"),
        ((X, ["a", None] * 15), ValueError, "`y` has missing labels"),
        ((X, SIGNS[1:]), ValueError, "`y` has 29 rows, but `X` has 30"),
        ((X[:0], SIGNS[:0]), ValueError, "`X` has no rows"),
        ((scipy.sparse.csr_array(X[:0]), SIGNS[:0]), ValueError, "`X` has no rows"),
        ((X[:, 0], SIGNS), ValueError, r"`X` must have a row.*reshape"),
        ((X, np.stack([X, X], -1), "squared"), ValueError, "`y` must hold one target"),
        ((X * 1j, SIGNS), TypeError, "`X` is complex.*`jaxprox.Problem`"),
        (
            (pd.DataFrame({"city": ["Oslo"] * 30}), SIGNS),
            TypeError,
            "`X` must be an array of numbers.*encode",
        ),
        ((X, SIGNS, "log"), ValueError, "`loss` must be one of"),
        ((X, SIGNS, "logistic", 0.1), TypeError, "`regularizer` must be a"),
    ],
)
def test_bad_input_is_named_before_any_compilation(arguments, error, message, compilations):
    with pytest.raises(error, match=message):
        linear_model(*arguments)
    assert compilations == []


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": X, "y": Y[1:]}, r"`data\['y'\]` has 29 rows"),
        ((X, spoiled(Y, np.nan)), r"`data\[1\]` must be finite"),
        ((X, 1.0), r"`data\[1\]` is a scalar"),
        (X[:0], "no rows"),
        ((), "no rows"),
        (np.array([2**40]), "too large"),
    ],
)
def test_a_problems_data_is_checked(data, message):
    with pytest.raises(ValueError, match=message):
        jp.Problem(lambda x, batch: 0.0, data)


@pytest.mark.usefixtures("quick_compilation")
def test_large_data_is_evaluated_in_slices_with_the_same_result():
    data = np.random.default_rng(0).random((4_300, 1_000), np.float32)
    sizes = []

    def loss(x, batch):
        sizes.append(len(batch))
        return x * jnp.mean(batch[:, 0])

    value, slope = jax.value_and_grad(jp.Problem(loss, data).objective)(2.0)
    assert max(sizes) < 1_000
    np.testing.assert_allclose([value / 2, slope], data[:, 0].mean(), rtol=1e-5)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("x64")
def test_residuals_match_their_formulas():
    problem, x = linear_model(X, Y, "squared", jp.prox.L1(0.8)), soft(W, 0.4)
    natural = np.linalg.norm(W - soft(W - 0.5 * X.T @ (S - Y) / 30, 0.4)) / 0.5
    np.testing.assert_allclose(jp.measures.natural_residual(problem, W, 0.5), natural)
    normal = np.linalg.norm(X.T @ (X @ x - Y) / 30 + (W - x) / 0.5)
    np.testing.assert_allclose(jp.measures.normal_map_residual(problem, W, 0.5), normal)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("features", [256, 787])
def test_one_long_row_has_the_right_value_and_gradient(features):
    row, w = np.random.default_rng(0).standard_normal((2, features))
    value, slope = jax.value_and_grad(linear_model(row[None], [1.0], "squared").objective)(w)
    np.testing.assert_allclose(value, (row @ w - 1) ** 2 / 2, rtol=1e-12)
    np.testing.assert_allclose(slope, (row @ w - 1) * row, rtol=1e-12)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("x64")
def test_traced_weights_give_the_weighted_mean():
    weights = np.linspace(0.2, 7, 30)
    value = jax.jit(lambda weights: linear_model(X, Y, "squared", sample_weight=weights).objective(W))(
        weights
    )
    np.testing.assert_allclose(value, np.average((S - Y) ** 2 / 2, weights=weights), rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((np.eye(2), [1.0, -2.0], "poisson"), {}, ValueError, "`y` must be at least 0"),
        ((np.eye(2), [1.0, 2.0], "quantile"), {"quantile": 1.0}, ValueError, "`quantile` must be between"),
    ],
)
def test_what_a_loss_cannot_take_is_refused(arguments, options, error, message):
    with pytest.raises(error, match=message):
        jp.problems.linear_model(*arguments, **options)
