"""The rules that pick one of a search's candidates, without labels.

One rule asks how well the clusters stand apart as subspaces. A cluster with covariance ``C`` puts a
unit sample ``x`` at the distance ``sqrt(x^T (C + ridge I)^-1 x)``. That is small within the
cluster's subspace and large outside it, with no dimension to choose. A sample's ambiguity is ``own
/ (own + nearest other)``, of its distances to the clusters: 0 if it lies in its own subspace alone,
and 0.5 if it fits two alike.

The other, for data that is not made of subspaces, asks which candidate the rest agree with.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from jaxlrr._backend.tracing import jit_unoptimised
from jaxlrr._backend.types import Scalar
from jaxlrr._clustering.graph import jumps
from jaxlrr._clustering.search.sketch import Choice, Principal
from jaxlrr._linalg.basics import divide, eps, finite
from jaxlrr._linalg.decompositions import cholesky, lower_inverse

#: Clusters that are less ambiguous than this are separate subspaces. It is halfway to chance.
SEPARATE = 0.25
# A flag costs this many times 0.5 - a, for a sample of ambiguity a, and saves about a - 0.25. So it
# pays only above a = 0.45.
_COST_OF_A_FLAG = 4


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


# --- Picking the winner ---------------------------------------------------------------------------

# After k eigenvalues, a jump of this factor means that the clusters are all but disconnected.
_DISCONNECTED = 3
# Added to each of the two eigenvalues, so that differences among tiny ones do not count.
_TINY = 0.01
# Scores this close to the best are ties, which rounding must not decide: ambiguities, and others.
_SAME_AMBIGUITY, _SAME_SCORE = 1e-5, 2e-3
# A graph in exactly k pieces has k eigenvalues of zero, which rounding can raise by this much.
_EIGENVALUE_ROUNDING = 1e-5
# With only that added to each eigenvalue, a jump of this factor means that the first k are zero.
_IN_PIECES = 100
# Agreement changes by about this much with the draw of the samples, so a smaller lead does not
# count.
_LUCK = 0.03
# Purity is measured on fewer neighbours than any graph has, so that it favours none.
_NEAREST = 3
# The number of rows in `Candidates`, which under jit cannot depend on the rule that was used.
_ROWS = 7


class Candidates(NamedTuple):
    """The values of ``lam`` that a search tried, for the features and the graph that won.

    Attributes:
        lams: The values, rising. A short table repeats its last row.
        scores: From 0 to 1, and the least wins. For separate subspaces, and with ``outliers``, it
            is the ambiguity. Otherwise it is the inverse of the jump in the graph's eigenvalues
            or, if no candidate has a large jump, the disagreement with the purer candidates. That
            counts as 0 for the purest candidate, if its graph is in exactly ``k`` pieces.
    """

    lams: Array
    scores: Array


class Table(NamedTuple):
    """The candidates on one sketch, with a row for each ``lam`` and a column for each graph."""

    choice: Choice
    labels: Array
    inliers: Array
    nearest: Array  # The indices of each sample's nearest others, in this embedding.
    values: Array  # The eigenvalues of the graph.
    ambiguity: Any  # If it was measured.


class Best(NamedTuple):
    """The candidate that won, and the values of ``lam`` and the scores in its column."""

    candidate: Table
    candidates: Candidates
    purity: Scalar | float = 0.0  # The greatest among the candidates, if it was measured.


@jit_unoptimised
def least_ambiguous(tables: Sequence[Table]) -> Best:
    """The candidate whose clusters stand furthest apart as subspaces."""
    table = _side_by_side(tables)
    return _best(table, table.ambiguity.of_clusters, _SAME_AMBIGUITY, _SAME_AMBIGUITY)


@jit_unoptimised
def most_agreed(tables: Sequence[Table], k: Scalar) -> Best:
    """The candidate with the largest jump after ``k`` eigenvalues, if any jump is large.

    Otherwise it is the one that agrees best with the purer half of the sparse candidates. Purity
    favours clusters of equal size, which is why the jump comes first. The purest candidate needs no
    agreement if its graph is in exactly ``k`` pieces.
    """
    table = _side_by_side([x._replace(ambiguity=None) for x in tables])
    shape, width = table.choice.lam.shape, table.values.shape[-1]
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), table)
    counted = flat.inliers.astype(jnp.float32)

    def shares(cells: Array, weights: Array, length: int) -> Array:
        return divide(jnp.zeros(length, weights.dtype).at[cells].add(weights), weights.sum())

    sizes = jax.vmap(shares, (0, 0, None))(flat.labels, counted, width)
    entropies = entr(sizes).sum(1)

    def measure(i: Array) -> tuple[Scalar, Array]:
        """Candidate i's purity, and its normalised mutual information with each candidate.

        Purity is the share of each sample's nearest others that are in its cluster, less chance.
        """
        labels = flat.labels[i]
        alike = (labels[flat.nearest[i, :, :_NEAREST]] == labels[:, None]).mean(
            1, dtype=counted.dtype
        )
        purity = divide(alike @ counted[i], counted[i].sum()) - sizes[i] @ sizes[i]
        pairs = labels * width + flat.labels
        joint = jax.vmap(shares, (0, 0, None))(pairs, counted[i] * counted, width**2)
        both = entropies[i] + entropies
        return purity, divide(2 * (both - entr(joint).sum(1)), both)

    purity, information = lax.map(measure, jnp.arange(len(counted)))
    # The sparse graphs vote, unless the caller allowed only the dense one.
    votes = (flat.choice.neighbours > 0) | ~jnp.any(flat.choice.neighbours)
    purer_ones = jnp.sum(votes & (purity > purity[:, None] + _SAME_SCORE), 1)
    in_purer_half = votes & (2 * purer_ones < votes.sum())
    agreement = information.mean(1, where=in_purer_half)
    # Pieces that are long and thin have no large jump, and poorer candidates could outvote them.
    in_pieces = jumps(flat.values, _EIGENVALUE_ROUNDING)[:, k - 1] > _IN_PIECES
    agreement = jnp.where(in_pieces & (purity >= purity.max() - _SAME_SCORE), 1, agreement)
    jump = jumps(flat.values, _TINY)[:, k - 1]
    is_disconnected = jump.max() > _DISCONNECTED
    scores = jnp.clip(jnp.where(is_disconnected, 1 / jump, 1 - agreement), 0, 1).reshape(shape)
    best = _best(table, scores, jnp.where(is_disconnected, _SAME_SCORE, _LUCK), _SAME_SCORE)
    return best._replace(purity=purity.max())


def _side_by_side(tables: Sequence[Table]) -> Table:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), *tables)


def _best(table: Table, scores: Array, column_tie: Scalar | float, row_tie: float) -> Best:
    """The candidate with the lowest score, where a near tie goes by a fixed order of preference.

    The first column that comes within ``column_tie`` of the lowest score wins. Its rows within
    ``row_tie`` of its own lowest are equal. Of those, take the middle ``lam``, which is furthest
    from where the labels change, or the lower of two, since the labels break down abruptly as E
    vanishes.
    """
    scores = jnp.where(jnp.isnan(scores), 1, scores)
    column = jnp.argmax(scores.min(0) <= scores.min() + column_tie)
    lams, scores = table.choice.lam[:, column], scores[:, column]
    ties = scores <= scores.min() + row_tie
    row = jnp.argmax(2 * jnp.cumsum(ties) >= ties.sum())
    scores = jnp.where(ties, scores.min(), scores).astype(lams.dtype)
    rows = jnp.minimum(jnp.arange(_ROWS), len(scores) - 1)
    return Best(jax.tree.map(lambda x: x[row, column], table), Candidates(lams[rows], scores[rows]))
