"""`find_outliers` with nothing given, in float32, beside the RX detector."""

import numpy as np

import jaxlrr
from experiments.common import labelled, table, timed, yale_caltech
from jaxlrr.metrics import roc_auc


def rx(X: np.ndarray) -> np.ndarray:
    """Each sample's Mahalanobis distance from the mean (Reed and Yu 1990)."""
    centred = X - X.mean(1, keepdims=True)
    return np.sum(centred * np.linalg.solve(np.cov(X), centred), 0)


def main() -> None:
    sets = {
        "Yale-Caltech": yale_caltech(),
        "HYDICE": labelled("hyperspectral/HYDICE_data.mat"),
        "San Diego": labelled("hyperspectral/sandiego_plane.mat"),
    }
    rows = []
    for name, (X, labels) in sets.items():
        found, seconds = timed(jaxlrr.find_outliers, X.astype(np.float32))
        truth, flagged = labels == -1, np.asarray(found.is_outlier)
        aucs = [f"{roc_auc(truth, scores):.4f}" for scores in (found.scores, rx(X))]
        rows.append([name, *aucs, truth.sum(), flagged.sum(), (truth & flagged).sum(), seconds])
    table("AUC", ["", "jaxlrr", "RX", "outliers", "flagged", "rightly", "seconds"], rows)


if __name__ == "__main__":
    main()
