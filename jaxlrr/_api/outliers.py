"""`find_outliers`: the paper's second job (section V-B)."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxlrr._api.progress import reporter
from jaxlrr._api.requests import request
from jaxlrr._clustering.detect import Outliers, detect
from jaxlrr._clustering.plan import Progress
from jaxlrr._door import checks, door
from jaxlrr._math.tracing import is_traced
from jaxlrr._solution import Status
from jaxlrr._types import DataLike, Numbers, ScalarLike

_detect = door(detect)


def find_outliers(
    X: DataLike,
    lam: ScalarLike | None = None,
    *,
    mask: Numbers | None = None,
    threshold: ScalarLike | None = None,
    normalize: bool | None = None,
    key: Array | None = None,
    progress: bool | Progress = False,
    **options: Any,
) -> Outliers:
    """Find the columns of ``X`` that lie outside the subspaces of the rest (equation 14).

    Outside ``jit``, any status but ``CONVERGED`` raises a ``RuntimeWarning``.

    Args:
        X: The d x n data. Samples are columns.
        lam: The weight of the error. By default it is raised until the typical sample is
            explained, but not so far that the outliers are.
        mask: True where an entry is observed, as in `solve`. A sample with no observed entry has
            the score 0.
        threshold: Flag the scores above this. By default it is drawn above the bulk of the
            scores, which needs more than half of the samples to be inliers.
        normalize: Whether to rescale the samples to their median length. By default that is done
            if their lengths differ widely, and neither ``lam`` nor ``threshold`` is given.
        key: Seeds the choice of samples for the search, on large data.
        progress: As in `cluster`.
        options: Passed to `solve`. A ``dictionary`` needs ``lam``.

    >>> find_outliers([[1, 2, 1, 2, 1, 0], [0, 0, 0, 0, 0, 1]]).is_outlier.tolist()
    [False, False, False, False, False, True]
    """
    checked = request(X, 1 if lam is None else lam, mask=mask, **options)
    if checked.A is not None and lam is None:
        raise ValueError("with a dictionary, give lam")
    if threshold is not None:
        threshold = checks.positive("threshold", threshold, checked.X.dtype, or_zero=True)
    if normalize is None and any(x is not None for x in (lam, threshold, checked.noise)):
        normalize = False  # Those numbers are in the caller's units.
    equal: Any = None if normalize is None else np.bool_(checks.boolean("normalize", normalize))
    with reporter(progress) as report:
        found = _detect(
            checked, threshold, equal, checks.random_key(key), choose_lam=lam is None, report=report
        )
    if not is_traced(found) and (status := Status(int(found.solution.status))) != Status.CONVERGED:
        warnings.warn(status.message, RuntimeWarning, stacklevel=2)
    return found
