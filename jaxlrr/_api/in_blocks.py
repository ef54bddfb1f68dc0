"""`cluster` and `find_outliers` on data that is read in blocks, for the command and the estimator.

A sample of the columns makes every choice. `fit` then solves on them all, and a last pass scores
and labels each by that model.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._api.clustering import cluster
from jaxlrr._api.fitting import FittedModel, fit_surveyed, surveyed
from jaxlrr._api.outliers import detection
from jaxlrr._api.progress import reporter
from jaxlrr._api.results import Clustering
from jaxlrr._boundary.hosts import Hosts
from jaxlrr._boundary.sources import Source, Survey
from jaxlrr._clustering import segment
from jaxlrr._clustering.cut import Cut
from jaxlrr._clustering.detect import Outliers
from jaxlrr._clustering.features import is_kind
from jaxlrr._clustering.fit import Preparation
from jaxlrr._clustering.graph import Shape
from jaxlrr._clustering.loops import Progress
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.segment import Nodes
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg.basics import directions, finite, lengths
from jaxlrr._types import Scalar

#: Data on disk of more bytes than this is read in blocks.
LARGE = 2**27
# The graph has this many nodes, taken from the sample.
_NODES = 2**12


class Labeller(NamedTuple):
    """All that scores and labels a block."""

    on_sample: Clustering | Outliers
    preparation: Preparation
    model: FittedModel
    threshold: float
    nodes: Nodes | None  # Without clusters, every inlier gets the label 0.

    def __call__(self, source: Source, progress: Progress, n: int) -> "InBlocks":
        """Label ``source``, which has about ``n`` samples."""
        labels, scores, done = [], [], 0
        for block, count in source.blocks():
            F, scales = _columns(block, count, self.preparation)
            scores.append(np.asarray(_scores(F, scales, self.preparation, self.model))[:count])
            found: Any = np.zeros(count, np.int32)
            if isinstance(self.on_sample, Clustering) and self.nodes:
                found = _labels(F, self.model, self.nodes, shape=_shape(self.on_sample))
            labels.append(np.where(scores[-1] > self.threshold, -1, np.asarray(found)[:count]))
            progress("Labelling", done := done + count, max(n, done))
        return InBlocks(np.concatenate(labels), np.concatenate(scores), self)


class InBlocks(NamedTuple):
    """The result for all the samples."""

    labels: np.ndarray  # -1 for an outlier.
    scores: np.ndarray
    labeller: Labeller


def cluster_in_blocks(
    source: Source, *, k: int | None, lam: float | None, progress: bool | Progress, **options: Any
) -> InBlocks:
    """As `cluster`, with l21 errors and no gaps."""
    with reporter(progress) as report:
        survey = surveyed(source, report)
        share = survey.sample.shape[1] / survey.n  # The errors add up, and the rank does not.
        found = cluster(survey.sample, k, lam and lam / share, progress=report, **options)
        preparation = Preparation(found._in_features and found._in_features[0], found._scaling)
        model = _fit(source, survey, preparation, lam or float(found.lam) * share, options, report)
        some = slice(None, None, -(-len(found.labels) // _NODES))
        X, labels, neighbours = survey.sample[:, some], found.labels[some], found._choice.neighbours
        nodes = _nodes(
            X, labels, found.k, neighbours, preparation, model, width=_shape(found).width
        )
        labeller = Labeller(found, preparation, model, float(found.outlier_threshold), nodes)
        return labeller(source, report, survey.n)


def outliers_in_blocks(
    source: Source, *, lam: float | None, progress: bool | Progress, **options: Any
) -> InBlocks:
    """As `find_outliers`, but the scores are the errors at the one ``lam`` that it chooses."""
    with reporter(progress) as report:
        survey = surveyed(source, report)
        share = survey.sample.shape[1] / survey.n
        found, scorer = detection(survey.sample, lam and lam / share, progress=report, **options)
        preparation = scorer.preparation
        model = _fit(source, survey, preparation, lam or float(found.lam) * share, options, report)
        if (threshold := options.get("threshold")) is None:
            threshold = float(_threshold(survey.sample, preparation, model))
        return Labeller(found, preparation, model, threshold, None)(source, report, survey.n)


def _shape(found: Clustering) -> Shape:
    """The graph that gave these clusters."""
    return found._plan.shape(found._max_k)


def _fit(
    source: Source,
    survey: Survey,
    preparation: Preparation,
    lam: float,
    options: dict[str, Any],
    progress: Progress,
) -> FittedModel:
    def prepared() -> Iterator[np.ndarray]:
        for block, count in source.blocks():
            yield np.asarray(_columns(block, count, preparation)[0])[:, :count]

    solved, (features, scaling) = source, preparation
    if features or (scaling and (scaling.equal or scaling.shorten)):
        sample = np.asarray(_columns(survey.sample, survey.n, preparation)[0])
        # Features are no larger than the data, or are of order 1, so this peak is near enough.
        solved, survey = Source(prepared), Survey(survey.n, np.abs(sample).max(), sample)
    stop = options.get("tol"), options.get("max_iter")
    return fit_surveyed(solved, survey, lam, *stop, Hosts(alone=True), progress)


@jit
def _columns(X: Array, count: int, preparation: Preparation) -> tuple[Array, Any]:
    """What is solved for the first ``count`` samples, and their scales. The rest are padding."""
    return preparation.columns(X, jnp.arange(X.shape[1]) < count)


@jit
def _scores(F: Array, scales: Array, preparation: Preparation, model: FittedModel) -> Array:
    return preparation.scores(model.split(F)[1], F, scales)


@jit
def _threshold(X: Array, preparation: Preparation, model: FittedModel) -> Scalar:
    F, scales = _columns(X, X.shape[1], preparation)
    return automatic_threshold(_scores(F, scales, preparation, model), lengths(F))


@jit_unoptimised
def _nodes(
    X: Array,
    labels: Array,
    k: Scalar,
    neighbours: Scalar,
    preparation: Preparation,
    model: FittedModel,
    *,
    width: int,
) -> Nodes:
    """Each cluster is a corner of a cube, so that a sample joins that of most of its edges."""
    F, axes = _columns(X, len(labels), preparation)[0] / model._unit, finite(model._embedding)
    rows = directions(axes.T @ F).T * (labels >= 0)[:, None]
    corners = jnp.eye(width, dtype=jnp.float32)
    cut = Cut(labels, corners[labels] * (labels >= 0)[:, None], corners, k)
    return Nodes(rows, axes, cut, neighbours, ~is_kind(preparation.features, "linear"))


@jit
def _labels(F: Array, model: FittedModel, nodes: Nodes, *, shape: Shape) -> Array:
    return segment.followers(F.T / model._unit, nodes, shape, screen=True)
