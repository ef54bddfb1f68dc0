"""Low-Rank Representation in JAX: cluster subspaces, find outliers and correct errors."""

from jaxlrr import alm, datasets, io, losses, metrics, models, penalties, prox
from jaxlrr._api.affinities import (
    affinity,
    estimate_k,
    kernel_features,
    outlier_scores,
    relaxed_affinity,
    spectral_clustering,
)
from jaxlrr._api.clustering import Clustering, cluster
from jaxlrr._api.fitting import fit
from jaxlrr._api.minimizing import Minimum, minimize
from jaxlrr._api.outliers import find_outliers
from jaxlrr._api.penalty import Penalty
from jaxlrr._api.solving import lam_range, solve, solve_clean, solve_path
from jaxlrr._cluster.detection import Outliers
from jaxlrr._fitted.model import FittedModel
from jaxlrr._solution import Solution, Status

__version__ = "0.4.0"

__all__ = [
    "Clustering",
    "FittedModel",
    "Minimum",
    "Outliers",
    "Penalty",
    "Solution",
    "Status",
    "affinity",
    "alm",
    "cluster",
    "datasets",
    "estimate_k",
    "find_outliers",
    "fit",
    "io",
    "kernel_features",
    "lam_range",
    "losses",
    "metrics",
    "minimize",
    "models",
    "outlier_scores",
    "penalties",
    "prox",
    "relaxed_affinity",
    "solve",
    "solve_clean",
    "solve_path",
    "spectral_clustering",
]
