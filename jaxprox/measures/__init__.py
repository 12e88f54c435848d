"""Measures of stationarity and of structure. All run under `jit` and `vmap`."""

from jaxprox.measures._moreau import NearStationarity, moreau_residual, near_stationarity
from jaxprox.measures._smooth import merit, natural_residual, normal_map_residual, subdifferential_distance
from jaxprox.measures._structure import identification_epoch, rank, sparsity

__all__ = [
    "NearStationarity",
    "identification_epoch",
    "merit",
    "moreau_residual",
    "natural_residual",
    "near_stationarity",
    "normal_map_residual",
    "rank",
    "sparsity",
    "subdifferential_distance",
]
