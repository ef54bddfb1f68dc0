"""The errors at the default settings, in float32 and on shuffled samples, beside scikit-learn."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize, scale
from tqdm import tqdm

import jaxlrr
from experiments import suite
from experiments.common import (
    classes,
    data_folder,
    error,
    labelled,
    motion_sequences,
    run_parts,
    table,
    timed,
    yale_caltech,
)
from jaxlrr import penalties
from jaxlrr.metrics import roc_auc

SEEDS = range(3)


def suite_errors(name: str, seed: int) -> list[float]:
    """Ours, and those of k-means, of k-means on standardised features and of a neighbour graph."""
    X, truth = suite.shuffled(name, seed)
    k = classes(truth)
    means = KMeans(k, random_state=seed)
    graph = SpectralClustering(k, affinity="nearest_neighbors", random_state=seed)
    found = (
        jaxlrr.cluster(X, k, key=jax.random.key(seed)).labels,
        means.fit_predict(X.T),
        means.fit_predict(scale(X.T.astype(float))),
        graph.fit_predict(X.T),
    )
    return [error(truth, labels) for labels in found]


def compare(title: str, names: list[str]) -> None:
    found = np.array(
        [np.mean([suite_errors(name, seed) for seed in SEEDS], 0) for name in tqdm(names)]
    )
    rows = [[name, *row] for name, row in zip(names, found, strict=True)]
    rows.append(["mean", *found.mean(0)])
    table(title, ["", "jaxlrr", "KMeans", "standardised", "SpectralClustering"], rows)


def k() -> None:
    """The estimates of k on both suites."""
    rows = []
    for name in tqdm([*suite.FILES, *suite.WIDER]):
        X, truth = suite.shuffled(name, 0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "No number of clusters")
            found = int(jaxlrr.cluster(X).k)
        rows.append([name, classes(truth), f"{found}?" if caught else found])
    table("k, with a question mark if it is a guess", ["", "true", "estimated"], rows)


def suites() -> None:
    """cluster(X, k) on both suites."""
    compare("Error (%) on the suite", list(suite.FILES))
    compare("Error (%) on the wider suite", list(suite.WIDER))


def motions() -> None:
    """Hopkins155, with lam, and then k, chosen without labels."""
    sequences, records = motion_sequences(), []
    for X, truth in tqdm(sequences.values()):
        X, k = X.astype(np.float32), classes(truth)
        known, blind = jaxlrr.cluster(X, k, subspace_dim=4), jaxlrr.cluster(X)
        plain = blind if blind.k == k else jaxlrr.cluster(X, k)  # The same search, once k is right.
        records.append([error(truth, known.labels), error(truth, plain.labels), int(blind.k) == k])
    results, the_155 = np.array(records), np.array(list(sequences)) != "dancing"
    means = (f"{x:.3f}" for x in results[the_155, :2].mean(0))
    row = [*means, f"{results[:, 2].sum():.0f} of {len(results)}"]
    table("Mean error (%) on the 155", ["subspace_dim=4", "without it", "k right"], [row])


def rx(X: np.ndarray) -> np.ndarray:
    """Each sample's Mahalanobis distance from the mean (Reed and Yu 1990)."""
    centred = X - X.mean(1, keepdims=True)
    return np.sum(centred * (np.linalg.pinv(np.cov(X), hermitian=True) @ centred), 0)


def peers(X: np.ndarray) -> list[np.ndarray]:
    """RX, an isolation forest, and the distance to the fifth neighbour on standardised features."""
    forest = -IsolationForest(random_state=0).fit(X.T).score_samples(X.T)
    return [rx(X), forest, NearestNeighbors().fit(scale(X.T)).kneighbors()[0][:, -1]]


