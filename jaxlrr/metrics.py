"""The paper's measures of segmentation and of outlier detection (its appendix C)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._backend.engine import in_numpy, instead_of, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Numbers, PerSample, Scalar
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch

__all__ = ["roc_auc", "segmentation_error"]


def segmentation_error(
    truth: Numbers, labels: Numbers, *, matching: str = "best", k: int | None = None
) -> Scalar:
    """The fraction of samples in the wrong cluster, after matching clusters to classes.

    The label -1 means an outlier on either side, and matches only itself.

    Args:
        truth: The class of each sample.
        labels: The cluster of each sample.
        matching: ``"best"`` pairs clusters and classes one to one. ``"majority"`` gives each
            cluster its largest class, the more lenient rule that the paper uses for k >= 10.
        k: Under ``jit`` or ``vmap``, promise that hidden labels lie in ``-1..k-1``; others give
            NaN. Without it they may be any integers, at a cost that grows with n cubed.

    >>> float(segmentation_error([0, 0, 1, 1], [5, 5, 5, 2]))
    0.25
    """
    checks.option("matching", matching, ("best", "majority"))
    k = None if k is None else checks.integer("k", k, 1)
    truth, classes = checks.label_codes("truth", truth, k)
    labels, clusters = checks.label_codes("labels", labels, k)
    _same_length(truth=truth, labels=labels)
    return dispatch(_error, truth, labels, size=max(classes, clusters), rule=matching)


def roc_auc(is_outlier: Numbers, scores: Numbers) -> Scalar:
    """The chance that an outlier scores above an inlier, with ties counted as half.

    >>> float(roc_auc([False, False, True, True], [0.1, 0.5, 0.5, 0.9]))
    0.875
    """
    flags, scores = checks.real("is_outlier", is_outlier, 1), checks.real("scores", scores, 1)
    _same_length(is_outlier=flags, scores=scores)
    if not is_traced(flags) and np.unique(np.asarray(flags)).tolist() != [0, 1]:
        raise ValueError("is_outlier must be boolean, and hold both outliers and inliers")
    return dispatch(_auc, flags, scores)


def _same_length(**arrays: Array) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = " and ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ValueError(f"the lengths must agree, but {lengths}")


@jit
def _error(truth: PerSample, labels: PerSample, *, size: int, rule: str) -> Scalar:
    n, is_known = len(truth), (xp.minimum(truth, labels) >= 0) & (xp.maximum(truth, labels) < size)
    table = _counts(labels * size + truth, length=size * size).reshape(size, size).astype(float)
    counts = table[1:, 1:]
    right = counts.max(1) if rule == "majority" else counts[_cheapest_matching(-counts)]
    return xp.where(is_known.all(), (n - right.sum() - table[0, 0]) / n, xp.nan)


@instead_of(jnp.bincount)
def _counts(codes: Array, length: int) -> Any:
    return np.bincount(codes, minlength=length)


def _cheapest_matching(costs: Array) -> Any:
    """The rows and the columns of the best pairs. Both libraries are slow to import."""
    if in_numpy():
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(costs)
    from optax.assignment import hungarian_algorithm

    return hungarian_algorithm(costs)


@jit
def _auc(flags: PerSample, scores: PerSample) -> Scalar:
    inliers = xp.sort(xp.where(flags == 0, scores, xp.inf))
    below = sum(xp.searchsorted(inliers, scores, side) / 2 for side in ("left", "right"))
    auc = xp.sum(flags * below) / (flags.sum() * (1 - flags).sum())
    return xp.where(xp.isfinite(scores).all(), auc, xp.nan)
