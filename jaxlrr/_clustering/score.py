"""How good a clustering is, judged without labels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from jaxlrr._clustering import subspaces
from jaxlrr._compile import jit
from jaxlrr._linalg.basics import divide, finite

#: Clusters that are less ambiguous than this are clear-cut: they are subspaces.
CLEAR = 0.25
# At this cost, it pays to leave out only samples whose ambiguity is above about 0.45.
_LEAVING_OUT = 4


class Ambiguity(NamedTuple):
    """``own / (own + nearest other)``, of a sample's distances to the clusters' subspaces.

    0 is clear-cut, and 0.5 a toss-up.
    """

    of_clusters: Array  # The mean in each cluster, and then over the clusters.
    of_samples: Array  # The mean over the samples.
    worst: Array  # The mean in the most ambiguous cluster.


@jit
def judge(
    whitened: subspaces.Whitened, labels: Array, inliers: Array, k: Array, *, width: int
) -> tuple[Array, Ambiguity]:
    """The labels, with -1 for all but the inliers, and their ambiguity as ``k`` subspaces."""
    labels = jnp.where(inliers, labels, -1)
    clusters, table = jnp.arange(width), subspaces.distances(whitened, labels, k, width)
    members = labels == clusters[:, None]
    own, other = jnp.where(members, table, 0).sum(0), jnp.where(members, jnp.inf, table).min(0)
    totals = members @ jnp.where(jnp.isinf(other), 1, divide(own, own + other))
    sizes, real = members.sum(1, dtype=table.dtype), clusters < k
    # Each cluster starts with one misplaced sample, so that splitting off a handful cannot win.
    mean = jnp.sum((totals + 1) / (sizes + 1) * real) / k.astype(table.dtype)
    worst = jnp.max((totals + 0.5) / (sizes + 1) * real)
    # Nor can leaving samples out: each counts as far as it does belong to one cluster.
    present, first = jnp.any(whitened.samples, 0), table.min(0)
    second = jnp.where(table > first, table, jnp.inf).min(0)
    mistakes = jnp.where(present & ~inliers, 0.5 - finite(first / (first + second)), 0)
    mean += _LEAVING_OUT * divide(mistakes.sum(), present.sum(dtype=table.dtype))
    return labels, Ambiguity(mean, divide(totals.sum(), sizes.sum()), worst)


def criteria(labels: Array, worst: Array, neighbours: Array, width: int) -> Array:
    """Four measures of each row of ``labels``, in which more is better.

    - Purity: the share of the nearest ``neighbours`` that are in a sample's own cluster, less
      chance, in whichever embedding makes that highest.
    - Clarity: minus the ``worst`` `Ambiguity`.
    - Evenness: the entropy of the clusters' sizes.
    - Agreement: the normalised mutual information with the purer half of the rows.
    """
    counted = (labels >= 0).astype(worst.dtype)

    def shares(cells: Array, weights: Array, length: int) -> Array:
        return divide(jnp.zeros(length, weights.dtype).at[cells].add(weights), weights.sum())

    sizes = jax.vmap(shares, (0, 0, None))(labels, counted, width)
    entropies = entr(sizes).sum(1)

    def measure(i: Array) -> tuple[Array, Array]:
        alike = (labels[i][neighbours] == labels[i][:, None]).mean(2, dtype=worst.dtype)
        purity = divide(jnp.max(alike @ counted[i]), counted[i].sum()) - sizes[i] @ sizes[i]
        pairs = labels[i] * width + labels
        joint = jax.vmap(shares, (0, 0, None))(pairs, counted[i] * counted, width**2)
        both = entropies[i] + entropies
        return purity, divide(2 * (both - entr(joint).sum(1)), both)

    purity, mutual = lax.map(measure, jnp.arange(len(labels)))
    purer = 2 * jnp.sum(purity > purity[:, None], 1) < len(purity)
    return jnp.stack([purity, -worst, entropies, mutual @ purer.astype(worst.dtype)], 1)


def mean_rank(criteria: Array) -> Array:
    """The share of the candidates that are better than each, averaged over the criteria."""
    return jnp.mean(criteria > criteria[:, None] + 1e-6, (1, 2), criteria.dtype)
