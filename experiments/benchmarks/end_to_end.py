"""What a user waits for: ``cluster(X, k)`` in new processes."""

import argparse
import time

import numpy as np

from experiments import suite
from experiments.benchmarks.scale import subspaces
from experiments.common import classes, error, table
from experiments.processes import ROOT, SCRATCH, call, release


def fit(method: str, path: str, k: int, calls: int, lam: float | None) -> list:
    """The seconds and the labels of each call, with a new seed for each. Imports are not timed."""
    X, results = np.load(path), []
    if method.startswith("jaxlrr"):
        import jax

        import jaxlrr

        X = jax.block_until_ready(jax.device_put(X)) if method == "jaxlrr, on the device" else X
    else:
        from sklearn.cluster import KMeans, SpectralClustering
    for seed in range(calls):
        start = time.perf_counter()
        if method.startswith("jaxlrr"):
            labels = np.asarray(jaxlrr.cluster(X, k, lam, key=jax.random.key(seed)).labels)
        elif method == "KMeans":
            labels = KMeans(k, random_state=seed).fit_predict(X.T)
        else:
            model = SpectralClustering(k, affinity="nearest_neighbors", random_state=seed)
            labels = model.fit_predict(X.T)
        results.append((time.perf_counter() - start, labels.tolist()))
    return results


def race(name: str, X: np.ndarray, truth: np.ndarray, calls: int, lam: float | None = None) -> list:
    """The seconds of the first call and of the last, the mean error, and the peak gigabytes."""
    np.save(SCRATCH / "X.npy", X)
    code, method = (release(), "jaxlrr") if name == "release" else (ROOT, name)
    results, peak = call(code, fit, method, "X.npy", classes(truth), calls, lam)
    mean = np.mean([error(truth, labels) for _, labels in results])
    return [results[0][0], results[min(1, calls - 1)][0], mean, peak]


def in_turn(method: str, ks: list[int]) -> list:
    """The seconds of two equal calls on each of the saved sets, all in this one process."""
    if method == "jaxlrr":
        import jaxlrr
    else:
        from sklearn.cluster import KMeans, SpectralClustering

    def labels(X: np.ndarray, k: int) -> np.ndarray:
        if method == "jaxlrr":
            return np.asarray(jaxlrr.cluster(X, k).labels)
        if method == "KMeans":
            return KMeans(k, random_state=0).fit_predict(X.T)
        return SpectralClustering(k, affinity="nearest_neighbors", random_state=0).fit_predict(X.T)

    seconds = []
    for i, k in enumerate(ks):
        X = np.load(f"{i}.npy")
        for _ in range(2):
            start = time.perf_counter()
            labels(X, k)
            seconds.append(time.perf_counter() - start)
    return seconds


def sets() -> None:
    ks = []
    for i, name in enumerate(suite.FILES):
        X, truth = suite.shuffled(name, 0)
        np.save(SCRATCH / f"{i}.npy", X)
        ks.append(classes(truth))
    rows = []
    for name in ("jaxlrr", "release", "KMeans", "SpectralClustering"):
        code, method = (release(), "jaxlrr") if name == "release" else (ROOT, name)
        rows.append([name, *np.reshape(call(code, in_turn, method, ks)[0], (-1, 2)).sum(0)])
    table("Seconds for the twelve sets", ["", "first calls", "second calls"], rows)


def large(title: str, X: np.ndarray, truth: np.ndarray, lam: float | None, *methods: str) -> None:
    rows = [[method, *race(method, X, truth, 1, lam)[1:]] for method in methods]
    table(title, ["", "seconds", "error (%)", "peak GB"], rows)


def wide() -> None:
    views, truth = suite.shuffled_views("CiteSeer", 0)
    large("RELATHE", *suite.shuffled("RELATHE", 0), None, "jaxlrr", "release")
    large("CiteSeer, stacked", np.vstack(views), truth, None, "jaxlrr", "release")


def fashion() -> None:
    large("Fashion-MNIST", *suite.shuffled("fashion", 0), None, "jaxlrr", "release", "KMeans")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["sets", "wide", "fashion", "million", "largest"])
    parser.add_argument("-n", type=int, default=10_000_000, help="the samples of 'largest'")
    arguments = parser.parse_args()
    if arguments.part in ("million", "largest"):
        n = 1_000_000 if arguments.part == "million" else arguments.n
        other = "release" if arguments.part == "million" else "jaxlrr, on the device"
        large(f"64 x {n:,}, lam=40/n", *subspaces(n), 40 / n, "jaxlrr", other)
    else:
        {"sets": sets, "wide": wide, "fashion": fashion}[arguments.part]()


if __name__ == "__main__":
    main()
