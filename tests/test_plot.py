import subprocess
import sys

import numpy as np
import pytest

import jaxprox as jp

pytestmark = pytest.mark.usefixtures("quick_compilation")

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()


def result(values, diverged_after=None, name="objective"):
    values = np.asarray(values)
    last = np.broadcast_to(-1 if diverged_after is None else diverged_after, values.shape[:-1])
    status = np.where(last < 0, jp.Status.MAX_EPOCHS, jp.Status.DIVERGED)
    return jp.Result(None, None, {name: values}, status, np.where(last < 0, values.shape[-1] - 1, last), 0, 0)


def band_at(ax, x):
    vertices = ax.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_history_draws_the_median_and_the_quantiles(ax):
    values = np.random.default_rng(0).random((8, 5)) + 2
    assert jp.plot.history({"many": result(values), "one": result(values[0])}, ax=ax, baseline=2.0) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(values, 0) - 2)
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, [np.arange(5), values[0] - 2])
    np.testing.assert_allclose(band_at(ax, 3), np.quantile(values[:, 3] - 2, [0.1, 0.9]))
    assert len(ax.collections) == 1
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["many", "one"]
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("values", "scale"),
    [([1, 0.5], "linear"), ([1, 1e-3, 0], "log"), ([100, 1, -1], "linear"), ([0], "linear")],
)
def test_the_axis_is_logarithmic_for_a_wide_positive_range(ax, values, scale):
    assert jp.plot.history(result(values), ax=ax).get_yscale() == scale


def test_a_diverged_trial_is_not_drawn_as_if_it_had_settled(ax):
    jp.plot.history(result([[1, 1, 1, 1], [2, 2, 2, 2], [3, 3, 3, 3]], [0, 2, -1]), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [2, 3, 3, np.nan])


def test_sparsity_and_rank_mark_a_reference(ax):
    jp.plot.sparsity(result([0.0, 0.5], name="sparsity"), ax=ax, reference=0.75)
    assert ax.lines[1].get_ydata()[0] == 0.75
    assert ax.yaxis.get_major_formatter()(0.5).startswith("50")
    other = jp.plot.rank(result([[2, 1], [2, 1]], name="rank"), reference=1, linestyle="--")
    assert other is not ax and other.lines[0].get_linestyle() == "--"
    assert np.all(other.get_yticks() % 1 == 0)
    matplotlib.pyplot.close(other.figure)


def test_sensitivity_shows_the_last_value_or_the_epochs_to_a_target(ax):
    sweep = result([[9, 1, 0.5], [9, 8, 2], [9, 7, 7], [9, 9, 8]], [-1, -1, 1, -1])
    rates = [1.0, 0.1, 10.0, 0.01]
    jp.plot.sensitivity(rates, sweep, ax=ax)
    jp.plot.sensitivity(rates, sweep, ax=ax, baseline=1.0, target=1.0)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [sorted(rates), [8, 2, 0.5, np.nan]])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [np.nan, 2, 1, np.nan])
    assert ax.get_xscale() == "log" and ax.get_xlim()[1] >= 10


def test_a_real_sweep_is_drawn(ax):
    import jax

    problem, rates = jp.Problem(lambda x, _: x**2 / 2), np.array([0.1, 0.5], np.float32)
    sweep = jax.vmap(lambda a: jp.solve(problem, 1.0, jp.prox_sgd(a, jp.prox.Zero()), epochs=3, trials=2))
    jp.plot.sensitivity(rates, sweep(rates), "residual", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (1 - rates) ** 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.plot.history([result([1.0])]), "dict of them by label"),
        (lambda: jp.plot.history({}), "dict of them by label"),
        (lambda: jp.plot.rank(result([1.0])), "no 'rank' in its history"),
        (
            lambda: jp.plot.history(jp.Result(0, 0, {"x": np.ones((3, 2))}, 1, 2, 0, 0), "x"),
            "one real number",
        ),
        (lambda: jp.plot.history(result([1.0]), band=80), "`band`"),
        (lambda: jp.plot.history(result([1.0]), ax=[1, 2]), "`ax`"),
        (lambda: jp.plot.history(result([1.0]), baseline=np.nan), "`baseline`"),
        (lambda: jp.plot.sensitivity([1.0, 2.0], result([[1.0]])), "`rates` has shape"),
        (lambda: jp.plot.sensitivity([0.0], result([[1.0]])), "`rates` must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_jaxprox_imports_without_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import jaxprox; jaxprox.plot._axes(None)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "`jaxprox.plot` needs matplotlib" in run.stderr


def test_a_path_shows_the_coefficients_that_move(ax):
    params = {"coef": np.array([[0.0, 0, 0], [1, 0, 0], [2, 0, -1]]), "intercept": np.ones(3)}
    path = jp.RegularizationPath(np.array([4.0, 2, 1]), params, None, None, None, None)
    jp.plot.path(path, ax=ax, labels=["a", "b", "c"])
    assert [line.get_ydata().tolist() for line in ax.lines] == [[2, 1, 0], [-1, 0, 0]]
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "c"]
    assert ax.xaxis_inverted() and ax.get_xscale() == "log"
    with pytest.raises(ValueError, match="each of 3"):
        jp.plot.path(path, ax=ax, labels=["a"])
