"""Hopkins155: LRR against the baselines and the other models (Tables II and IV).

Parameters that the paper does not give were chosen with labels: PCA's rank on all sequences, and
the others on 11 of them.
"""

from collections.abc import Callable

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import classes, error, motion_sequences, table, timed
from jaxlrr import models

TOL = 1e-3
Method = Callable[[np.ndarray, int], jaxlrr.Solution]
METHODS: dict[str, tuple[Method, str]] = {
    "PCA, rank 4k - 2": (lambda X, k: models.pca(X, 4 * k - 2), "4.56, 10.80, 49.78"),
    "RPCA l1, lam=1/sqrt(n)": (
        lambda X, k: models.rpca(X, X.shape[1] ** -0.5, tol=TOL),
        "4.13, 10.37, 45.83",
    ),
    "RPCA l21, lam=0.32": (
        lambda X, k: models.rpca(X, 0.32, error="l21", tol=TOL),
        "3.26, 9.09, 47.15",
    ),
    "SR, lam=100": (
        lambda X, k: models.sparse_representation(X, 100, tol=10 * TOL),
        "3.89, 7.70, 32.57",
    ),
    "LRR, lam=4": (lambda X, k: jaxlrr.solve(X, 4, tol=TOL), "1.71, 4.85, 33.33"),
    "LRR l1, lam=0.6": (lambda X, k: jaxlrr.solve(X, 0.6, error="l1", tol=TOL), "2.03"),
    "latent LRR, lam=0.1": (
        lambda X, k: models.latent_lrr(X, 0.1, tol=10 * TOL),
        "0.85 on the 155",
    ),
    "LRSC, lam=0.1": (lambda X, k: models.lrsc(X, 0.1), "1.22 on the 155"),
}


def main() -> None:
    sequences = motion_sequences()
    the_155 = np.array(list(sequences)) != "dancing"
    rows = []
    for name, (method, paper) in METHODS.items():
        records = []
        for X, truth in tqdm(sequences.values(), name):
            sol, seconds = timed(method, X, classes(truth))
            labels = jaxlrr.spectral_clustering(sol, classes(truth), embedding="paper")
            records.append((error(truth, labels), seconds, bool(sol.converged)))
        e, seconds, converged = np.array(records).T
        rows.append(
            [
                name,
                e.mean(),
                e.std(),
                e.max(),
                e[the_155].mean(),
                paper,
                f"{np.median(seconds):.3f}",
                int(converged.sum()),
            ]
        )
    header = [
        "",
        "mean",
        "std",
        "max",
        "mean on the 155",
        "paper: mean, std, max",
        "median s",
        "converged",
    ]
    table("Segmentation error (%)", header, rows)


if __name__ == "__main__":
    main()
