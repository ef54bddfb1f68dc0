"""`cluster` and `find_outliers` on data that is read in blocks, for the command and the estimator.

A sample of the columns makes every choice. `fit` then solves on them all, and a last pass scores
and labels each by that model.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._api.clustering import cluster
from jaxlrr._api.fitting import FittedModel, fit_surveyed, surveyed
from jaxlrr._api.outliers import find_outliers
from jaxlrr._api.progress import reporter
from jaxlrr._api.results import Clustering
from jaxlrr._clustering import segment
from jaxlrr._clustering.cut import Cut
from jaxlrr._clustering.detect import Outliers
from jaxlrr._clustering.features import Features, error_lengths, features_of, fitted
from jaxlrr._clustering.graph import Shape
from jaxlrr._clustering.loops import Progress
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.samples import median_length
from jaxlrr._clustering.segment import Nodes
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._inputs.hosts import Hosts
from jaxlrr._inputs.sources import Source, Survey
from jaxlrr._linalg.basics import directions, divide, finite, lengths
from jaxlrr._tracing import constant
from jaxlrr._types import Scalar

#: Data on disk of more bytes than this is read in blocks.
LARGE = 2**27
# The sample. Each of the graph's nodes is a sample of it.
_SAMPLES, _NODES = 2**13, 2**12


class Mapping(NamedTuple):
    """What takes a sample to the column that is solved for."""

    features: Features | None
    is_gaussian: Scalar
    length: Scalar  # That every column is given, or 0 to leave them as they are.


class InBlocks(NamedTuple):
    """The result for all the samples."""

    labels: np.ndarray  # -1 for an outlier. Without clusters, the others get 0.
    scores: np.ndarray
    threshold: float
    model: FittedModel
    on_sample: Clustering | Outliers
    mapping: Mapping
    nodes: Nodes | None


def cluster_in_blocks(
    source: Source, *, k: int | None, lam: float | None, progress: bool | Progress, **options: Any
) -> InBlocks:
    """As `cluster`, with l21 errors and no gaps."""
    with reporter(progress) as report:
        survey = surveyed(source, report, _SAMPLES)
        share = survey.sample.shape[1] / survey.n  # The errors add up, and the rank does not.
        found = cluster(survey.sample, k, lam and lam / share, progress=report, **options)
        settings = found.settings
        mapping = _mapping(survey.sample, settings["features"], settings["normalize"])
        model = _fit(source, survey, mapping, lam or settings["lam"] * share, options, report)
        some = slice(None, None, -(-len(found.labels) // _NODES))
        nodes = _nodes(
            *(survey.sample[:, some], found.labels[some], found.k, found._choice.neighbours),
            *(mapping, model),
            width=_shape(found).width,
        )
        threshold = float(found.outlier_threshold)
        result = InBlocks(np.zeros(0), np.zeros(0), threshold, model, found, mapping, nodes)
        return labelled(source, result, report, survey.n)


def outliers_in_blocks(
    source: Source, *, lam: float | None, progress: bool | Progress, **options: Any
) -> InBlocks:
    """As `find_outliers`, but the scores are the errors at the one ``lam`` that it chooses."""
    with reporter(progress) as report:
        survey = surveyed(source, report, _SAMPLES)
        share = survey.sample.shape[1] / survey.n
        found = find_outliers(survey.sample, lam and lam / share, progress=report, **options)
        kind = options.get("features") or ("linear" if lam or found.normalized else "centred")
        mapping = _mapping(survey.sample, kind, bool(found.normalized))
        model = _fit(source, survey, mapping, lam or float(found.lam) * share, options, report)
        if (threshold := options.get("threshold")) is None:
            threshold = float(_threshold(survey.sample, mapping, model))
        result = InBlocks(np.zeros(0), np.zeros(0), threshold, model, found, mapping, None)
        return labelled(source, result, report, survey.n)


def labelled(source: Source, result: InBlocks, progress: Progress, n: int) -> InBlocks:
    """``result``, with the labels and the scores of ``source``, which has about ``n`` samples."""
    labels, scores, done = [], [], 0
    for block, count in source.blocks():
        F = _columns(block, count, result.mapping)
        scores.append(np.asarray(_scores(F, result.mapping, result.model))[:count])
        found: Any = np.zeros(count, np.int32)
        if isinstance(result.on_sample, Clustering) and result.nodes:
            found = _labels(F, result.model, result.nodes, shape=_shape(result.on_sample))
        labels.append(np.where(scores[-1] > result.threshold, -1, np.asarray(found)[:count]))
        progress("Labelling", done := done + count, max(n, done))
    return result._replace(labels=np.concatenate(labels), scores=np.concatenate(scores))


def _shape(found: Clustering) -> Shape:
    """The graph that gave these clusters."""
    return found._plan.shape(found._max_k)


def _mapping(sample: np.ndarray, kind: str, normalize: bool) -> Mapping:
    n = sample.shape[1]
    present, everyone = constant(np.ones(n), bool), constant(range(n), "int32")
    features = fitted(jax.device_put(sample), present, everyone, constant(0, "int32"), (kind,))
    length = _typical_length(features_of(jax.device_put(sample), present, features), normalize)
    return Mapping(features, constant(kind == "gaussian", bool), length)


def _fit(
    source: Source,
    survey: Survey,
    mapping: Mapping,
    lam: float,
    options: dict[str, Any],
    progress: Progress,
) -> FittedModel:
    def mapped() -> Iterator[np.ndarray]:
        for block, count in source.blocks():
            yield np.asarray(_columns(block, count, mapping))[:, :count]

    solved = source
    if mapping.features is not None or mapping.length > 0:
        sample = np.asarray(_columns(survey.sample, survey.n, mapping))
        # Features are no larger than the data, or are of order 1, so this peak is near enough.
        solved, survey = Source(mapped), Survey(survey.n, np.abs(sample).max(), sample)
    stop = options.get("tol"), options.get("max_iter")
    return fit_surveyed(solved, survey, lam, *stop, Hosts(alone=True), progress)


@jit_unoptimised
def _typical_length(F: Array, normalize: bool) -> Scalar:
    return median_length(lengths(F)) * normalize


@jit
def _columns(X: Array, count: int, mapping: Mapping) -> Array:
    """What is solved for the first ``count`` samples. The rest are padding."""
    F = features_of(X, jnp.arange(X.shape[1]) < count, mapping.features)
    return F * jnp.where(mapping.length > 0, divide(mapping.length, lengths(F)), 1)


@jit
def _scores(F: Array, mapping: Mapping, model: FittedModel) -> Array:
    return error_lengths(model.split(F)[1], F, mapping.is_gaussian)


@jit
def _threshold(X: Array, mapping: Mapping, model: FittedModel) -> Scalar:
    F = _columns(X, X.shape[1], mapping)
    return automatic_threshold(_scores(F, mapping, model), lengths(F))


def _embedded(F: Array, model: FittedModel) -> Array:
    return finite(directions(model._embedding.T @ (F / model._unit)).T)


@jit_unoptimised
def _nodes(
    X: Array,
    labels: Array,
    k: Scalar,
    neighbours: Scalar,
    mapping: Mapping,
    model: FittedModel,
    *,
    width: int,
) -> Nodes:
    """Each cluster is a corner of a cube, so that a sample joins that of most of its edges."""
    rows = _embedded(_columns(X, len(labels), mapping), model) * (labels >= 0)[:, None]
    corners = jnp.eye(width, dtype=jnp.float32)
    cut = Cut(labels, corners[labels] * (labels >= 0)[:, None], corners, k)
    return Nodes(rows, cut, neighbours, jnp.array(mapping.features is not None))


@jit
def _labels(F: Array, model: FittedModel, nodes: Nodes, *, shape: Shape) -> Array:
    return segment.followers(_embedded(F, model), nodes, shape, screen=True)
