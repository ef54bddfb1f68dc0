"""`find_outliers`: the paper's second job (section V-B)."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxlrr._api.arguments import check_arguments, check_searchable, feature_kinds
from jaxlrr._api.joining import to_detect
from jaxlrr._api.progress import reporter
from jaxlrr._boundary import COARSE, checks, masks, padded, views
from jaxlrr._clustering.detect import Outliers, Scorer, detect
from jaxlrr._clustering.loops import Progress
from jaxlrr._clustering.views import apart, shared_out
from jaxlrr._solution import Status
from jaxlrr._tracing import is_traced
from jaxlrr._types import DataLike, Numbers, ScalarLike

_detect = padded(detect, COARSE)


def find_outliers(
    X: DataLike,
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
    rule: dict[str, Any] = {"threshold": threshold, "normalize": normalize, "progress": progress}
    return detection(X, lam, False, features=features, mask=mask, key=key, **rule, **options)[0]


def detection(
    X: DataLike,
    lam: ScalarLike | None,
    keep_models: bool = False,
    /,
    *,
    features: str | None = None,
    mask: Numbers | None = None,
    threshold: ScalarLike | None = None,
    normalize: bool | None = None,
    key: Array | None = None,
    progress: bool | Progress = False,
    **options: Any,
) -> tuple[Outliers, Scorer]:
    """`find_outliers`, and its `Scorer`. That scores new samples only with ``keep_models``."""
    joining, stack = None, views.stacked(X, mask)
    if stack.sizes and lam is None:
        joining = to_detect(stack, options)
        X, mask = joining.X, stack.mask
    checked = check_arguments(X, 1 if lam is None else lam, mask=mask, **options)
    if lam is None:
        check_searchable(checked, "lam")
    if threshold is not None:
        threshold = checks.positive("threshold", threshold, checked.X.dtype, or_zero=True)
    kinds = feature_kinds(features, checked, ("centred", "linear") if lam is None else ())
    # Options that speak of the caller's lengths, and a kernel's samples, rule out rescaling.
    may_rescale = checked.noise is None and checked.affine is None and features != "gaussian"
    shorten = normalize is None and lam is None and may_rescale
    if features == "gaussian" or (normalize is None and (threshold is not None or not shorten)):
        normalize = False
    equal: Any = None if normalize is None else np.bool_(checks.boolean("normalize", normalize))
    present = ~masks.empty_samples(checked.X, checked.missing)
    given = present, threshold, equal, checks.random_key(key)
    with reporter(progress) as report:
        found, tells, scorer = _detect(
            checked,
            *given,
            kinds=kinds,
            shorten=shorten,
            choose_lam=lam is None,
            keep_models=keep_models,
            progress=report,
        )
    if not is_traced(found, tells) and (problem := _problem(found, tells)):
        warnings.warn(problem, RuntimeWarning, stacklevel=3)
    if stack.sizes:
        shares = shared_out(found.scores, found.solution.E, sizes=stack.sizes)
        solution = apart(found.solution, joining.scales) if joining else found.solution
        found = dataclasses.replace(found, solution=solution, view_scores=shares)
    return found, scorer


def _problem(found: Outliers, tells: Array) -> str | None:
    if (status := Status(int(found.solution.status))) != Status.CONVERGED:
        return status.message
    if not tells:
        return (
            "The scores say nothing, since no subspaces set some samples apart: check that samples "
            "are columns, and leave lam out or keep it within lam_range(X)."
        )
    return None
