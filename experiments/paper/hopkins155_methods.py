"""Hopkins155: LRR against the baselines and the other models (Tables II and IV).

As in the paper, each method's parameters were tuned with labels on all the sequences. So was the
treatment of its ``Z``, where the paper does not give one. docs/results.md lists what was tried.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, motion_sequences, table
from experiments.paper import early_stops
from jaxlrr import models

TOL = 1e-3
# Singular values below this fraction of the largest are dropped, as in latent LRR's own script.
CUT = 1e-3


class Method(NamedTuple):
    """A row of the table."""

    name: str
    affinity: Callable[[np.ndarray, int], Any]  # Of the data and k. A solution stands for its own.
    paper: str
    embedding: str = "paper"


def cosines(rows: np.ndarray, power: float) -> np.ndarray:
    """Equation 12."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    return np.abs(rows @ rows.T) ** power


def of_row_space(D: Any) -> np.ndarray:
    """The affinity of ``Z = V V^T``, for the singular vectors of ``D`` that pass the cut."""
    _, s, Vt = np.linalg.svd(D, full_matrices=False)
    return cosines(Vt[s > CUT * s[0]].T, 4)


def of_strongest(Z: np.ndarray, k: int, power: float) -> np.ndarray:
    """The affinity of at most 4k + 1 directions of ``Z``: a motion has four dimensions."""
    U, s, _ = np.linalg.svd(Z)
    return cosines((U * np.sqrt(s))[:, s > CUT * s[0]][:, : 4 * k + 1], power)


def of_sparse(Z: np.ndarray) -> np.ndarray:
    """SR's affinity."""
    return np.abs(Z) + np.abs(Z.T)


def rpca(X: np.ndarray, lam: float, error: str) -> np.ndarray:
    """Robust PCA's ``D``, stopped early."""
    return np.asarray(models.rpca(X, lam, error=error, method="inexact_alm").corrected)


def latent(X: np.ndarray, lam: float, error: str) -> np.ndarray:
    """Latent LRR's ``Z``, stopped early, at its authors' tolerance."""
    return np.asarray(models.latent_lrr(X, lam, error=error, method="inexact_alm", tol=1e-6).Z)


def latent_script(X: np.ndarray, k: int) -> np.ndarray:
    """The steps of its authors' script, which cleans ``Z`` by a robust PCA."""
    Z = latent(X, 1.4, "l1")
    return of_strongest(early_stops.semidefinite_rpca(Z, 0.5, 2, 1e-6), k, 4.5)


def lrsc(X: np.ndarray, lam: float, error: str, tau: float) -> np.ndarray:
    """The ``Z`` that minimises ``||Z||_* + tau ||D - D Z||_F^2 / 2``, for LRSC's clean ``D``."""
    D = models.lrsc(X, lam, error=error, tol=1e-4).corrected
    _, s, Vt = np.linalg.svd(D, full_matrices=False)
    return (Vt.T * (1 - 1 / np.maximum(tau * s**2, 1))) @ Vt


METHODS = [
    Method("PCA, rank 4k - 2", lambda X, k: models.pca(X, 4 * k - 2), "4.56"),
    Method(
        "RPCA l1, lam=2/sqrt(n), stopped early",
        lambda X, k: of_row_space(rpca(X, 2 / X.shape[1] ** 0.5, "l1")),
        "4.13",
    ),
    Method(
        "the optimum",
        lambda X, k: of_row_space(models.rpca(X, 2 / X.shape[1] ** 0.5, tol=TOL).corrected),
        "",
    ),
    Method(
        "RPCA l21, lam=0.32, stopped early",
        lambda X, k: of_row_space(rpca(X, 0.32, "l21")),
        "3.26",
    ),
    Method(
        "the optimum",
        lambda X, k: of_row_space(models.rpca(X, 0.32, error="l21", tol=TOL).corrected),
        "",
    ),
    Method(
        "SR, lam=10, stopped early",
        lambda X, k: of_sparse(early_stops.sparse_representation(X, 10, 1.2, 1e-5)),
        "3.89",
    ),
    Method("the optimum", lambda X, k: models.sparse_representation(X, 10, tol=10 * TOL), ""),
    Method("LRR, lam=4, the optimum", lambda X, k: jaxlrr.solve(X, 4, tol=TOL), "1.71"),
    Method(
        "LRR l1, lam=0.6, the optimum",
        lambda X, k: jaxlrr.solve(X, 0.6, error="l1", tol=TOL),
        "2.03",
    ),
    Method("latent LRR, as in its authors' script", latent_script, "0.85 on the 155"),
    Method(
        "lam=0.2, power 6, stopped early",
        lambda X, k: of_strongest(latent(X, 0.2, "l1"), k, 6),
        "",
        "unit",
    ),
    Method(
        "l21, lam=2.1, power 4.5, stopped early",
        lambda X, k: of_strongest(latent(X, 2.1, "l21"), k, 4.5),
        "",
        "unit",
    ),
    Method(
        "LRSC, lam=0.3, tau=200, power 6",
        lambda X, k: of_strongest(lrsc(X, 0.3, "l1", 200), k, 6),
        "1.22 on the 155",
        "unit",
    ),
    Method(
        "l21, lam=3, tau=400, power 4.5",
        lambda X, k: of_strongest(lrsc(X, 3, "l21", 400), k, 4.5),
        "",
        "unit",
    ),
]


def errors(method: Method, sequences: list) -> np.ndarray:
    """The segmentation error on each sequence."""
    found = []
    for X, truth in tqdm(sequences, method.name):
        k = classes(truth)
        labels = jaxlrr.spectral_clustering(method.affinity(X, k), k, embedding=method.embedding)
        found.append(error(truth, labels))
    return np.array(found)


def main() -> None:
    sequences = motion_sequences()
    the_155 = np.array(list(sequences)) != "dancing"
    rows = []
    for method in METHODS:
        e = errors(method, list(sequences.values()))
        figures = e.mean(), e.std(), e.max(), e[the_155].mean()
        rows.append([method.name, method.embedding, *figures, method.paper])
    header = ["", "embedding", "mean", "std", "max", "on the 155", "paper's mean"]
    table("Segmentation error (%)", header, rows)


if __name__ == "__main__":
    main()
