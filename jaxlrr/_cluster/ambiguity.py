"""How well the clusters stand apart as subspaces, judged without labels.

A cluster with covariance ``C`` puts a unit sample ``x`` at the distance
``sqrt(x^T (C + ridge I)^-1 x)``. That is small within the cluster's subspace and large outside it,
with no dimension to choose. A sample's ambiguity is ``own / (own + nearest other)``, of its
distances to the clusters: 0 if it lies in its own subspace alone, and 0.5 if it fits two alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import divide, eps, finite
from jaxlrr._linalg.decompositions import cholesky, lower_inverse
from jaxlrr._linalg.svd import SVD
from jaxlrr._types import Scalar

#: Clusters that are less ambiguous than this are separate subspaces. It is halfway to chance.
SEPARATE = 0.25
#: Principal directions past these cost time, and hold mostly noise.
DIRECTIONS = 96
# A flag costs this many times 0.5 - a, for a sample of ambiguity a, and saves about a - 0.25. So it
# pays only above a = 0.45.
_COST_OF_A_FLAG = 4


class Principal(NamedTuple):
    """Unit samples in their first `DIRECTIONS` principal directions, as ``diag(s) Vt``."""

    s: Array
    Vt: Array
    room: Scalar  # How many of those directions the features and the samples could fill.
    is_clean: Scalar  # Whether the data's noise is far below its signal.


def principal_of(svd: SVD) -> Principal:
    """The part of an SVD that `ambiguity` needs, which has one shape for many data sets."""
    s, Vt = svd.s[:DIRECTIONS], svd.Vt[:DIRECTIONS]
    room = jnp.minimum(jnp.minimum(jnp.any(svd.U, 1).sum(), jnp.any(Vt, 0).sum()), len(s))
    # The data is clean if the variance falls tenfold from one direction to the next. The first is
    # left out, as it is often the mean, and so are the last, which are often constant features.
    falls = (s[1:-1] ** 2 > 10 * s[2:] ** 2) & (jnp.arange(2, len(s)) <= 3 * room // 4)
    return Principal(s, Vt, room, falls.any())


class Ambiguity(NamedTuple):
    """Three summaries of the samples' ambiguities."""

    of_clusters: Array  # The mean in each cluster, and then over the clusters.
    of_samples: Array  # The mean over the samples.
    worst: Array  # The mean in the most ambiguous cluster.


@jit_unoptimised
def ambiguity(
    samples: Principal,
    labels: Array,
    inliers: Array,
    k: Scalar,
    subspace_dim: Scalar,
    *,
    width: int,
) -> Ambiguity:
    """The ambiguity of ``k`` clusters of unit samples.

    Each sample that is not among the ``inliers`` adds to ``of_clusters``, as far as it does
    belong to one cluster, so that a candidate cannot win by discarding the hard samples.
    """
    s, Vt, count, _ = samples
    present = jnp.any(Vt, 0)
    variances = divide(s**2, present.sum(dtype=s.dtype))
    # The ridge is the variance of the first direction past the signal. Unless the caller knows
    # better, the signal fills a quarter of the directions. But if that variance is 30 times the
    # weak ones, the signal goes on further.
    guess = jnp.minimum(variances[count // 4], 30 * variances[3 * count // 4])
    ridge = jnp.where(subspace_dim > 0, variances[jnp.minimum(k * subspace_dim, count - 1)], guess)

    # In these coordinates a cluster's covariance is of order 1, so rounding does not lose the
    # ridge.
    scale = divide(1, jnp.sqrt(variances + ridge))
    ridges = jnp.where(s > 0, jnp.maximum(ridge * scale**2, 64 * eps(s)), 1)
    members = inliers & (labels == jnp.arange(width)[:, None])
    table = _distances((s * scale)[:, None] * Vt, ridges, members, k)

    own, other = jnp.where(members, table, 0).sum(0), jnp.where(members, jnp.inf, table).min(0)
    totals = members @ jnp.where(jnp.isinf(other), 1, divide(own, own + other))
    sizes, is_cluster = members.sum(1, dtype=s.dtype), jnp.arange(width) < k
    # Each cluster starts with one misplaced sample, so that splitting off a handful cannot win.
    mean = jnp.sum((totals + 1) / (sizes + 1) * is_cluster) / k.astype(s.dtype)
    worst = jnp.max((totals + 0.5) / (sizes + 1) * is_cluster)
    second = jnp.where(table > other, table, jnp.inf).min(0)
    false_alarms = jnp.where(present & ~inliers, 0.5 - finite(other / (other + second)), 0)
    mean += _COST_OF_A_FLAG * divide(false_alarms.sum(), present.sum(dtype=s.dtype))
    return Ambiguity(mean, divide(totals.sum(), sizes.sum()), worst)


def _distances(samples: Array, ridges: Array, members: Array, k: Scalar) -> Array:
    """The distance from each of the first ``k`` clusters, in rows, to each sample.

    A sample is left out of its own cluster, which could otherwise fit anything.
    """

    def add(cluster: Array, table: Array) -> Array:
        count = members[cluster].sum(dtype=samples.dtype)
        scatter = (samples * members[cluster]) @ samples.T
        # Rounding follows the cluster's own variances, which can be far above the average.
        diagonal = jnp.maximum(count, 1) * ridges + 64 * eps(count) * jnp.diag(scatter)
        whitened = lower_inverse(cholesky(scatter + jnp.diag(diagonal))) @ samples
        leverage = jnp.ones_like(ridges) @ whitened**2
        leverage /= jnp.maximum(1 - leverage * members[cluster], eps(count))
        return table.at[cluster].set(jnp.where(count > 0, jnp.sqrt(count * leverage), jnp.inf))

    table = jnp.full_like(samples, jnp.inf, shape=members.shape)
    return lax.fori_loop(jnp.zeros_like(k), k, add, table)
