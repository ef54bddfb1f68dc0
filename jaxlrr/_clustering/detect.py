"""The stages of `jaxlrr.find_outliers`: choose ``lam`` on a sketch, solve, and flag."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._clustering.eigenvectors import MAX_DENSE
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.plan import Report, ticker
from jaxlrr._clustering.samples import Samples, equalising, survey
from jaxlrr._clustering.sketch import preview, sketch_of
from jaxlrr._math.linalg import lengths
from jaxlrr._math.mapping import each
from jaxlrr._math.programs import compiled_lightly, rehearsed
from jaxlrr._math.tracing import constant
from jaxlrr._problems import route
from jaxlrr._problems.frame import Request
from jaxlrr._solution import Solution
from jaxlrr._types import PerSample, Scalar

_PLACES = 12
# Errors and lam are in units of the median length. Past this lam, a sample in a direction of its
# own is cheaper to represent than to leave as error.
_CEILING = 0.9
# Once the median error is this small, a higher lam can only explain the outliers too.
_EXPLAINED = 0.04
# Lengths whose upper and lower deciles differ by more than this are made equal.
_SPREAD = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Outliers:
    """The result of `jaxlrr.find_outliers`.

    Attributes:
        scores: The length of each column of ``E``. If ``normalized``, it is the length that the
            error would have if the sample had the median length.
        is_outlier: Whether each score is above ``threshold``.
        threshold: Given, or found from the bulk of the scores.
        lam: The weight of the error, given or chosen.
        normalized: Whether the samples were rescaled to their median length.
        solution: The solution at ``lam``, in the caller's units.
    """

    scores: PerSample = dataclasses.field(repr=False)
    is_outlier: PerSample = dataclasses.field(repr=False)
    threshold: Scalar
    lam: Scalar
    normalized: Scalar
    solution: Solution


@rehearsed
def detect(
    request: Request,
    threshold: Scalar | None,
    normalize: Scalar | None,
    key: Array,
    *,
    choose_lam: bool,
    report: Report,
) -> Outliers:
    """Score and flag the samples. ``None`` asks for an automatic threshold, or choice."""
    request = route.filled(request)
    samples, lam = survey(request.X, key, most=MAX_DENSE), request.lam
    normalize = _spread_widely(samples) if normalize is None else normalize
    if choose_lam:
        sketch = sketch_of(request, samples, constant(np.zeros(request.X.shape[1]), bool), False)
        tick = ticker(report, "Searching", _PLACES)

        def errors_at(place: Scalar) -> tuple[Scalar, Array]:
            found = preview(sketch, normalize, constant([2, np.inf], np.float32), place, _CEILING)
            return found.lam, jnp.where(found.inliers, found.errors, np.nan)

        lam = _last_safe(*each(errors_at, np.linspace(0, 1, _PLACES, dtype=lam.dtype), tick))
    report("Solving", 0, 1)
    scales = equalising(samples, normalize)
    sol = route.solution(dataclasses.replace(request, lam=lam, scales=scales))
    report("Solving", 1, 1, sol)
    lam, normalized = jax.device_put((lam, normalize))
    return Outliers(*_flag(sol.E, samples, scales, threshold), lam, normalized, sol)


@compiled_lightly()
def _spread_widely(samples: Samples) -> Scalar:
    sizes = jnp.where(samples.lengths > 0, samples.lengths, jnp.nan)
    return jnp.nanquantile(sizes, 0.9) > _SPREAD * jnp.nanquantile(sizes, 0.1)


@compiled_lightly()
def _last_safe(lams: Array, errors: Array) -> Scalar:
    """The highest ``lam`` that is still needed, and at which the largest errors still stand out."""
    medians = jnp.nan_to_num(jnp.nanmedian(errors, 1))
    needed = jnp.pad(medians[:-1] > _EXPLAINED, (1, 0), constant_values=True)
    # While most of a sample is error, its score is only its length.
    needed &= medians <= jnp.maximum(0.5, medians.min())
    largest = jnp.nanmean(errors**4, 1) ** 0.25
    contrast = needed * largest / (medians + _EXPLAINED / 8)
    index = jnp.arange(len(lams))
    last = jnp.max(index * (needed & ~(contrast < 0.8 * contrast.max())))
    # Long inliers are explained after the typical one. So go on while the number of errors falls
    # fast, or while the largest stay as they are.
    left = jnp.sum(errors > _EXPLAINED + 2 * medians[:, None], 1)
    falling = (left[1:] < left[:-1] * (lams[:-1] / lams[1:]) ** 1.5) & (medians[1:] <= _EXPLAINED)
    onward = falling | (largest[1:] > 0.96 * largest[:-1])
    return lams[jnp.argmax((index >= last) & ~jnp.append(onward, False))]


@compiled_lightly()
def _flag(
    E: Array, samples: Samples, scales: PerSample, threshold: Scalar | None
) -> tuple[PerSample, PerSample, Scalar]:
    scores = lengths(E) * scales
    if threshold is None:
        threshold = automatic_threshold(*lax.stop_gradient((scores, samples.lengths * scales)))
    return scores, scores > threshold, threshold
