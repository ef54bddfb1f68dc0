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
def rarities(X: Data, seen: Data | None) -> Array:
    """The inverse document frequency of each feature, as a column: 1 if it is never zero.

    In sparse data, such as words or links, the common features would otherwise drown the rest.
    """
    count = X.shape[1] if seen is None else seen.sum(1, dtype=X.dtype)
    nonzero = (X != 0).sum(1, dtype=X.dtype)
    return jnp.log2(1 + jnp.maximum(count, 1) / jnp.maximum(nonzero, 1))[:, None]


@jit_unoptimised
def unit_lengths(X: Data, seen: Data | None, rarity: Array, *, sizes: tuple[int, ...]) -> Array:
    """The factors that weigh each feature by its rarity, and give a sample length 1 in each view.

    With gaps, that is the length that it would have without them.
    """
    found = jnp.stack([lengths(view) for view in each_view(X * rarity, sizes)])
    if seen is not None:
        shares = jnp.stack([view.mean(0, dtype=X.dtype) for view in each_view(seen, sizes)])
        found = divide(found, jnp.sqrt(shares))
    found = jnp.where(found > 0, found, lax.map(median_length, found)[:, None])
    return rarity / _by_row(found, sizes)


@jit_unoptimised
def unit_spreads(X: Data, seen: Data | None, *, sizes: tuple[int, ...]) -> Array:
    """The factors, as a column, that make the median distance from the mean 1 in each view."""
    counted = jnp.ones_like(X) if seen is None else seen.astype(X.dtype)
    mean = jnp.sum(X * divide(counted, counted.sum(1, keepdims=True)), 1, keepdims=True)
    spreads = [median_length(lengths(view)) for view in each_view((X - mean) * counted, sizes)]
    return 1 / _by_row(jnp.stack(spreads), sizes)[:, None]


@jit_unoptimised
def joined(
    X: Data, factors: Array, weights: Array, *, sizes: tuple[int, ...]
) -> tuple[Data, Array]:
    """``X`` times its factors and its views' weights, and the product of those two."""
    scales = factors * _by_row(weights, sizes)[:, None]
    return X * scales, scales


@jit_unoptimised
def apart(sol: Solution, scales: Array) -> ViewsSolution:
    """A solution for `joined` views, with its error and its corrected data in the views' units."""
    X, report = sol.AV @ sol.W + sol.E, (sol.objective, sol.gap, sol.iterations, sol.status)
    return ViewsSolution(
        sol.V, sol.W, sol.AV, sol.E / scales, sol.dual * scales, *report, X / scales
    )


@jit_unoptimised
def agreement_weights(X: Data, factors: Array, key: Array, *, sizes: tuple[int, ...]) -> Array:
    """A weight for each view, up to 1. It is small only if the view agrees with no other.

    Two views agree if the same pairs of samples are alike in both: their cosines are correlated.
    """
    X = lax.stop_gradient(finite(X * factors))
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
    """Each view's value, repeated for each of its rows."""
    return values[np.repeat(np.arange(len(sizes)), sizes)]
