"""How good a clustering is, judged without labels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from jaxlrr._clustering import subspaces
from jaxlrr._math.linalg import divide
from jaxlrr._math.programs import compiled_lightly

#: A cut with less doubt than ``CLEAR`` is clear-cut. Past ``TOSS_UP`` it is no evidence of more
#: than one subspace, and one of pure noise has more than ``MEANINGLESS``.
CLEAR, TOSS_UP, MEANINGLESS = 0.25, 0.46, 0.47


class Verdict(NamedTuple):
    """Less is better. A sample's doubt is ``own / (own + nearest other)``, of its distances to
    the clusters: 0 is clear-cut, and 0.5 a toss-up."""

    score: Array
    doubt: Array  # The mean over the samples.
    worst: Array  # The mean over the most doubtful cluster.


@compiled_lightly()
def judge(
    frame: subspaces.Frame, labels: Array, inliers: Array, k: Array, *, width: int
) -> Verdict:
    """Judge the inliers' ``k`` clusters."""
    labels, clusters = jnp.where(inliers, labels, -1), jnp.arange(width)
    table = subspaces.distances(frame, labels, k, width)
    members = labels == clusters[:, None]
    own, other = jnp.where(members, table, 0).sum(0), jnp.where(members, jnp.inf, table).min(0)
    doubt = jnp.where(jnp.isinf(other), 1, divide(own, own + other)) * inliers
    sizes, count, k = (x.astype(table.dtype) for x in (members.sum(1), inliers.sum(), k))

    # Clusters count alike, and each starts with one misplaced sample, so that splitting off a
    # handful of samples cannot win.
    doubts = (members @ doubt + 1) / (sizes + 1) * (clusters < k)
    # With many clusters, merging two and splitting off a piece barely moves that mean. It shows
    # in the entropy of the sizes, and in the share of samples that are nearest their own cluster.
    evenness = entr(divide(sizes, count)).sum() / jnp.log(jnp.maximum(k, 2))
    placed = divide(jnp.sum(inliers & (doubt < 0.5), dtype=count.dtype), count)
    score = doubts.sum() / k / jnp.maximum(evenness * placed, 1e-3) ** jnp.maximum(1 - 2 / k, 0)
    worst = jnp.max((members @ doubt + 0.5) / (sizes + 1) * (clusters < k))
    # Leaving samples out must not be a way to win.
    kept = divide(count, jnp.any(frame.samples, 0).sum(dtype=count.dtype))
    return Verdict(score / kept, divide(doubt.sum(), count), worst)
