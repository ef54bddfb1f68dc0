"""Data that does not fit in memory: `fit`, and clusters and outliers by way of that.

For the command and the estimators, `cluster` and `find_outliers` run as usual on a sample of the
columns, which makes every choice. Their model is then fitted again to all the data, and a last pass
labels each block as `predict` would.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Scalar, ScalarLike
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._boundary.progress import Progress, begin_stage, reporter
from jaxlrr._boundary.sources import Hosts, Source, Survey
from jaxlrr._clustering.api import Clustering, cluster
from jaxlrr._clustering.detection import Outliers
from jaxlrr._clustering.extension import Predictor, predict
from jaxlrr._clustering.fitted.embedding import weighted_axes
from jaxlrr._clustering.fitted.model import FittedModel, model_of_passes, model_of_solution
from jaxlrr._clustering.fitted.preprocessing import Preprocessing
from jaxlrr._clustering.fitted.samples import HUGE
from jaxlrr._clustering.outliers import fit_detector
from jaxlrr._lrr.arguments import check_arguments, dispatch_checked
from jaxlrr._lrr.routes import driver, variational
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.routes.variational import SAMPLES_FOR_GUESS, InMemory
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.status import Status
from jaxlrr._solver.terms import ERROR_NORMS

# Up to this many samples, and entries, are kept from the first pass.
_SAMPLES, _ENTRIES = 2**13, 2**25
# The solver holds some twenty matrices of d x d: 20 GB in float32 at this size.
_FEATURES = 2**14
# Most problems take under ten passes.
_PASSES = 200


def fit(
    source: Any,
    lam: ScalarLike,
    *,
    samples: str = "columns",
    tol: float | None = None,
    max_iter: int | None = None,
    distributed: bool = True,
    progress: bool | Progress = False,
) -> FittedModel:
    """Solve the problem of ``solve(X, lam)`` in a few passes, with a block in memory at a time.

    It reads its data in Python, so it does not run under ``jit``, ``vmap`` or ``grad``. It warns
    if it does not converge.

    Args:
        source: The d x n data: an array, a memory map, an HDF5 dataset or a sparse matrix. Or a
            function of no arguments that yields it in blocks of columns, of any widths. That is
            called once for each pass, and must give the same samples each time.
        lam: The weight of the l21 error. For the same effect, it must fall as 1 / n.
        samples: ``"rows"`` if the source, or each block, is n x d.
        tol: The relative duality gap to reach, as in `solve`.
        max_iter: The most steps: 200 passes by default. A few more prepare them.
        distributed: Under ``jax.distributed``, every process calls `fit` with its own samples, and
            gets the model of them all. With ``False``, this process fits its own alone.
        progress: As in `cluster`.

    >>> model = fit(lambda: ([[1.0, 2.0], [0.0, 0.0]] for _ in range(3)), lam=1.0)
    >>> corrected, E = model.split([[3.0], [0.0]])
    >>> bool(model.converged), corrected.round(2).ravel().tolist()
    (True, [3.0, 0.0])
    """
    checks.positive("lam", lam, None)
    hosts = Hosts(alone=not checks.boolean("distributed", distributed) or jax.process_count() == 1)
    with reporter(progress) as report:
        blocks = hosts.together(lambda: Source(source, samples))
        survey = hosts.together(lambda: take_survey(blocks, report))
        model = fit_surveyed(blocks, survey, lam, tol, max_iter, hosts, report)
    if not model.converged:
        message = f"fit ended at a gap of {model.gap:.1e}. {Status(int(model.status)).message}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return model


def take_survey(source: Source, progress: Progress) -> Survey:
    """The first pass, which counts the samples and keeps some."""
    finish = begin_stage(progress, "Pass 1")
    return finish(source.survey(lambda d: max(min(_SAMPLES, _ENTRIES // d), 1)))


def fit_surveyed(
    source: Source,
    survey: Survey,
    lam: ScalarLike,
    tol: float | None,
    max_iter: int | None,
    hosts: Hosts,
    progress: Progress,
) -> FittedModel:
    """The rest of `fit`."""
    checked = check_arguments(survey.sample, lam, tol=tol, max_iter=max_iter)
    if hosts.alone and survey.n == survey.sample.shape[1]:  # It is all in memory after all.
        return dispatch_checked(_fit_in_memory, checked)
    columns = Streamed(source, survey, hosts, progress)
    if (d := len(survey.sample)) > _FEATURES:
        raise ValueError(
            f"source has {d:,} features and {columns.n:,} samples, but fit takes up to "
            f"{_FEATURES:,} features: reduce them or, if those are the samples, pass samples="
        )
    stop = checked.stop._replace(max_iter=np.int32(max_iter or _PASSES))
    lam, stop = hosts.agreed((checked.lam, stop))
    axes, Q = variational.starting_point(columns, lam * columns.unit, stop)
    state = variational.minimise(columns, axes, lam * columns.unit, Q, stop)
    return model_of_passes(axes, state, lam, columns.unit)


def _fit_in_memory(checked: Arguments) -> FittedModel:
    return _from_solution(driver.solve(checked), checked.lam)


@jit
def _from_solution(sol: Solution, lam: Scalar) -> FittedModel:
    return model_of_solution(sol, weighted_axes(sol.W), lam, ERROR_NORMS["l21"], Preprocessing())


T = TypeVar("T")


class Streamed:
    """`variational.Columns` for a source, in the unit of its largest entry."""

    def __init__(self, source: Source, survey: Survey, hosts: Hosts, progress: Progress) -> None:
        self.source, self.survey, self.hosts, self.progress = source, survey, hosts, progress
        self.dtype, self.passes = survey.sample.dtype, 1
        counts, heights, sizes = hosts.gathered(
            np.array([survey.n, len(survey.sample), self.dtype.itemsize], np.uint32)
        ).T
        if len(set(heights)) > 1 or len(set(sizes)) > 1:
            raise ValueError(
                f"every process must have the same features and dtype, but they have "
                f"{heights.tolist()} features of {(8 * sizes).tolist()} bits"
            )
        peak = hosts.gathered(np.array(survey.peak, self.dtype)).max()
        self.n, self.unit = int(counts.sum()), np.ldexp(self.dtype.type(0.5), np.frexp(peak)[1])

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        arguments, self.passes = jax.device_put(self.hosts.agreed(arguments)), self.passes + 1

        def own_total() -> T:
            sums, done = None, 0
            for block, count in self.source.blocks():
                self.progress(f"Pass {self.passes}", done, self.survey.n)
                part = _total(block, self.unit, arguments, function=function)
                part = jax.tree.map(np.float64, jax.device_get(part))
                sums = part if sums is None else jax.tree.map(np.add, sums, part)
                done += count
            self.progress(f"Pass {self.passes}", done, self.survey.n)
            return jax.tree.map(self.dtype.type, sums)

        return self.hosts.sum(self.hosts.together(own_total))

    def estimate(self, function: Callable[..., T], *arguments: Any) -> T:
        """Each process estimates from its own samples, and counts as much as it has of them."""
        sample, share = self.survey.sample, self.dtype.type(self.survey.n / self.n)
        sample = sample[
            :, np.unique(np.linspace(0, sample.shape[1] - 1, SAMPLES_FOR_GUESS).astype(int))
        ]
        found = function(sample / self.unit, self.dtype.type(self.n / sample.shape[1]), *arguments)
        return self.hosts.sum(jax.tree.map(lambda x: x * share, jax.device_get(found)))

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        while condition(state := self.hosts.agreed(state)):
            state = body(state)
        return state


@jit
def _total(block: Array, unit: Array, arguments: tuple, *, function: Callable[..., T]) -> T:
    return InMemory(block, unit).total(function, *arguments)


# --- Clusters and outliers, in blocks -------------------------------------------------------------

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
        predictor = dispatch(_with_model, survey.sample, found._predictor, model)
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
        chosen = np.argmax([model.lam == float(found.lam) for model in detector.models])
        detector.models[chosen] = _refit(detector.models[chosen], source, survey, options, report)
        as_new, as_fitted = _by_blocks(
            partial(detector.scores, compiled=True), source, survey.n, report
        )
        # The threshold is for fitted samples. At a given lam, the one model has fitted them all.
        scores = as_fitted if lam is None else as_new
        labels = -(scores > float(found.threshold)).astype(np.int32)
        return InBlocks(labels, scores, detector.models[chosen], found)


def predict_in_blocks(
    found: Clustering, source: Source, n: int, progress: Progress
) -> list[np.ndarray]:
    """The labels and the scores of ``source``, which has about ``n`` samples."""
    predictor, screen = found._predictor, n > HUGE
    return _by_blocks(lambda X: predict(X, False, predictor, screen=screen), source, n, progress)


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


@jit
def _with_model(sample: Array, predictor: Predictor, model: FittedModel) -> Predictor:
    return predictor.with_model(model, model._preprocessing(sample[:, predictor.nodes.indices])[0])
