"""The estimators as scikit-learn's tools expect them."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxprox.estimators import ProximalClassifier, ProximalRegressor
from jaxprox.prox import L1, GroupL2

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.usefixtures("quick_compilation"),
]


@pytest.mark.slow
@parametrize_with_checks(
    [ProximalRegressor(L1(0.01)), ProximalRegressor(GroupL2(0.01, axis=1)), ProximalClassifier(L1(0.01))]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_grid_search_in_a_pipeline_scores_like_lasso_and_compiles_once(compilations):
    X, y = load_diabetes(return_X_y=True)
    X, y, strengths = X[:303], y[:303], [0.1, 2.0, 20.0]
    ours = make_pipeline(StandardScaler(), ProximalRegressor(L1(1.0))).fit(X[:200], y[:200])
    compilations.clear()
    ours = GridSearchCV(ours, {"proximalregressor__regularizer__strength": strengths}, refit=False).fit(X, y)
    theirs = make_pipeline(StandardScaler(), Lasso(tol=1e-12, max_iter=10**5))
    theirs = GridSearchCV(theirs, {"lasso__alpha": strengths}).fit(X, y)
    np.testing.assert_allclose(*(one.cv_results_["mean_test_score"] for one in (ours, theirs)), atol=1e-6)
    assert not compilations


@pytest.mark.slow
def test_a_grid_search_over_regularizers_with_a_data_frame_and_string_labels():
    iris = load_iris(as_frame=True)
    X, y = iris.data, iris.target_names[iris.target]
    grid = {"regularizer": [L1(10.0), L1(0.01)]}
    search = GridSearchCV(ProximalClassifier(), grid, cv=3).fit(X, y)
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    assert model.regularizer.strength == 0.01 and model.score(X, y) > 0.95
    assert list(model.feature_names_in_) == list(X.columns) and model.predict(X[:1])[0] == "setosa"
    assert type(model.coef_) is np.ndarray and model.coef_.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_nested_parameters_copy_the_regularizer_and_are_checked():
    groups = GroupL2(1.0, groups=[0, 0, 1])
    model = clone(ProximalRegressor(groups)).set_params(regularizer__strength=2.0)
    assert (groups.strength, model.get_params()["regularizer__strength"]) == (1.0, 2.0)
    assert model.regularizer.value(np.array([3.0, 4.0, 1.0])) == 12
    with pytest.raises(ValueError, match=r"regularizer__alpha.*strength"):
        model.set_params(regularizer__alpha=1.0)
    with pytest.raises(ValueError, match="at least 0"):
        model.set_params(regularizer__strength=-1.0)


def test_stopping_short_warns_and_a_warm_start_goes_on():
    X, y = load_diabetes(return_X_y=True)
    X, y, model = X[:250], y[:250], ProximalRegressor(L1(0.01), max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter=1 ?`"):
        model.fit(X, y)
    assert model.set_params(max_iter=1000).fit(X, y).n_iter_ > 1
    assert model.fit(X, y).n_iter_ == 1
    with pytest.raises(ValueError, match="warm_start"):
        model.fit(X[:, :3], y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ProximalClassifier(loss="hinge"), "OneVsRestClassifier"),
        (ProximalRegressor(loss="quantile", quantile=90), "`quantile` must be between 0 and 1"),
        (ProximalRegressor(tol="best"), "`tol` must be one of"),
        (ProximalRegressor(loss="logistic"), "`loss` must be one of"),
        (ProximalClassifier(loss="tanh"), "OneVsRestClassifier"),
        (ProximalClassifier(class_weight={0: -1}), "class_weight"),
        (ProximalRegressor("l1"), r"jaxprox\.prox\.L1"),
        (ProximalRegressor(tol=-1), "tol"),
        (ProximalRegressor(max_iter=0), "max_iter"),
        (ProximalRegressor(fit_intercept="no"), "fit_intercept"),
    ],
)
def test_bad_options_are_refused(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(np.eye(3), [0, 1, 2])


@pytest.mark.slow
def test_scikit_learn_is_imported_only_on_use():
    code = "import sys, jaxprox; assert 'sklearn' not in sys.modules; jaxprox.estimators.ProximalRegressor"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_first_fit_is_one_compilation(compilations):
    X = np.random.default_rng(0).standard_normal((300, 37))
    model = ProximalRegressor(L1(0.2), tol=1e-4).fit(X, X[:, 0])
    assert len(compilations) == 1 and np.flatnonzero(model.coef_).tolist() == [0]
