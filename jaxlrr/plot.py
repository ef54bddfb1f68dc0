"""Pictures of a `jaxlrr.Clustering`, of `jaxlrr.Outliers`, or of convergence.

Needs the ``plot`` extra. Each draws on the given axes, or on a new figure, and returns the axes.
`summary`, `maps` and `convergence` return a figure.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxlrr
from jaxlrr.io._extras import require

__all__ = ["affinity", "convergence", "lam_path", "maps", "outlier_scores", "summary"]

# A picture has fewer pixels than this across, so it shows at most this many samples.
_SHOWN = 1500


def affinity(result: jaxlrr.Clustering, ax: Any = None) -> Any:
    """The affinity, with the samples ordered by cluster and the outliers last."""
    ax, nodes = _axes(ax), result._predictor.nodes  # All the samples, or those in the graph.
    drawn, places = np.unique(np.asarray(nodes.indices), return_index=True)
    labels = np.asarray(result.labels)[drawn]
    rows = np.asarray(nodes.rows)[places[_by_cluster(labels)]]
    ax.imshow(np.abs(rows @ rows.T) ** (result._plan.power / 2), cmap="Blues", vmin=0, vmax=1)
    ax.set(title="Affinity (square root)", xlabel="samples, by cluster", xticks=[], yticks=[])
    return ax


def outlier_scores(result: jaxlrr.Clustering | jaxlrr.Outliers, ax: Any = None) -> Any:
    """The outlier scores, by cluster if there are clusters, with the threshold if there is one."""
    ax = _axes(ax)
    if isinstance(result, jaxlrr.Outliers):
        labels, scores = -np.asarray(result.is_outlier, int), np.asarray(result.scores)
        threshold, along = float(result.threshold), "sample"
    else:
        order = _by_cluster(np.asarray(result.labels))
        labels, scores = np.asarray(result.labels)[order], np.asarray(result.outlier_scores)[order]
        threshold, along = float(result.outlier_threshold), "samples, by cluster"
    colours = np.array([f"C{i}" for i in range(10)] + ["k"])[np.where(labels < 0, 10, labels % 10)]
    ax.scatter(range(len(scores)), scores, s=9, c=colours.tolist())
    if np.isfinite(threshold):
        ax.axhline(threshold, color="gray", linestyle="--", label="threshold")
        ax.legend(frameon=False)
    ax.set(title="Outlier scores", xlabel=along, ylabel="length of the error")
    return ax


def lam_path(result: jaxlrr.Clustering, ax: Any = None) -> Any:
    """The score of each ``lam`` that the search tried, and the winner."""
    if result.candidates is None:
        raise ValueError("result has no path, because lam was given: cluster with lam=None")
    ax = _axes(ax)
    ax.semilogx(*map(np.asarray, result.candidates), marker="o", markersize=4)
    ax.axvline(
        float(result.lam), color="gray", linestyle="--", label=f"lam = {float(result.lam):.3g}"
    )
    ax.legend(frameon=False)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set(title="Choice of lam", xlabel="lam", ylabel="score (lower is better)")
    return ax


def summary(result: jaxlrr.Clustering | jaxlrr.Outliers) -> Any:
    """A figure of all the pictures that apply. It opens no window: save it, or display it."""
    panels: list[Any] = [outlier_scores]
    if isinstance(result, jaxlrr.Clustering):
        panels = [affinity, outlier_scores] + ([] if result.candidates is None else [lam_path])
    figure, axes = _figure(len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(result, ax)
    return figure


def maps(result: jaxlrr.Clustering | jaxlrr.Outliers, shape: tuple[int, ...]) -> Any:
    """A figure of the labels and the outlier scores, for the pixels of an image, row by row."""
    if isinstance(result, jaxlrr.Outliers):
        labels, scores, title = -np.asarray(result.is_outlier, int), result.scores, "Outliers"
    else:
        labels, scores, title = np.asarray(result.labels), result.outlier_scores, "Clusters"
    if len(shape) != 2 or shape[0] * shape[1] != len(labels):
        raise ValueError(f"shape must be a height and a width of {len(labels)} pixels: got {shape}")
    figure, (left, right) = _figure(2)
    palette = require("matplotlib", "plot").colormaps["tab20"].colors
    colours = np.array([*palette[::2], *palette[1::2]] if title == "Clusters" else [(0.9,) * 3])
    image = colours[labels % len(colours)] * (labels >= 0)[:, None]
    left.imshow(image.reshape(*shape, 3), interpolation="nearest")
    left.set(
        title=title + (" (outliers in black)" if title == "Clusters" and labels.min() < 0 else ""),
        xticks=[],
        yticks=[],
    )
    shown = right.imshow(np.asarray(scores).reshape(shape), cmap="magma", interpolation="nearest")
    right.set(title="Outlier scores", xticks=[], yticks=[])
    figure.colorbar(shown, ax=right, label="length of the error")
    return figure


def convergence(sols: jaxlrr.Solution | Mapping[str, jaxlrr.Solution]) -> Any:
    """A figure of the gap and the objective at each step, for solutions stacked by ``lax.scan``.

    A dictionary of such stacks draws one named curve for each.
    """
    figure, (left, right) = _figure(2)
    for name, stack in (sols if isinstance(sols, Mapping) else {None: sols}).items():
        if not isinstance(stack, jaxlrr.Solution) or np.ndim(stack.gap) != 1:
            raise ValueError("sols must be solutions of jaxlrr.alm, stacked on one leading axis")
        steps = np.asarray(stack.iterations)
        left.plot(steps, np.asarray(stack.gap))
        right.plot(steps, np.asarray(stack.objective), label=name)
    left.set(title="Relative duality gap", xlabel="step")
    right.set(title="Objective", xlabel="step")
    if any(np.isfinite(line.get_ydata()).any() for line in left.lines):
        left.set_yscale("log")
    else:
        left.text(0.5, 0.5, "not convex: no gap", ha="center", transform=left.transAxes)
    if isinstance(sols, Mapping):
        right.legend(frameon=False)
    return figure


def _figure(panels: int) -> tuple[Any, Any]:
    size = 4 * panels, 3.7
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _axes(ax: Any) -> Any:
    return require("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _by_cluster(labels: np.ndarray) -> np.ndarray:
    order = np.argsort(np.where(labels < 0, labels.max() + 1, labels), kind="stable")
    return order[:: -(-len(order) // _SHOWN)]
