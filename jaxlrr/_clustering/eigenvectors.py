"""The leading eigenvectors of the normalised affinity ``D^(-1/2) W D^(-1/2)``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering.embedding import kernel
from jaxlrr._clustering.kmeans import spread
from jaxlrr._linalg.basics import divide, eps, finite
from jaxlrr._linalg.decompositions import eigh

#: Past this many samples the affinity is taken only to landmarks, and is never n x n.
MAX_DENSE = 2048
# With fewer, a small cluster might have none.
_LANDMARKS = 1024
# The landmarks' own eigenvectors are fitted to this many samples, which bounds the memory.
_FITTED = 16384
# The most affinities that the last product evaluates beyond the landmarks', in blocks of rows.
_PRODUCT, _BLOCK = 2**27, 512


class Spectrum(NamedTuple):
    """Falling eigenvalues, with vectors for the first few. Isolated samples take no part."""

    values: Array
    vectors: Array
    degrees: Array


def dense_spectrum(W: Array, width: int) -> Spectrum:
    """The spectrum of an n x n affinity, with ``width`` vectors."""
    W = finite(W)
    degrees = W.sum(1)
    scale = inverse_root(degrees)
    # An isolated sample gets the least eigenvalue there is, so that it makes no cluster.
    normalised = scale[:, None] * W * scale - jnp.diag(scale == 0)
    values, vectors = eigh((normalised + normalised.T) / 2)
    return Spectrum(values[::-1], _leading(vectors, width) * (scale > 0)[:, None], degrees)


def embedded_spectrum(
    rows: Array, power: float, width: int, key: Array, max_dense: int = MAX_DENSE
) -> Spectrum:
    """The spectrum of the affinity between embedded samples, in time linear in n if it is large.

    The singular vectors of the normalised affinity from samples to landmarks approach the
    eigenvectors of the whole, for any power, and equal them when all samples are landmarks.
    """
    n, rows = len(rows), finite(rows)
    if n <= max_dense:
        return dense_spectrum(kernel(rows, rows, power), width)
    keys = jax.random.split(key, 3)
    landmarks, fitted = spread(keys[0], n, max(_LANDMARKS, width)), spread(keys[1], n, _FITTED)

    C = jax.vmap(lambda i: _affinities(rows, power, i, landmarks))(fitted)
    scale = inverse_root(C.sum(1))[:, None]
    normalised = scale * C * inverse_root(C.sum(0))
    squares, right = eigh(normalised.T @ normalised)
    # The left singular vectors, over the singular values that the last product multiplies in.
    guess = scale * (normalised @ _leading(divide(right, squares), width))

    # One product with more of the affinity, where that is cheap, averages out the landmarks' luck.
    chosen = spread(keys[2], len(fitted), max(_PRODUCT // n, len(landmarks)))
    anchors, guess = fitted[chosen], guess[chosen]

    def extend(i: Array) -> tuple[Array, Array]:
        row = _affinities(rows, power, i, anchors)
        return row @ guess, row.sum()

    vectors, degrees = lax.map(extend, jnp.arange(n), batch_size=_BLOCK)
    values = jnp.sqrt(jnp.maximum(squares, 0))[::-1]
    return Spectrum(values, vectors * inverse_root(degrees)[:, None], degrees)


def degrees(rows: Array, power: float, key: Array) -> Array:
    """The sum of each row of the affinity, estimated from some of its columns if it is large."""
    anchors = spread(key, len(rows), max(_PRODUCT // len(rows), _LANDMARKS))
    indices = jnp.arange(len(rows))
    return lax.map(lambda i: _affinities(rows, power, i, anchors).sum(), indices, batch_size=_BLOCK)


def _affinities(rows: Array, power: float, i: Array, anchors: Array) -> Array:
    """Each anchor stands for its share of all the samples, except to itself."""
    weights = jnp.where(anchors == i, 1, len(rows) / len(anchors))
    return kernel(rows[i], rows[anchors], power) * weights


def inverse_root(degrees: Array) -> Array:
    """``D^(-1/2)``, with zero for an isolated sample."""
    return jnp.where(degrees > eps(degrees) * degrees.max(), lax.rsqrt(degrees), 0)


def _leading(vectors: Array, width: int) -> Array:
    leading = vectors[:, ::-1][:, :width]
    return jnp.pad(leading, ((0, 0), (0, width - leading.shape[1])))
