"""`cluster` and `find_outliers` on data that is read in blocks, for the command and the estimator.

Each runs as usual on a sample of the columns, which makes every choice. Its model is then fitted
again to all the data, and a last pass labels each block as `predict` would.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlrr._api.clustering import cluster
from jaxlrr._api.fitting import fit_surveyed, take_survey
from jaxlrr._api.outliers import fit_detector
from jaxlrr._api.results import Clustering
from jaxlrr._boundary.hosts import Hosts
from jaxlrr._boundary.progress import Progress, reporter
from jaxlrr._boundary.sources import Source, Survey
from jaxlrr._cluster.detection import Outliers
from jaxlrr._cluster.predictor import Predictor, predict
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._fitted.model import FittedModel
from jaxlrr._fitted.preprocessing import Preprocessing
from jaxlrr._fitted.samples import HUGE, take

#: Data on disk of more bytes than this is read in blocks.
LARGE = 2**27


class InBlocks(NamedTuple):
    """The result for all the samples."""

    labels: np.ndarray  # -1 for an outlier.
    scores: np.ndarray
    model: FittedModel  # Of all the samples.
    on_sample: Any  # The `Clustering` or the `Outliers` of the sample.


def cluster_in_blocks(
    source: Source, *, k: int | None, lam: float | None, progress: bool | Progress, **options: Any
) -> InBlocks:
    """As `cluster`, with l21 errors and no gaps. Its sample then predicts by the whole model."""
    with reporter(progress) as report:
        survey = take_survey(source, report)
        found = cluster(survey.sample, k, lam and lam / survey.share, progress=report, **options)
        model = _refit(found._predictor.model, source, survey, options, report)
        predictor = _with_model(found._predictor, model, survey.sample)
        found = dataclasses.replace(found, _predictor=predictor)
        labels, scores = predict_in_blocks(found, source, survey.n, report)
        return InBlocks(labels, scores, model, found)


def outliers_in_blocks(
    source: Source, *, lam: float | None, progress: bool | Progress, **options: Any
) -> InBlocks:
    """As `find_outliers`. Of the models along ``lam``, only the chosen one is fitted again."""
    with reporter(progress) as report:
        survey = take_survey(source, report)
        detector = fit_detector(
            survey.sample, lam and lam / survey.share, progress=report, **options
        )
        found: Outliers = detector.outliers
        chosen = np.argmax([model.lam == found.lam for model in detector.models])
        detector.models[chosen] = _refit(detector.models[chosen], source, survey, options, report)
        as_new, as_fitted = _by_blocks(detector.scores, source, survey.n, report)
        # The threshold is for fitted samples. At a given lam, the one model has fitted them all.
        scores = as_fitted if lam is None else as_new
        labels = -(scores > float(found.threshold)).astype(np.int32)
        return InBlocks(labels, scores, detector.models[chosen], found)


def predict_in_blocks(
    found: Clustering, source: Source, n: int, progress: Progress
) -> list[np.ndarray]:
    """The labels and the scores of ``source``, which has about ``n`` samples."""
    options: Any = {"options": found._plan.graph_options(), "screen": n > HUGE}
    return _by_blocks(lambda X: predict(X, False, found._predictor, **options), source, n, progress)


def _by_blocks(
    function: Callable[[Array], Any], source: Source, n: int, progress: Progress
) -> list[np.ndarray]:
    """Each of the results of ``function``, which have an entry for each sample, over all blocks."""
    parts, done = [], 0
    for block, count in source.blocks():
        parts.append([np.asarray(result)[:count] for result in function(block)])
        progress("Labelling", done := done + count, max(n, done))
    return [np.concatenate(results) for results in zip(*parts, strict=True)]


def _refit(
    model: FittedModel, source: Source, survey: Survey, options: dict[str, Any], progress: Progress
) -> FittedModel:
    """The model of all the data, with the preprocessing of the sample's ``model``.

    The errors add up over the samples and the rank does not, so ``lam`` falls by the sample's
    share. With so many samples for each feature, that needs no correction.
    """
    preprocessing, lam = model._preprocessing, float(model.lam) * survey.share

    def preprocessed() -> Iterator[np.ndarray]:
        for block, count in source.blocks():
            yield np.asarray(_columns(preprocessing, block))[:, :count]

    columns = source
    if preprocessing.rescaling is not None:
        sample = np.asarray(_columns(preprocessing, survey.sample))
        # Features are no larger than the data, or are of order 1, so this peak is near enough.
        columns, survey = Source(preprocessed), Survey(survey.n, np.abs(sample).max(), sample)
    stop = options.get("tol"), options.get("max_iter")
    fitted = fit_surveyed(columns, survey, lam, *stop, Hosts(alone=True), progress)
    return dataclasses.replace(fitted, _preprocessing=preprocessing)


@jit
def _columns(preprocessing: Preprocessing, X: Array) -> Array:
    return preprocessing(X)[0]


@jit_unoptimised
def _with_model(predictor: Predictor, model: FittedModel, sample: Array) -> Predictor:
    return predictor.with_model(model, model._columns(take(sample, predictor.nodes.indices))[0])
