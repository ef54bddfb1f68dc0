"""The normalised cut (Algorithm 2): k-means on the leading eigenvectors."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering.eigenvectors import Spectrum
from jaxlrr._clustering.kmeans import kmeans
from jaxlrr._math.linalg import divide, eps, norm
from jaxlrr._math.tracing import bucket

EMBEDDINGS = ("unit", "paper")


def width_for(k: int) -> int:
    """The number of eigenvectors to carry: a few sizes serve every ``k`` without compiling."""
    return bucket(k, (8, 16, 64))


def normalised_cut(spectrum: Spectrum, k: Array | int, key: Array, embedding: str) -> Array:
    """Label the samples by k-means on their first ``k`` eigenvectors."""
    values, vectors, degrees = spectrum
    width = vectors.shape[1]
    # The eigenvectors of a zero eigenvalue are arbitrary, and so would be their clusters.
    used = (jnp.arange(width) < k) & (
        jnp.abs(values.at[jnp.arange(width)].get(mode="fill", fill_value=0)) > 64 * eps(values)
    )
    points = vectors * used
    lengths = norm(points, 1) if embedding == "unit" else jnp.sqrt(degrees)
    return kmeans(divide(points, lengths[:, None]), k, key)


def renumbered(labels: Array, width: int) -> Array:
    """Number clusters by first appearance, so that equal partitions get equal labels."""
    members = labels[:, None] == jnp.arange(width)
    first = jnp.where(members.any(0), members.argmax(0), len(labels))
    rank = jnp.sum(first[:, None] > first, 1, dtype=jnp.int32)
    return jnp.where(labels < 0, -1, rank[labels])
