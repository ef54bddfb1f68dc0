"""Low-Rank Representation in JAX: cluster subspaces, find outliers and correct errors."""

from jaxlrr import alm, datasets, io, losses, metrics, models, penalties, prox
from jaxlrr._clustering.affinities import (
    affinity,
    estimate_k,
    kernel_features,
    outlier_scores,
    relaxed_affinity,
    spectral_clustering,
)
from jaxlrr._clustering.api import Clustering, cluster
from jaxlrr._clustering.detection import Outliers
from jaxlrr._clustering.fitted.model import FittedModel
from jaxlrr._clustering.fitting import fit
from jaxlrr._clustering.outliers import find_outliers
from jaxlrr._lrr.api import lam_range, solve, solve_clean, solve_path
from jaxlrr._lrr.solution import Solution
from jaxlrr._minimize.api import Minimum, minimize
from jaxlrr._solver.penalty import Penalty
from jaxlrr._solver.status import Status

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
