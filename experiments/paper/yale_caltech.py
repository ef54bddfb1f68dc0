"""Yale-Caltech: the five methods (Table V) and the influence of lam (Fig. 9). Also yaleb10.

As in the paper, the affinity comes from all images, and the true outliers are removed before
the cut. Each baseline gets the most accurate of a few parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.common import error, labelled, table, timed, yale_caltech
from jaxlrr import models

LAMS = 0.06, 0.10, 0.14, 0.18, 0.22
METHODS: dict[str, tuple[Callable, tuple, str]] = {
    "PCA": (models.pca, (100, 150, 200), "77.15, 0.9653"),
    "RPCA l1": (partial(models.rpca, tol=1e-3), (0.02, 0.03, 0.04), "82.97, 0.9819"),
    "RPCA l21": (partial(models.rpca, error="l21", tol=1e-3), (0.3, 0.4, 0.5), "83.72, 0.9863"),
    "SR": (partial(models.sparse_representation, tol=1e-2), (3, 10), "73.17, 0.9239"),
    "LRR": (partial(jaxlrr.solve, tol=1e-3), (0.18,), "86.13, 0.9927"),
}


def score(sol: jaxlrr.Solution, truth: np.ndarray) -> list:
    """Accuracy by the majority rule and one to one, and the AUC."""
    faces = truth >= 0
    labels = jaxlrr.spectral_clustering(np.asarray(jaxlrr.affinity(sol))[np.ix_(faces, faces)], 38)
    auc = jaxlrr.metrics.roc_auc(~faces, jaxlrr.outlier_scores(sol))
    return [
        *(100 - error(truth[faces], labels, rule) for rule in ("majority", "best")),
        f"{auc:.4f}",
    ]


def main() -> None:
    X, truth = yale_caltech()
    columns = ["accuracy (majority)", "accuracy (one to one)", "AUC"]
    rows = []
    for name, (method, parameters, paper) in tqdm(METHODS.items()):
        tried = []
        for parameter in parameters:
            sol, seconds = timed(method, X.astype(np.float32), parameter)
            tried.append([*score(sol, truth), paper, str(parameter), seconds, bool(sol.converged)])
        rows.append([name, *max(tried)])
    extra = ["paper: accuracy, AUC", "rank or lam", "seconds", "converged"]
    table("Yale-Caltech", ["", *columns, *extra], rows)
    table(
        "LRR", ["lam", *columns], [[lam, *score(jaxlrr.solve(X, lam), truth)] for lam in tqdm(LAMS)]
    )

    X, truth = labelled("faces/yaleb10.mat")
    print(f"\nyaleb10 at lam=0.18: {error(truth, jaxlrr.cluster(X, 10, 0.18).labels):.2f}% error")


if __name__ == "__main__":
    main()
