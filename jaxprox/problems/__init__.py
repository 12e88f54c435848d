"""Ready-made problems."""

from jaxprox.problems._block_model import censored_block_model, planted_censored_block_model
from jaxprox.problems._composite import composite
from jaxprox.problems._decomposition import low_rank_plus_sparse, planted_low_rank_plus_sparse
from jaxprox.problems._factorization import (
    matrix_sensing,
    nonnegative_completion,
    nonnegative_factorization,
    planted_matrix_sensing,
    planted_nonnegative_completion,
    planted_nonnegative_factorization,
)
from jaxprox.problems._linear import linear_model
from jaxprox.problems._multiclass import multiclass_model, planted_multiclass_model
from jaxprox.problems._phase_retrieval import (
    phase_retrieval,
    planted_phase_retrieval,
    population_phase_retrieval,
)
from jaxprox.problems._planted import Planted
from jaxprox.problems._trimmed import planted_trimmed_estimation, trimmed_estimation

__all__ = [
    "Planted",
    "censored_block_model",
    "composite",
    "linear_model",
    "low_rank_plus_sparse",
    "matrix_sensing",
    "multiclass_model",
    "nonnegative_completion",
    "nonnegative_factorization",
    "phase_retrieval",
    "planted_censored_block_model",
    "planted_low_rank_plus_sparse",
    "planted_matrix_sensing",
    "planted_multiclass_model",
    "planted_nonnegative_completion",
    "planted_nonnegative_factorization",
    "planted_phase_retrieval",
    "planted_trimmed_estimation",
    "population_phase_retrieval",
    "trimmed_estimation",
]