def report_outliers(title: str, sets: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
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


def outliers() -> None:
    """find_outliers beside three standard detectors."""
    tables = {file.stem: np.load(file) for file in sorted(data_folder().glob("outliers/*.npz"))}
    report_outliers(
        "AUC on the tables", {name: (x["X"].T, x["y"] == 1) for name, x in tables.items()}
    )
    images = {
        "Yale-Caltech": yale_caltech(),
        "HYDICE": labelled("hyperspectral/HYDICE_data.mat"),
        "San Diego": labelled("hyperspectral/sandiego_plane.mat"),
    }
    report_outliers(
        "AUC on images", {name: (X, labels == -1) for name, (X, labels) in images.items()}
    )


# For data whose subspaces have r dimensions in all.
RANKS: dict[str, Callable[[int], jaxlrr.Penalty | None]] = {
    "nuclear norm": lambda r: None,
    "schatten(0.5)": lambda r: penalties.schatten(0.5),
    "log_det(1)": lambda r: penalties.log_det(1.0),
    "truncated_nuclear(r)": penalties.truncated_nuclear,
}


def report_ranks(title: str, problems: list, dim: int, lams: list[float]) -> None:
    rows = []
    for name, rank in RANKS.items():
        records = []
        for X, truth in tqdm(problems, name):
            X, k = X.astype(np.float32), classes(truth)
            fits = (jaxlrr.cluster(X, k, lam, rank=rank(k * dim)) for lam in lams)
            records.append(
                [[error(truth, x.labels), x.solution.iterations, x.status] for x in fits]
            )
        errors, steps, statuses = np.array(records).T
        rows.append([name, *errors.mean(1), int(np.median(steps)), np.count_nonzero(statuses)])
    table(title, ["", *(f"lam={lam}" for lam in lams), "median steps", "not converged"], rows)


def ranks() -> None:
    """Each built-in rank beside the nuclear norm, with parameters that were fixed in advance."""
    sequences = [sequence for name, sequence in motion_sequences().items() if name != "dancing"]
    report_ranks("Mean error (%) on the 155", sequences, 4, [1, 2, 4])
    report_ranks("Error (%) on yaleb10", [labelled("faces/yaleb10.mat")], 9, [0.045, 0.09, 0.18])


def cut_short(rng: np.random.Generator, frames: int, n: int) -> np.ndarray:
    """Half of the tracks lose up to half of their frames, at either end."""
    lost = np.where(rng.random(n) < 0.5, rng.integers(1, frames // 2 + 1, n), 0)
    frame = np.arange(frames)[:, None]
    return np.where(rng.random(n) < 0.5, frame < frames - lost, frame >= lost)


def at_random(rng: np.random.Generator, frames: int, n: int) -> np.ndarray:
    """30% of the points are lost."""
    return rng.random((frames, n)) > 0.3


def gap_errors(X: np.ndarray, mask: np.ndarray, truth: np.ndarray) -> list[float]:
    """With the mask, and without."""
    X, k = np.where(mask, X, 0).astype(np.float32), classes(truth)
    return [error(truth, jaxlrr.cluster(X, k, mask=x, subspace_dim=4).labels) for x in (mask, None)]


def centred(X: np.ndarray) -> np.ndarray:
    """Trajectories in pixels of a 1240 x 376 image, moved to [-1, 1] as Hopkins155's are."""
    centre = np.resize([620, 188], (len(X) - 1, 1))
    return np.vstack([(X[:-1] - centre) / 620, X[-1]])


def gaps() -> None:
    """Motions with gaps, beside zeros in the gaps."""
    found: dict[str, list] = {}
    for path in sorted((data_folder() / "tracks").glob("*.mat")):
        X, truth = jaxlrr.io.load(path)
        for name, tracks in (("KT3DMoSeg, centred", centred(X)), ("KT3DMoSeg, in pixels", X)):
            found.setdefault(name, []).append(gap_errors(tracks, ~np.isnan(X), np.asarray(truth)))
    rng = np.random.default_rng(0)
    for X, truth in tqdm(motion_sequences().values()):
        for lose in (cut_short, at_random):
            seen = np.repeat(lose(rng, len(X) // 2, X.shape[1]), 2, 0)
            mask = np.vstack([seen, np.ones(X.shape[1], bool)])
            name = f"Hopkins155, {lose.__name__.replace('_', ' ')}"
            found.setdefault(name, []).append(gap_errors(X, mask, np.asarray(truth)))
    rows = [[name, *np.mean(values, 0)] for name, values in found.items()]
    table("Mean error (%)", ["", "with the mask", "zeros in the gaps"], rows)


Views = list[np.ndarray]


def ours(views: Views | np.ndarray, truth: np.ndarray, **options: object) -> float:
    return error(truth, jaxlrr.cluster(views, classes(truth), **options).labels)  # type: ignore[arg-type]


def against_peers(views: Views, truth: np.ndarray) -> dict[str, float]:
    """The peers get the views stacked, with each sample at unit length in each."""
    rows, k = np.hstack([normalize(view.T) for view in views]), classes(truth)
    spectral = SpectralClustering(k, affinity="nearest_neighbors", random_state=0)
    return {
        "jaxlrr": ours(views, truth),
        "its best single view": min(ours(view, truth) for view in views),
        "KMeans": error(truth, KMeans(k, n_init=10, random_state=0).fit_predict(rows)),
        "SpectralClustering": error(truth, spectral.fit_predict(rows)),
    }


def with_noise(views: Views, truth: np.ndarray) -> dict[str, float]:
    """With one more view, of 100 features of pure noise."""
    more = [*views, np.random.default_rng(0).standard_normal((100, len(truth)), np.float32)]
    found = jaxlrr.cluster(more, classes(truth))
    return {
        "with noise": error(truth, found.labels),
        "its weight": found.settings["weights"][-1],
        "at equal weights": ours(more, truth, weights=np.ones(len(more))),
    }


def with_gaps(views: Views, truth: np.ndarray) -> dict[str, float]:
    """With 30% of the samples each lacking one view."""
    rng = np.random.default_rng(0)
    lacks = np.where(rng.random(len(truth)) < 0.3, rng.integers(len(views), size=len(truth)), -1)
    mask = [lacks != i for i in range(len(views))]
    means = [
        np.where(seen, view, view[:, seen].mean(1, keepdims=True))
        for view, seen in zip(views, mask, strict=True)
    ]
    return {"with masks": ours(views, truth, mask=mask), "filled with means": ours(means, truth)}


def views() -> None:
    """cluster(views, k) beside its peers, with a view of pure noise, and with missing views."""
    for measure in (against_peers, with_noise, with_gaps):
        with jax.enable_x64(False):
            found = {name: measure(*suite.shuffled_views(name, 0)) for name in tqdm(suite.VIEWS)}
        rows = [[name, *row.values()] for name, row in found.items()]
        rows.append(["mean", *np.mean([row[1:] for row in rows], 0)])
        table("Error (%)", ["", *found["NGs"]], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(suites, k, motions, outliers, ranks, gaps, views)
