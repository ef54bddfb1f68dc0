"""Join stacked views into one matrix of features, in which their units do not matter."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import for_each, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._clustering.fitted.preprocessing import quantiles
from jaxlrr._clustering.fitted.samples import draw
from jaxlrr._linalg.basics import directions, divide, finite, lengths
from jaxlrr._lrr.solution import Solution

# Two views agree by chance up to this many standard deviations...
_CHANCE = 3
# ...and a view has about half of its weight when it agrees by this many more.
_HALFWAY = 5
# The weight of a view that agrees with none. Its share of the energy is the square of that.
_LEAST = 0.1


class Joined(NamedTuple):
    """The joined views, and how they were made."""

    X: Data
    scales: Array  # What each entry was multiplied by.
    weights: Array | None = None  # Of the views.
    idf: Array | None = None  # Of the features: their inverse document frequencies.


@jit
def join_by_direction(
    X: Data,
    seen: Data | None,
    weights: Array | None,
    idf: Array | None,
    seed: Scalar,
    *,
    sizes: tuple[int, ...],
) -> Joined:
    """For clustering: give each sample, in each view, the length of that view's weight.

    Each feature is first multiplied by its inverse document frequency, which is 1 if it is never
    zero. In sparse data, such as words or links, the common features would otherwise drown the
    rest. The ``weights`` and ``idf`` are found from ``X`` unless they are given.
    """
    if idf is None:
        count = X.shape[1] if seen is None else seen.sum(1, dtype=X.dtype)
        nonzero = (X != 0).sum(1, dtype=X.dtype)
        idf = xp.log2(1 + xp.maximum(count, 1) / xp.maximum(nonzero, 1))[:, None]
    found = _lengths_by_view(X * idf, sizes)
    if seen is not None:  # Take the length that a sample would have without its gaps.
        shares = xp.stack([view.mean(0, dtype=X.dtype) for view in _each_view(seen, sizes)])
        found = divide(found, xp.sqrt(shares))
    scales = idf / _by_row(xp.where(found > 0, found, _medians(found)), sizes)
    if weights is None:
        weights = _weights_by_agreement(stop_gradient(finite(X * scales)), seed, sizes)
    scales = scales * _by_row(weights, sizes)[:, None]
    return Joined(X * scales, scales, weights, idf)


@jit
def join_by_spread(X: Data, seen: Data | None, *, sizes: tuple[int, ...]) -> Joined:
    """For outliers: make the median distance from the mean 1 in each view.

    A sample keeps its length relative to the others, which may give it away.
    """
    counted = xp.ones_like(X) if seen is None else seen.astype(X.dtype)
    mean = xp.sum(X * divide(counted, counted.sum(1, keepdims=True)), 1, keepdims=True)
    scales = 1 / _by_row(_medians(_lengths_by_view((X - mean) * counted, sizes)), sizes)
    return Joined(X * scales, scales)


@jit
def in_units_of_views(sol: Solution, scales: Array) -> Solution:
    """A solution for joined views, with its error and its corrected data in the views' units."""
    X, E, dual = (sol.AV @ sol.W + sol.E) / scales, sol.E / scales, sol.dual * scales
    return dataclasses.replace(sol, E=E, dual=dual, _X=X)


@jit
def scores_by_view(scores: PerSample, E: Data, *, sizes: tuple[int, ...]) -> Array:
    """Each sample's score, shared between the views as the squares of its error are."""
    return scores * directions(_lengths_by_view(E, sizes))


def _weights_by_agreement(X: Data, seed: Scalar, sizes: tuple[int, ...]) -> Array:
    """A weight for each view, up to 1. It is small only if the view agrees with no other.

    Two views agree if the same pairs of samples are alike in both: their cosines are correlated.
    """
    X = X[:, draw(X, xp.any(X, 0), seed, views=sizes).searched]

    def similarities(view: Array) -> Array:
        present = xp.any(view, 0)
        offsets = directions((view - divide(view.sum(1), present.sum())[:, None]) * present)
        pairs = xp.triu(present[:, None] & present, 1)
        cosines = offsets.T @ offsets * pairs
        return ((cosines - divide(cosines.sum(), pairs.sum())) * pairs).ravel()

    pairs = xp.stack([similarities(view) for view in _each_view(X, sizes)])
    # Each correlation, in the standard deviations that it would have if the views were unrelated.
    deviations = divide(pairs @ pairs.T, xp.sqrt(pairs**2 @ (pairs**2).T))
    beyond = xp.maximum(deviations - _CHANCE, 0) * ~xp.eye(len(sizes), dtype=bool)
    weights = (beyond.max(1) + _LEAST * _HALFWAY) / (beyond.max(1) + _HALFWAY)
    return weights / weights.max()


def _each_view(M: Array, sizes: tuple[int, ...]) -> list[Array]:
    """The rows of ``M`` that belong to each view."""
    return xp.split(M, list(itertools.accumulate(sizes[:-1])))


def _lengths_by_view(M: Array, sizes: tuple[int, ...]) -> Array:
    """A row for each view, with the length of each column of ``M`` in it."""
    return xp.stack([lengths(view) for view in _each_view(M, sizes)])


def _medians(lengths_by_view: Array) -> Array:
    """The median of each row, as a column."""
    return for_each(lambda row: quantiles(row, 0.5)[0], lengths_by_view)[:, None]


def _by_row(values: Array, sizes: tuple[int, ...]) -> Array:
    """Each view's value, repeated for each of its rows."""
    return values[np.repeat(np.arange(len(sizes)), sizes)]
