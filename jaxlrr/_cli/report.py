"""What the command prints."""

import numpy as np

import jaxlrr
from jaxlrr.io import Dataset


def description(data: Dataset) -> str:
    """The size of the data, and its labels."""
    d, n = data.X.shape
    if data.labels is None:
        return f"{n} samples, {d} features, no labels"
    outliers = int(np.sum(data.labels == -1))
    classes = f"labels of {len(np.unique(data.labels)) - (outliers > 0)} classes"
    return f"{n} samples, {d} features, {classes}" + (
        f" and {outliers} outliers" if outliers else ""
    )


def clustering(result: jaxlrr.Clustering, truth: np.ndarray | None, options: dict) -> None:
    """The settings and the clusters, and their error if the truth is known."""
    labels, settings = np.asarray(result.labels), result.settings
    sizes = ", ".join(map(str, np.bincount(labels[labels >= 0])))
    k_is = "estimated" if options.get("k") is None else "given"
    print(f"k         {int(result.k)} ({k_is}): sizes {sizes}")
    _solve(result, options)
    if "graph" in settings:
        flags = "--graph {graph} --eigenvectors {eigenvectors}".format(**settings)
        print("settings ", flags, "--normalize" if settings["normalize"] else "--no-normalize")
    if options["outliers"] is None:
        print("outliers  0 flagged (to flag them, pass --outliers auto)")
    else:
        _flagged(labels < 0, float(result.outlier_threshold))
    if truth is not None:
        print(f"error     {float(jaxlrr.metrics.segmentation_error(truth, labels)):.2%}")


def outliers(result: jaxlrr.Outliers, truth: np.ndarray | None, options: dict) -> None:
    """The flagged samples, and the AUC if the truth marks outliers."""
    _solve(result, options)
    if result.normalized:
        print("settings  --normalize")
    _flagged(np.asarray(result.is_outlier), float(result.threshold))
    if truth is not None and 0 < np.sum(truth == -1) < len(truth):
        print(f"AUC       {float(jaxlrr.metrics.roc_auc(truth == -1, result.scores)):.4f}")


def _solve(result: jaxlrr.Clustering | jaxlrr.Outliers, options: dict) -> None:
    sol, lam_is = result.solution, "chosen" if options.get("lam") is None else "given"
    print(f"lam       {float(result.lam):.4g} ({lam_is})")
    print(f"gap       {float(sol.gap):.1e} after {int(sol.iterations)} steps")


def _flagged(flags: np.ndarray, threshold: float) -> None:
    print(f"outliers  {flags.sum()} flagged, with scores above {threshold:.3g}")
