"""The errors of ``cluster(X, k)`` on both suites, shuffled, and the estimates of k."""

import argparse
import warnings

import jax
import numpy as np
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.preprocessing import scale
from tqdm import tqdm

import jaxlrr
from experiments import suite
from experiments.common import classes, error, table

SEEDS = range(3)


def errors(name: str, seed: int) -> list[float]:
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
    found = np.array([np.mean([errors(name, seed) for seed in SEEDS], 0) for name in tqdm(names)])
    rows = [[name, *row] for name, row in zip(names, found, strict=True)]
    rows.append(["mean", *found.mean(0)])
    table(title, ["", "jaxlrr", "KMeans", "standardised", "SpectralClustering"], rows)


def count() -> None:
    rows = []
    for name in tqdm([*suite.FILES, *suite.WIDER]):
        X, truth = suite.shuffled(name, 0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "No number of clusters")
            k = int(jaxlrr.cluster(X).k)
        rows.append([name, classes(truth), f"{k}?" if caught else k])
    table("k, with a question mark if it is a guess", ["", "true", "estimated"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["errors", "k"])
    warnings.simplefilter("ignore")
    if parser.parse_args().part == "k":
        count()
    else:
        compare("Error (%) on the suite", list(suite.FILES))
        compare("Error (%) on the wider suite", list(suite.WIDER))


if __name__ == "__main__":
    main()
