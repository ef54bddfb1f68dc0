"""A small copy of the data, on which a value of ``lam`` can be tried at little cost.

It has at most 1,024 samples, in their 256 strongest directions. A problem about single entries,
such as one with l1 errors, keeps all its features.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from jaxlrr._backend.engine import callers_dtype, xp
from jaxlrr._backend.types import static, structure
from jaxlrr._clustering.fitted.preprocessing import (
    CENTRED,
    GAUSSIAN,
    fit_features,
    fit_rescaling,
    robust_mean,
)
from jaxlrr._clustering.search.lams import lam_for_rank
from jaxlrr._linalg.basics import (
    callers_eps,
    directions,
    divide,
    finite,
    lengths,
    norm,
    with_height,
)
from jaxlrr._linalg.decompositions import qr
from jaxlrr._linalg.svd import plain_svd
from jaxlrr._solver.terms import ErrorNorm

# A candidate costs the square of the number of directions, and the weak ones are left as error.
_MOST_DIRECTIONS = 256
# Once lam times its length reaches 1, an outlier is cheaper to represent than to leave as error.
_CEILING = 0.9


def sketch_size(k: int) -> int:
    """How many samples the search for up to ``k`` clusters sees: two dozen each, where it can."""
    return 576 if k <= 24 else 1024


@structure
class Subsample:
    """The samples that the search sees, and the problem that is posed on them."""

    X: Any
    present: Any  # False where nothing was observed. Those samples come last.
    flagged: Any  # As outliers, in advance.
    total: Any  # The number of samples that these stand for.
    longest: Any  # The greatest length among all of those if outliers are flagged, or 0.
    noise: Any
    error: ErrorNorm = static()

    @property
    def share(self) -> float:
        """The fraction of all the samples that these are."""
        return len(self.present) / max(self.total, 1)


class Sketch:
    """One kind of features of a `Subsample`, perhaps normalised, with their SVD.

    Attributes:
        X: The features, divided by ``unit``, which is their median length.
        rest: The length of what ``X`` leaves out of each sample.
        room: The highest rank that its features and its samples would allow, zeros aside.
        score_factors: From the length of a sample's error to its outlier score.
        ceiling: The highest ``lam`` at which an outlier would still be an error.
    """

    def __init__(self, sample: Subsample, F: Any, kind: int, normalize: bool) -> None:
        """``F`` holds the samples or their kernel features, `_compressed`."""
        self.sample, self.kind, self.normalize = sample, kind, normalize
        centre = np.zeros_like(F[:, :1])
        if kind == CENTRED:
            centre[:-1, 0] = robust_mean(F, sample.present)[0][:-1]
        sizes = lengths(F - centre)
        self.unit, _, limit = fit_rescaling(sizes, xp.array(True), "gross")
        scaled = finite(divide(F - centre, sizes if normalize else self.unit)).astype(
            callers_dtype(F)
        )
        self.X, self.rest = scaled[:-1], scaled[-1]
        self.room = int(min(self.X.any(0).sum(), self.X.any(1).sum()))
        self.score_factors = np.maximum(sizes / limit, 1) if normalize else 1

        # The ceiling is for the median length, unless some sample is longer than inliers tend to
        # be. The whole data's lam is lower by the share, as if its samples were that much shorter.
        longest = max(sizes.max(), sample.longest * sample.share)
        self.ceiling = _CEILING * (1 if normalize or longest <= limit else self.unit / longest)

        # The range of lam depends on the weakest direction, so that must not be made of rounding.
        # It could be: n centred samples have only n - 1, and were rounded with their centre.
        rounding = callers_eps(F) * (4 + lengths(centre)[0] / self.unit)
        self.svd = plain_svd(self.X, floor=rounding * len(sizes) ** 0.5)

    def lam_range(self, low_rank: int, high_rank: int, flags_outliers: bool) -> tuple[float, float]:
        """The values of ``lam`` for two ranks of ``Z``, as far as the data allows them.

        The upper one stops short of the weakest directions, of where noise would have no error
        left, and of where an outlier would represent itself. It is at least twice the lower.
        """
        (_, s, Vt, *_), error = self.svd, self.sample.error
        rank, is_whole = int(np.count_nonzero(s)), not self.rest.any()

        def lam_at(rank: int) -> float:
            return float(lam_for_rank(self.X, s, norm(self.rest), error, rank))

        # The weakest quarter is often nearly constant features, which only stretch the range.
        usable = 3 * rank // 4 if is_whole else rank
        last = min(high_rank, usable)
        # If the first directions are equally strong, Z is zero at low too, so keep well above that.
        low, high = max(lam_at(min(low_rank, last // 2)), 1.5 * lam_at(0)), lam_at(last)
        if last == usable:  # Go on to errors a third as long, which clean data needs.
            high = high * 3**error.degree
        if error.degree == 1 and is_whole and 4 * rank > 3 * self.room:
            # Noise fills most directions. E vanishes once lam is as long as every column of X^+T.
            where_errors_vanish = float(norm(divide(Vt, s[:, None]), 0).max())
            high = min(high, 0.99 * where_errors_vanish)
        high = max(high, 2 * low)
        if error.degree == 1 and flags_outliers:
            high = min(high, float(self.ceiling))
        return min(low, high / 2), high


#: Gives the sketch of a kind of features, normalised or not.
Sketches = Callable[[int, bool], Sketch]


def sketches_of(sample: Subsample) -> Sketches:
    """The sketches of the samples that are present. Each is made when it is first asked for."""
    n = max(sample.present.sum(), 1)
    X, present = finite(sample.X[:, :n]), sample.present[:n]
    sample = dataclasses.replace(sample, X=X, present=present, flagged=sample.flagged[:n])
    plain = _compressed(X, sample)

    @functools.cache
    def sketch(kind: int, normalize: bool) -> Sketch:
        if kind != GAUSSIAN:
            return Sketch(sample, plain, kind, normalize)
        kernel, _ = fit_features(X, present, xp.arange(n), GAUSSIAN, (GAUSSIAN,))
        # A kernel's samples have one length already.
        return Sketch(sample, _compressed(kernel(X), sample), kind, normalize=False)

    return sketch


def _compressed(F: Array, sample: Subsample) -> Array:
    """``F`` in its strongest directions. A last row holds the length of what those leave out."""
    height = min(_MOST_DIRECTIONS, F.shape[1])
    if len(F) <= height or sample.error.entrywise or sample.noise is not None:
        return with_height(F, len(F) + 1)  # Those two problems cannot be rotated.
    if F.shape[1] == height:
        return with_height(cast(Array, np.linalg.qr(F, "r")), height + 1)
    basis = _strongest_directions(directions(F).astype(callers_dtype(F)), height)
    inside = basis.T @ F
    rest = lengths(F - basis @ inside)
    # If the data has no more directions than these, only rounding is left, and is not error.
    return xp.vstack([inside, rest * (rest > 64 * callers_eps(F) * lengths(F))])


def _strongest_directions(X: Array, count: int) -> Array:
    """The mean, and nearly the leading singular vectors about it, from two power steps.

    A large mean would drown the other directions in rounding, so it is taken out first.
    """
    X = X[:, X.any(0)] if X.any() else X
    mean = X.mean(1, keepdims=True)
    X = X - mean
    strongest = X[:, np.arange(count - 1) * X.shape[1] // count]
    for _ in range(2):  # The features can be far more than the samples, so these QRs are small.
        strongest = X @ qr(X.T @ strongest)[0]
    return qr(xp.hstack([mean, strongest]))[0]
