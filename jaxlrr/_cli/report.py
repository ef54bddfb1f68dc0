"""What the command prints."""

from typing import NamedTuple

import numpy as np

import jaxlrr
from jaxlrr._cli.source import Source
from jaxlrr._clustering.fitting import InBlocks
from jaxlrr.io._roles import Role, Roles

Result = jaxlrr.Clustering | jaxlrr.Outliers | InBlocks
_LISTED_COLUMNS = 12


class Summary(NamedTuple):
    """What every kind of result tells."""

    labels: np.ndarray  # -1 for an outlier.
    scores: np.ndarray
    threshold: float
    lam: float
    status: jaxlrr.Status
    solved: jaxlrr.Solution | jaxlrr.FittedModel
    choices: jaxlrr.Clustering | jaxlrr.Outliers


def summary_of(result: Result) -> Summary:
    """In blocks, the choices are those made on a sample."""
    if isinstance(result, InBlocks):
        summary, model = summary_of(result.on_sample), result.model
        status = int(summary.status or model.status)
        whole = {"lam": float(model.lam), "status": jaxlrr.Status(status), "solved": model}
        return summary._replace(labels=result.labels, scores=result.scores, **whole)  # type: ignore[arg-type]
    if isinstance(result, jaxlrr.Clustering):
        labels, status = np.asarray(result.labels), int(result.status)
        scores, threshold = np.asarray(result.outlier_scores), float(result.outlier_threshold)
    else:
        labels, status = -np.asarray(result.is_outlier, int), int(result.solution.status)
        scores, threshold = np.asarray(result.scores), float(result.threshold)
    lam = float(result.lam)
    return Summary(labels, scores, threshold, lam, jaxlrr.Status(status), result.solution, result)


def description(source: Source) -> str:
    """The size of the data, and its labels."""
    (d, n), truth, image = source.shape, source.truth, source.file.image
    pixels = "" if image is None else f" (the pixels of {image[0]} x {image[1]})"
    parts = [f"{n} samples{pixels}", f"{d} features"]
    if names := source.file.names:
        views = ", ".join(f"{x}: {len(view)}" for x, view in zip(names, source.X, strict=True))
        parts[1] += f" in {len(names)} {'view' if len(names) == 1 else 'views'} ({views})"
    if missing := sum(np.ma.count_masked(x) for x in source.views if np.ma.isMaskedArray(x)):
        parts.append(f"{missing} missing entries")
    if truth is None:
        return ", ".join([*parts, "no labels"])
    outliers, unlabelled = np.sum(truth == -1), np.sum(~source.scored)
    classes = len(np.unique(truth[source.scored])) - (outliers > 0)
    parts.append(f"labels of {classes} {'class' if classes == 1 else 'classes'}")
    if outliers:
        parts[-1] += f" and {outliers} {'outlier' if outliers == 1 else 'outliers'}"
    return ", ".join(parts + ([f"{unlabelled} unlabelled"] if unlabelled else []))


def columns(roles: Roles) -> str:
    """What became of each column of a table. A long list is shown by its ends."""
    groups = {
        "data": roles.having(Role.FEATURE),
        "labels": roles.having(Role.LABELS),
        "identifiers": roles.having(Role.IDENTIFIER),
        "left out": roles.having(Role.IGNORED) + roles.left_out,
    }
    parts = []
    for group, members in groups.items():
        is_long = len(members) > _LISTED_COLUMNS
        shown = members[:3] + members[-1:] if is_long else members
        titles = [str(roles.table.title(column)) for column in shown]
        if is_long:
            titles[3:] = "...", f"{titles[3]} ({len(members)} columns)"
        if titles:
            parts.append(f"{group}: {', '.join(titles)}")
    return "; ".join(parts)


def clustering(summary: Summary, result: jaxlrr.Clustering, source: Source, options: dict) -> None:
    """The settings and the clusters, and their error if the truth is known."""
    labels, settings = summary.labels, result.settings
    sizes = ", ".join(map(str, np.bincount(labels[labels >= 0])))
    k_is = "estimated" if options.get("k") is None else "given"
    print(f"k         {int(result.k)} ({k_is}): sizes {sizes}")
    _solve(summary, options)
    if "graph" in settings:
        flags = "--features {features} --graph {graph} --eigenvectors {eigenvectors}".format(
            **settings
        )
        print("settings ", flags, "--normalize" if settings["normalize"] else "--no-normalize")
    if "weights" in settings:
        print("views     --weights", *(f"{weight:.4g}" for weight in settings["weights"]))
    if options["outliers"] is None:
        print("outliers  0 flagged (to flag them, pass --outliers auto)")
    else:
        _flagged(labels < 0, summary.threshold)
    truth, scored = source.truth, source.scored
    if truth is None:
        return
    if source.file.image is not None and np.unique(truth).tolist() == [-1, 0]:
        _auc(truth == -1, summary.scores)  # A map of anomalies says nothing of clusters.
    else:
        error = jaxlrr.metrics.segmentation_error(truth[scored], labels[scored])
        print(f"error     {float(error):.2%}")


def outliers(summary: Summary, result: jaxlrr.Outliers, source: Source, options: dict) -> None:
    """The flagged samples, and the AUC if the truth marks outliers."""
    _solve(summary, options)
    if result.normalized:
        print("settings  --normalize")
    _flagged(summary.labels < 0, summary.threshold)
    if result.view_scores is not None and source.file.names:
        worst = np.asarray(result.view_scores)[:, summary.labels < 0].argmax(0)
        parts = (f"{np.sum(worst == i)} in {name}" for i, name in enumerate(source.file.names))
        print("views     most wrong:", ", ".join(parts))
    truth, stored = source.truth, source.file.labels
    if truth is None or stored is None:
        return
    values, counts = np.unique(stored, return_counts=True)
    if 0 < np.sum(truth == -1) < len(truth):
        _auc(truth == -1, summary.scores)
    elif len(values) == 2:
        rare = values[counts.argmin()]
        _auc(stored == rare, summary.scores, f" (with the rarer class, {rare}, as the outliers)")


def _auc(is_outlier: np.ndarray, scores: np.ndarray, remark: str = "") -> None:
    print(f"AUC       {float(jaxlrr.metrics.roc_auc(is_outlier, scores)):.4f}{remark}")


def _solve(summary: Summary, options: dict) -> None:
    sol, lam_is = summary.solved, "chosen" if options.get("lam") is None else "given"
    print(f"lam       {summary.lam:.4g} ({lam_is})")
    print(f"gap       {float(sol.gap):.1e} after {int(sol.iterations)} steps")


def _flagged(flags: np.ndarray, threshold: float) -> None:
    print(f"outliers  {flags.sum()} flagged, with scores above {threshold:.3g}")
