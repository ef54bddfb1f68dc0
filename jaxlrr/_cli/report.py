"""What the command prints."""

import numpy as np
from jax import Array

import jaxlrr
from jaxlrr._cli.source import Source


def description(source: Source) -> str:
    """The size of the data, and its labels."""
    (d, n), truth, image = source.X.shape, source.truth, source.file.image
    pixels = "" if image is None else f" (the pixels of {image[0]} x {image[1]})"
    parts = [f"{n} samples{pixels}", f"{d} features"]
    if missing := np.ma.count_masked(source.X):
        parts.append(f"{missing} missing entries")
    if truth is None:
        return ", ".join([*parts, "no labels"])
    outliers, unlabelled = np.sum(truth == -1), np.sum(~source.scored)
    classes = len(np.unique(truth[source.scored])) - (outliers > 0)
    parts.append(f"labels of {classes} {'class' if classes == 1 else 'classes'}")
    if outliers:
        parts[-1] += f" and {outliers} {'outlier' if outliers == 1 else 'outliers'}"
    return ", ".join(parts + ([f"{unlabelled} unlabelled"] if unlabelled else []))


def clustering(result: jaxlrr.Clustering, source: Source, options: dict) -> None:
    """The settings and the clusters, and their error if the truth is known."""
    labels, settings = np.asarray(result.labels), result.settings
    sizes = ", ".join(map(str, np.bincount(labels[labels >= 0])))
    k_is = "estimated" if options.get("k") is None else "given"
    print(f"k         {int(result.k)} ({k_is}): sizes {sizes}")
    _solve(result, options)
    if "graph" in settings:
        flags = "--features {features} --graph {graph} --eigenvectors {eigenvectors}".format(
            **settings
        )
        print("settings ", flags, "--normalize" if settings["normalize"] else "--no-normalize")
    if options["outliers"] is None:
        print("outliers  0 flagged (to flag them, pass --outliers auto)")
    else:
        _flagged(labels < 0, float(result.outlier_threshold))
    truth, scored = source.truth, source.scored
    if truth is None:
        return
    if source.file.image is not None and np.unique(truth).tolist() == [-1, 0]:
        _auc(truth == -1, result.outlier_scores)  # A map of anomalies says nothing of clusters.
    else:
        error = jaxlrr.metrics.segmentation_error(truth[scored], labels[scored])
        print(f"error     {float(error):.2%}")


def outliers(result: jaxlrr.Outliers, source: Source, options: dict) -> None:
    """The flagged samples, and the AUC if the truth marks outliers."""
    _solve(result, options)
    if result.normalized:
        print("settings  --normalize")
    _flagged(np.asarray(result.is_outlier), float(result.threshold))
    truth, stored = source.truth, source.file.labels
    if truth is None or stored is None:
        return
    values, counts = np.unique(stored, return_counts=True)
    if 0 < np.sum(truth == -1) < len(truth):
        _auc(truth == -1, result.scores)
    elif len(values) == 2:
        rare = values[counts.argmin()]
        _auc(stored == rare, result.scores, f" (with the rarer class, {rare}, as the outliers)")


def _auc(is_outlier: np.ndarray, scores: Array, remark: str = "") -> None:
    print(f"AUC       {float(jaxlrr.metrics.roc_auc(is_outlier, scores)):.4f}{remark}")


def _solve(result: jaxlrr.Clustering | jaxlrr.Outliers, options: dict) -> None:
    sol, lam_is = result.solution, "chosen" if options.get("lam") is None else "given"
    print(f"lam       {float(result.lam):.4g} ({lam_is})")
    print(f"gap       {float(sol.gap):.1e} after {int(sol.iterations)} steps")


def _flagged(flags: np.ndarray, threshold: float) -> None:
    print(f"outliers  {flags.sum()} flagged, with scores above {threshold:.3g}")
