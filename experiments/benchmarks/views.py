"""``cluster(views, k)`` on the view sets, in float32 and on shuffled samples."""

import argparse
import warnings
from collections.abc import Callable

import jax
import numpy as np
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.preprocessing import normalize

import jaxlrr
from experiments import suite
from experiments.common import classes, error, table

Views = list[np.ndarray]


def ours(views: Views | np.ndarray, truth: np.ndarray, **options: object) -> float:
    return error(truth, jaxlrr.cluster(views, classes(truth), **options).labels)  # type: ignore[arg-type]


def errors(views: Views, truth: np.ndarray) -> dict[str, float]:
    """The peers get the views stacked, with each sample at unit length in each."""
    rows, k = np.hstack([normalize(view.T) for view in views]), classes(truth)
    spectral = SpectralClustering(k, affinity="nearest_neighbors", random_state=0)
    return {
        "jaxlrr": ours(views, truth),
        "its best single view": min(ours(view, truth) for view in views),
        "KMeans": error(truth, KMeans(k, n_init=10, random_state=0).fit_predict(rows)),
        "SpectralClustering": error(truth, spectral.fit_predict(rows)),
    }


def noise(views: Views, truth: np.ndarray) -> dict[str, float]:
    """With one more view, of 100 features of pure noise."""
    more = [*views, np.random.default_rng(0).standard_normal((100, len(truth)), np.float32)]
    found = jaxlrr.cluster(more, classes(truth))
    return {
        "with noise": error(truth, found.labels),
        "its weight": found.settings["weights"][-1],
        "at equal weights": ours(more, truth, weights=np.ones(len(more))),
    }


def gaps(views: Views, truth: np.ndarray) -> dict[str, float]:
    """With 30% of the samples each lacking one view."""
    rng = np.random.default_rng(0)
    lacks = np.where(rng.random(len(truth)) < 0.3, rng.integers(len(views), size=len(truth)), -1)
    mask = [lacks != i for i in range(len(views))]
    means = [
        np.where(seen, view, view[:, seen].mean(1, keepdims=True))
        for view, seen in zip(views, mask, strict=True)
    ]
    return {"with masks": ours(views, truth, mask=mask), "filled with means": ours(means, truth)}


PARTS: dict[str, Callable[[Views, np.ndarray], dict[str, float]]] = {
    "errors": errors,
    "noise": noise,
    "gaps": gaps,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--sets", nargs="+", choices=suite.VIEWS, default=list(suite.VIEWS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    found = {}
    for name in arguments.sets:
        with jax.enable_x64(False):
            found[name] = PARTS[arguments.part](*suite.shuffled_views(name, 0))
        print(name, found[name], flush=True)
        jax.clear_caches()  # Each set has shapes of its own.
    rows = [[name, *row.values()] for name, row in found.items()]
    rows.append(["mean", *np.mean([row[1:] for row in rows], 0)])
    table("Error (%)", ["", *found[name]], rows)


if __name__ == "__main__":
    main()
