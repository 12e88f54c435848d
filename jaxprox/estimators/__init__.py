"""scikit-learn estimators: linear models with any regulariser."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("`jaxprox.estimators` needs scikit-learn. Run `pip install scikit-learn`.")

from jaxprox.estimators._models import ProximalClassifier, ProximalRegressor

__all__ = ["ProximalClassifier", "ProximalRegressor"]
