"""Distances from samples to the soft subspace of each cluster.

A cluster with covariance ``C`` puts a unit sample ``x`` at ``sqrt(x^T (C + ridge I)^-1 x)``. That
is small within the cluster's subspace and large outside it, with no dimension to choose. It
scores a clustering without labels, and labels new samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlrr._math.linalg import divide, eps, norm, peak
from jaxlrr._math.svd import skinny_svd

# Principal directions past these cost time and hold mostly noise.
_DIRECTIONS = 128


class Frame(NamedTuple):
    """The leading principal directions of the samples, and the variance of their noise."""

    basis: Array
    ridge: Array

    def coordinates(self, X: Array) -> Array:
        """The samples at unit length, in this basis."""
        return self.basis.T @ _directions(X)


def frame(X: Array, signal_dim: Array | None) -> Frame:
    """Read the noise off the first direction past ``signal_dim``, or else off the median one."""
    svd = skinny_svd(_directions(X))
    U, s, *_ = svd.without(svd.doubtful)
    U, s = (U * (s > 0))[:, :_DIRECTIONS], s[:_DIRECTIONS]
    variances, rank = divide(s**2, jnp.sum(norm(X / peak(X), 0) > 0, dtype=s.dtype)), jnp.sum(s > 0)
    index = rank // 2 if signal_dim is None else jnp.clip(signal_dim, 0, rank - 1)
    return Frame(U, jnp.maximum(variances[index], (64 * eps(X)) ** 2))


def distances(
    samples: Array, labels: Array, ridge: Array, k: Array, width: int, new: Array | None = None
) -> Array:
    """The width x n distances of ``new`` samples, or else of ``samples``, to each cluster.

    A sample is left out of its own cluster, which could otherwise fit anything.
    """
    queries = samples if new is None else new

    def add(cluster: Array, table: Array) -> Array:
        members = labels == cluster
        count = members.sum(dtype=samples.dtype)
        # QR of the samples, since forming their covariance would lose the ridge in float32.
        padding = jnp.sqrt(jnp.maximum(count, 1) * ridge) * jnp.eye(len(samples), dtype=count.dtype)
        R = jnp.linalg.qr(jnp.vstack([(samples * members).T, padding]), mode="r")
        leverage = jnp.sum(solve_triangular(R, queries, trans="T") ** 2, 0)
        if new is None:
            leverage /= jnp.maximum(1 - leverage * members, eps(R))
        return table.at[cluster].set(jnp.where(count > 0, jnp.sqrt(count * leverage), jnp.inf))

    table = jnp.full_like(samples, jnp.inf, shape=(width, queries.shape[1]))
    return lax.fori_loop(jnp.zeros_like(k), k, add, table)


def ambiguity(table: Array, labels: Array, k: Array) -> Array:
    """Score a clustering from 0, each sample far nearer its own cluster, through 0.5, a toss-up.

    Clusters count alike, and each starts with one misplaced sample, so that splitting off a
    handful of samples cannot win.
    """
    clusters = jnp.arange(len(table))
    members = labels == clusters[:, None]
    own, other = jnp.where(members, table, 0).sum(0), jnp.where(members, jnp.inf, table).min(0)
    share = jnp.where(jnp.isinf(other), 1, divide(own, own + other))
    means = (jnp.sum(members * share, 1) + 1) / (members.sum(1) + 1)
    return jnp.sum(means * (clusters < k)) / k


def _directions(X: Array) -> Array:
    X = X / peak(X)
    return divide(X, norm(X, 0))
