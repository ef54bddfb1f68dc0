"""Distances from samples to the soft subspace of each cluster.

A cluster with covariance ``C`` puts a unit sample ``x`` at ``sqrt(x^T (C + ridge I)^-1 x)``. That
is small within the cluster's subspace and large outside it, with no dimension to choose. It
scores a clustering without labels, and labels new samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps
from jaxlrr._linalg.decompositions import cholesky, lower_inverse
from jaxlrr._linalg.svd import SVD

# Principal directions past these cost time and hold mostly noise.
_DIRECTIONS = 96
_BLOCK = 128


class Whitened(NamedTuple):
    """Coordinates in which the unit samples, with the ridge, have the identity as covariance.

    A cluster's covariance is then of order 1, and can be formed without losing the ridge.
    """

    basis: Array
    samples: Array
    ridges: Array
    clean: Array  # Whether the variances have a cliff, with the noise far below the signal.


def whitened(X: Array, svd: SVD, signal_dim: Array | None) -> Whitened:
    """For unit samples ``X``. The ridge is the variance of the first direction past the signal."""
    U, s, Vt = svd.U[:, :_DIRECTIONS], svd.s[:_DIRECTIONS], svd.Vt[:_DIRECTIONS]
    d, n = jnp.any(X, 1).sum(), jnp.any(X, 0).sum()
    variances, count = divide(s**2, n.astype(s.dtype)), jnp.minimum(jnp.minimum(d, n), len(s))
    if signal_dim is None:
        # Take the signal to fill a quarter of the directions, unless it plainly goes on to a cliff.
        ridge = jnp.minimum(variances[count // 4], 30 * variances[3 * count // 4])
    else:
        ridge = variances[jnp.minimum(signal_dim, count - 1)]
    scale = divide(1, jnp.sqrt(variances + ridge))
    ridges = jnp.where(s > 0, jnp.maximum(ridge * scale**2, 64 * eps(s)), 1)
    # The first direction is often the mean, and the last ones are often nearly constant features.
    cliffs = (variances[1:-1] > 10 * variances[2:]) & (jnp.arange(2, len(s)) <= 3 * count // 4)
    return Whitened(U * scale, (s * scale)[:, None] * Vt * jnp.any(X, 0), ridges, cliffs.any())


def distances(
    whitened: Whitened, labels: Array, k: Array, width: int, new: Array | None = None
) -> Array:
    """The width x n distances of ``new`` unit samples, or else the old, to each cluster.

    A sample is left out of its own cluster, which could otherwise fit anything.
    """
    samples = whitened.samples
    queries = samples if new is None else whitened.basis.T @ new

    rows = jnp.pad(samples.T[jnp.argsort(labels)], ((0, _BLOCK), (0, 0)))

    def scatter_of(first: Array, count: Array) -> Array:
        """Of ``count`` sorted samples. By blocks, so that the work follows the cluster's size."""

        def add_block(i: Array, total: Array) -> Array:
            block = lax.dynamic_slice_in_dim(rows, first + i * _BLOCK, _BLOCK)
            return total + (block.T * (i * _BLOCK + jnp.arange(_BLOCK) < count)) @ block

        zero = jnp.zeros_like(rows, shape=(len(samples),) * 2)
        return lax.fori_loop(jnp.zeros_like(count), -(-count // _BLOCK), add_block, zero)

    def add(cluster: Array, table: Array) -> Array:
        members = labels == cluster
        count = members.sum(dtype=samples.dtype)
        scatter = scatter_of(jnp.sum(labels < cluster), members.sum())
        # Rounding follows the cluster's own variances, which can be far above the average.
        ridges = jnp.maximum(count, 1) * whitened.ridges + 64 * eps(count) * jnp.diag(scatter)
        undo = lower_inverse(cholesky(scatter + jnp.diag(ridges)))
        leverage = jnp.ones_like(ridges) @ (undo @ queries) ** 2
        if new is None:
            leverage /= jnp.maximum(1 - leverage * members, eps(undo))
        return table.at[cluster].set(jnp.where(count > 0, jnp.sqrt(count * leverage), jnp.inf))

    table = jnp.full_like(samples, jnp.inf, shape=(width, queries.shape[1]))
    return lax.fori_loop(jnp.zeros_like(k), k, add, table)
