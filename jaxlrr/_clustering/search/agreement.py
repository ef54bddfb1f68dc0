"""For data that is not made of subspaces: which candidate do the good ones agree with?"""

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlrr._clustering.graph import DENSE
from jaxlrr._clustering.search.candidates import Candidate, jumps

#: Scores this close are ties, which rounding must not decide.
SAME_SCORE = 2e-3
# Purity is measured on fewer neighbours than any graph has, so that it favours none.
_NEAREST = 3
# A graph in exactly k pieces has k eigenvalues of zero, which rounding can raise by this much.
_EIGENVALUE_ROUNDING = 1e-5
# With only that added to each eigenvalue, a jump of this factor means that the first k are zero.
_IN_PIECES = 100


def neighbours_kept(candidate: Candidate) -> float:
    """The share of each sample's nearest others that are in its cluster, less that by chance."""
    labels, inliers = candidate.labels, candidate.trial.inliers
    if not inliers.any():
        return 0
    nearest = candidate.trial.near.nearest[inliers, :_NEAREST]
    return np.mean(labels[nearest] == labels[inliers, None]) - np.sum(_shares(labels[inliers]) ** 2)


def agreement_among(candidates: list[Candidate], k: int) -> Callable[[Candidate], float]:
    """Gives a candidate's mean normalised mutual information with the good ones.

    Those are the half of the sparse graphs with the most `neighbours_kept`. Pieces that are long
    and thin have no large jump, and poorer candidates could outvote them. So the candidate that
    keeps the most needs no agreement if its graph is in exactly ``k`` pieces.
    """
    # The sparse graphs vote, unless the caller allowed only the dense one.
    voters = [x for x in candidates if x.choice.neighbours != DENSE] or candidates
    kept, most_kept = (
        np.array([neighbours_kept(x) for x in voters]),
        max(map(neighbours_kept, candidates)),
    )
    better_half = [
        voter
        for voter, own in zip(voters, kept, strict=True)
        if np.sum(kept > own + SAME_SCORE) < len(voters) / 2
    ]

    def agreement(candidate: Candidate) -> float:
        in_pieces = jumps(candidate.eigenvalues, k, _EIGENVALUE_ROUNDING)[-1] > _IN_PIECES
        if in_pieces and neighbours_kept(candidate) >= most_kept - SAME_SCORE:
            return 1
        return statistics.fmean(_normalised_mutual_information(candidate, x) for x in better_half)

    return agreement


def _normalised_mutual_information(one: Candidate, other: Candidate) -> float:
    apart = sum(_entropy(x.labels[x.trial.inliers]) for x in (one, other))
    pairs = one.labels * len(one.labels) + other.labels
    return apart and 2 * (1 - _entropy(pairs[one.trial.inliers & other.trial.inliers]) / apart)


def _entropy(labels: Any) -> float:
    shares = _shares(labels)
    return -shares @ np.log(shares)


def _shares(labels: Any) -> Any:
    """The share of the samples that has each label."""
    return np.unique_counts(labels).counts / len(labels)
