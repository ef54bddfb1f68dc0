"""Join stacked views into one matrix of features, in which their units do not matter."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._clustering.samples import median_length, ordered
from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import directions, divide, finite, lengths
from jaxlrr._solution import Solution, ViewsSolution
from jaxlrr._types import Data, PerSample

# Two views agree by chance up to this many standard deviations...
_CHANCE = 3
# ...and a view has about half of its weight when it agrees by this many more.
_HALFWAY = 5
# The weight of a view that agrees with none. Its share of the energy is the square of that.
_LEAST = 0.1


def each_view(M: Array, sizes: tuple[int, ...]) -> list[Array]:
    """The rows of ``M`` that belong to each view."""
    return jnp.split(M, list(itertools.accumulate(sizes[:-1])))


@jit_unoptimised
def view_lengths(X: Data, seen: Data | None, *, sizes: tuple[int, ...]) -> Array:
    """Each sample's length in each view, had it no gaps. Where it has none, the view's median."""
    found = jnp.stack([lengths(view) for view in each_view(X, sizes)])
    if seen is not None:
        shares = jnp.stack([view.mean(0, dtype=X.dtype) for view in each_view(seen, sizes)])
        found = divide(found, jnp.sqrt(shares))
    return jnp.where(found > 0, found, lax.map(median_length, found)[:, None])


@jit_unoptimised
def view_spreads(X: Data, seen: Data | None, *, sizes: tuple[int, ...]) -> Array:
    """The median distance from the mean in each view, as a column."""
    weights = jnp.ones_like(X) if seen is None else seen.astype(X.dtype)
    offsets = (
        X - jnp.sum(X * divide(weights, weights.sum(1, keepdims=True)), 1)[:, None]
    ) * weights
    return jnp.stack([median_length(lengths(view)) for view in each_view(offsets, sizes)])[:, None]


@jit_unoptimised
def joined(X: Data, units: Array, weights: Array, *, sizes: tuple[int, ...]) -> Data:
    """Each view over its ``units``, which may differ between the samples, and times its weight."""
    return X / _by_row(units, sizes) * _by_row(weights[:, None], sizes)


@jit_unoptimised
def apart(sol: Solution, units: Array, weights: Array, *, sizes: tuple[int, ...]) -> ViewsSolution:
    """A solution for `joined` views, with its error and its corrected data in the views' units."""
    scales = _by_row(divide(units, weights[:, None]), sizes)
    X, dual = (sol.AV @ sol.W + sol.E) * scales, divide(sol.dual, scales)
    report = sol.objective, sol.gap, sol.iterations, sol.status
    return ViewsSolution(sol.V, sol.W, sol.AV, sol.E * scales, dual, *report, X)


@jit_unoptimised
def agreement_weights(X: Data, units: Array, key: Array, *, sizes: tuple[int, ...]) -> Array:
    """A weight for each view, up to 1. It is small only if the view agrees with no other.

    Two views agree if the same pairs of samples are alike in both: their cosines are correlated.
    """
    X = lax.stop_gradient(finite(X / _by_row(units, sizes)))
    X = X[:, ordered(X, jnp.any(X, 0), key, max_dense=1).searched]

    def similarities(view: Array) -> Array:
        present = jnp.any(view, 0)
        offsets = directions((view - divide(view.sum(1), present.sum())[:, None]) * present)
        pairs = jnp.triu(present[:, None] & present, 1)
        cosines = offsets.T @ offsets * pairs
        return ((cosines - divide(cosines.sum(), pairs.sum())) * pairs).ravel()

    pairs = jnp.stack([similarities(view) for view in each_view(X, sizes)])
    # Each correlation, in the standard deviations that it would have if the views were unrelated.
    deviations = divide(pairs @ pairs.T, jnp.sqrt(pairs**2 @ (pairs**2).T))
    beyond = jnp.maximum(deviations - _CHANCE, 0) * ~jnp.eye(len(sizes), dtype=bool)
    weights = (beyond.max(1) + _LEAST * _HALFWAY) / (beyond.max(1) + _HALFWAY)
    return weights / weights.max()


@jit_unoptimised
def shared_out(scores: PerSample, E: Data, *, sizes: tuple[int, ...]) -> Array:
    """Each sample's score, shared between the views as the squares of its error are."""
    return scores * directions(jnp.stack([lengths(view) for view in each_view(E, sizes)]))


def _by_row(values: Array, sizes: tuple[int, ...]) -> Array:
    return values[np.repeat(np.arange(len(sizes)), sizes)]
