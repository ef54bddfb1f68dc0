"""Low-Rank Representation in JAX: cluster subspaces, find outliers and correct errors."""

from jaxlrr import datasets, io, losses, metrics, models, prox
from jaxlrr._api.affinities import affinity, relaxed_affinity
from jaxlrr._api.clustering import Clustering, cluster
from jaxlrr._api.graphs import estimate_k, outlier_scores, spectral_clustering
from jaxlrr._api.solving import lam_range, solve, solve_clean, solve_path
from jaxlrr._solution import Solution, Status

__all__ = [
    "Clustering",
    "Solution",
    "Status",
    "affinity",
    "cluster",
    "datasets",
    "estimate_k",
    "io",
    "lam_range",
    "losses",
    "metrics",
    "models",
    "outlier_scores",
    "prox",
    "relaxed_affinity",
    "solve",
    "solve_clean",
    "solve_path",
    "spectral_clustering",
]
