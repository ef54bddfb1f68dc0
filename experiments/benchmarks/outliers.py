"""`find_outliers` with nothing given, in float32, beside three standard detectors."""

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import scale

import jaxlrr
from experiments.common import data_folder, labelled, table, timed, yale_caltech
from jaxlrr.metrics import roc_auc


def rx(X: np.ndarray) -> np.ndarray:
    """Each sample's Mahalanobis distance from the mean (Reed and Yu 1990)."""
    centred = X - X.mean(1, keepdims=True)
    return np.sum(centred * (np.linalg.pinv(np.cov(X), hermitian=True) @ centred), 0)


def peers(X: np.ndarray) -> list[np.ndarray]:
    """RX, an isolation forest, and the distance to the fifth neighbour on standardised features."""
    forest = -IsolationForest(random_state=0).fit(X.T).score_samples(X.T)
    return [rx(X), forest, NearestNeighbors().fit(scale(X.T)).kneighbors()[0][:, -1]]


def report(title: str, sets: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    """Each set is its samples, and whether each is an outlier."""
    rows, aucs = [], []
    for name, (X, truth) in sets.items():
        order = np.random.default_rng(0).permutation(len(truth))
        X, truth = X[:, order].astype(float), truth[order]
        found, seconds = timed(jaxlrr.find_outliers, X.astype(np.float32))
        flagged = np.asarray(found.is_outlier)
        aucs.append([roc_auc(truth, scores) for scores in (found.scores, *peers(X))])
        counts = truth.sum(), flagged.sum(), (truth & flagged).sum()
        rows.append([name, *(f"{x:.3f}" for x in aucs[-1]), *counts, seconds])
    rows.append(["mean", *(f"{x:.3f}" for x in np.mean(aucs, 0)), *[""] * 4])
    methods = "jaxlrr", "RX", "IsolationForest", "neighbours"
    table(title, ["", *methods, "outliers", "flagged", "rightly", "seconds"], rows)


def main() -> None:
    tables = {file.stem: np.load(file) for file in sorted(data_folder().glob("outliers/*.npz"))}
    report("AUC on the tables", {name: (x["X"].T, x["y"] == 1) for name, x in tables.items()})
    images = {
        "Yale-Caltech": yale_caltech(),
        "HYDICE": labelled("hyperspectral/HYDICE_data.mat"),
        "San Diego": labelled("hyperspectral/sandiego_plane.mat"),
    }
    report("AUC on images", {name: (X, labels == -1) for name, (X, labels) in images.items()})


if __name__ == "__main__":
    main()
