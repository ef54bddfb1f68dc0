"""`find_outliers`: the paper's second job (section V-B)."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Numbers, ScalarLike
from jaxlrr._boundary import checks, views
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._boundary.progress import Progress, reporter
from jaxlrr._boundary.views import empty_samples
from jaxlrr._clustering.arguments import check_searchable, feature_kinds, views_to_join
from jaxlrr._clustering.detection import Detection, Outliers, detect
from jaxlrr._clustering.fitted.model import FittedModel, scores_against
from jaxlrr._clustering.fitted.preprocessing import CENTRED, LINEAR
from jaxlrr._clustering.fitted.views import in_units_of_views, join_by_spread, scores_by_view
from jaxlrr._lrr.arguments import check_arguments, dispatch_checked
from jaxlrr._solver.status import Status


def find_outliers(
    X: Numbers,
    lam: ScalarLike | None = None,
    *,
    features: str | None = None,
    mask: Numbers | None = None,
    threshold: ScalarLike | None = None,
    normalize: bool | None = None,
    key: Array | None = None,
    progress: bool | Progress = False,
    **options: Any,
) -> Outliers:
    """Find the columns of ``X`` that lie outside the subspaces of the rest (equation 14).

    Outside ``jit``, any status but ``CONVERGED`` raises a ``RuntimeWarning``, and so do scores
    that say nothing.

    Args:
        X: The d x n data. Samples are columns. Or a list of views of the same samples. Without
            ``lam``, each is divided by its spread, so that its unit does not matter.
        lam: The weight of the error. By default the errors are averaged over its whole range.
        features: As in `cluster`. By default they are centred, unless the samples are normalised,
            or ``lam`` or an option about the entries is given.
        mask: True where an entry is observed, as in `solve`. A sample with no observed entry has
            the score 0.
        threshold: Flag the scores above this. By default it is drawn above the bulk of the
            scores, where few inliers reach. More than half of the samples must be inliers.
        normalize: Whether to rescale the samples to their median length. By default that is done
            if their lengths differ widely, and neither ``lam`` nor ``threshold`` is given.
        key: Seeds the choice of a kernel's landmarks, on large data.
        progress: As in `cluster`.
        options: Passed to `solve`. A ``dictionary`` or an ``error`` of your own needs ``lam``.

    >>> find_outliers([[1, 2, 1, 2, 1, 0], [0, 0, 0, 0, 0, 1]]).is_outlier.tolist()
    [False, False, False, False, False, True]
    """
    options |= {"features": features, "mask": mask, "threshold": threshold, "normalize": normalize}
    return _find(X, lam, False, key=key, progress=progress, **options).outliers


class Detector(NamedTuple):
    """The outliers of some samples, and the models along ``lam`` that score any others alike."""

    outliers: Outliers
    models: list[FittedModel]
    weights: np.ndarray

    def scores(self, X: Array, compiled: bool = False) -> np.ndarray:
        """Two rows: the samples' scores as they are new, and had they been fitted too."""
        pairs = zip(self.weights, self.models, strict=True)
        score = functools.partial(dispatch, scores_against, X, compiled=compiled)
        return np.sum([weight * np.array(score(model)) for weight, model in pairs if weight > 0], 0)


def fit_detector(X: Numbers, lam: ScalarLike | None, **options: Any) -> Detector:
    """`find_outliers`, outside ``jit``, keeping its models."""
    outliers, _, stack, weights = _find(X, lam, True, **options)
    stack, weights = jax.device_get((stack, weights))
    models = [jax.tree.map(lambda x, i=i: x[i], stack) for i in range(len(weights))]
    return Detector(outliers, models, weights)


def _find(
    X: Numbers,
    lam: ScalarLike | None,
    keep_models: bool,
    /,
    *,
    features: str | None = None,
    mask: Numbers | None = None,
    threshold: ScalarLike | None = None,
    normalize: bool | None = None,
    key: Array | None = None,
    progress: bool | Progress = False,
    **options: Any,
) -> Detection:
    joined, stack = None, views.stacked(X, mask)
    if stack.sizes and lam is None:
        joined = dispatch(
            join_by_spread, views_to_join(stack, options), stack.mask, sizes=stack.sizes
        )
        X, mask = joined.X, stack.mask
    checked = check_arguments(X, 1 if lam is None else lam, mask=mask, **options)
    if lam is None:
        check_searchable(checked, "lam")
    if threshold is not None:
        threshold = checks.positive("threshold", threshold, checked.lam.dtype, or_zero=True)
    kinds = feature_kinds(features, checked, (CENTRED, LINEAR) if lam is None else ())
    # Options that speak of the caller's lengths, and a kernel's samples, rule out rescaling.
    may_rescale = checked.noise is None and not checked.affine and features != "gaussian"
    shorten = normalize is None and lam is None and may_rescale
    if features == "gaussian" or (normalize is None and (threshold is not None or not shorten)):
        normalize = False
    equal: Any = None if normalize is None else np.bool_(checks.boolean("normalize", normalize))
    present = ~empty_samples(checked.X, checked.missing)
    given = present, threshold, equal, checks.seed(key)
    with reporter(progress) as report:
        found = dispatch_checked(
            detect,
            checked,
            *given,
            kinds=kinds,
            shorten=shorten,
            choose_lam=lam is None,
            keep_models=keep_models,
            progress=report,
        )
    outliers = found.outliers
    if not is_traced(found) and (problem := _problem(found)):
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    if stack.sizes:
        sol = outliers.solution
        by_view = dispatch(scores_by_view, outliers.scores, sol.E, sizes=stack.sizes)
        sol = dispatch(in_units_of_views, sol, joined.scales) if joined else sol
        outliers = dataclasses.replace(outliers, solution=sol, view_scores=by_view)
    return found._replace(outliers=outliers)


def _problem(found: Detection) -> str | None:
    """The warning that a detection deserves, if any."""
    if (status := Status(int(found.outliers.solution.status))) != Status.CONVERGED:
        return status.message
    if not jax.device_get(found.is_informative):
        return (
            "The scores say nothing, since no subspaces set some samples apart: check that samples "
            "are columns, and leave lam out or keep it within lam_range(X)."
        )
    return None
