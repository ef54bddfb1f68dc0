"""The normalised cut (Algorithm 2): k-means on the leading eigenvectors."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering.eigenvectors import Spectrum
from jaxlrr._clustering.kmeans import kmeans, lloyd, nearest_centre
from jaxlrr._clustering.seeds import merged_centres, pivoted_labels
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg.basics import divide, eps, norm
from jaxlrr._tracing import bucket

EMBEDDINGS = ("unit", "paper")


class Cut(NamedTuple):
    """Labels, with the points that k-means saw and its first ``k`` centres."""

    labels: Array
    points: Array
    centres: Array
    k: Array


def width_for(k: int) -> int:
    """The number of eigenvectors to carry: a few sizes serve every ``k`` without compiling."""
    return bucket(k, (8, 16, 64))


def normalised_cut(spectrum: Spectrum, k: Array | int, key: Array, embedding: str) -> Array:
    """Label the samples by k-means, with restarts, on their first ``k`` eigenvectors."""
    return kmeans(points(_first(spectrum, k), spectrum.degrees, embedding), k, key)


@partial(jit, optimise_from=2**14)  # On fewer points, a whole search would not repay it.
def seeded_cut(spectrum: Spectrum, k: Array, count: Array, *, embedding: str) -> Cut:
    """Cut the first ``count`` eigenvectors into as many clusters, and merge those down to ``k``.

    More than ``k`` help when some eigenvectors are spent on small pieces or on parts of a class.
    """
    vectors = _first(spectrum, count)
    embedded = points(vectors, spectrum.degrees, embedding)
    seeds = pivoted_labels(vectors, jnp.any(vectors, 0).sum(dtype=k.dtype))
    centres, k = merged_centres(embedded, seeds, k)
    centres = lloyd(embedded, jnp.any(embedded, 1).astype(vectors.dtype), centres, k)
    return Cut(nearest_centre(embedded, centres, k), embedded, centres, k)


#: The same, for a shape that is cut only once.
seeded_cut_once = jit_unoptimised(seeded_cut)


def points(vectors: Array, degrees: Array, embedding: str) -> Array:
    """Scale the rows of the eigenvectors for k-means."""
    lengths = norm(vectors, 1) if embedding == "unit" else jnp.sqrt(degrees)
    return divide(vectors, lengths[:, None])


def _first(spectrum: Spectrum, count: Array | int) -> Array:
    """The eigenvectors of a zero eigenvalue are arbitrary, and so would be their clusters."""
    index = jnp.arange(spectrum.vectors.shape[1])
    values = spectrum.values.at[index].get(mode="fill", fill_value=0)
    return spectrum.vectors * ((index < count) & (jnp.abs(values) > 64 * eps(values)))


def renumbered(labels: Array, width: int) -> Array:
    """Number clusters by first appearance, so that equal partitions get equal labels."""
    n = len(labels)
    first = jnp.full(width + 1, n).at[labels].min(jnp.arange(n))[:-1]  # The last is for -1.
    rank = jnp.sum(first[:, None] > first, 1, dtype=jnp.int32)
    return jnp.where(labels < 0, -1, rank[labels])
