"""Choose the features, ``lam`` and the graph: cluster a sketch in each way, and pick a winner."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlrr._boundary.progress import Progress, begin_stage
from jaxlrr._clustering.fitted.preprocessing import CENTRED, GAUSSIAN, LINEAR
from jaxlrr._clustering.graph import DENSE, NEIGHBOURS
from jaxlrr._clustering.plan import Choice, Plan
from jaxlrr._clustering.search.agreement import SAME_SCORE, agreement_among, neighbours_kept
from jaxlrr._clustering.search.ambiguity import SEPARATE, Ambiguity, Judge
from jaxlrr._clustering.search.candidates import Candidate, Trial, jumps
from jaxlrr._clustering.search.sketch import Sketches, Subsample

# Where lam is tried in its range, from 0 to 1 on a log scale. Without their mean, features have
# more noise for their signal, and so get lower values.
_POSITIONS = {LINEAR: (1 / 2, 1), CENTRED: (1 / 8, 5 / 8), GAUSSIAN: (1 / 4, 3 / 4)}
#: Where only one kind of features is tried, there is time for more values.
FINE = tuple(i / 8 for i in range(1, 8))
# The paper's graph is tried at these values first.
_FOR_DENSE = 1 / 4, 3 / 4
# Cuts of pure noise are more ambiguous than this, and keep fewer neighbours together than that.
_MEANINGLESS, _FEW_KEPT = 0.47, 0.5
# After k eigenvalues, a jump of this factor means that the clusters are all but disconnected.
_DISCONNECTED = 3
# Added to each of the two eigenvalues, so that differences among tiny ones do not count.
_TINY = 0.01
# Ambiguities this close to the best are ties, which rounding must not decide.
_SAME_AMBIGUITY = 1e-5
# Agreement changes by about this much with the draw of the samples, so a smaller lead is luck.
_LUCK = 0.03

#: The candidates that differ only in ``lam``, in its order.
Series = Sequence[Candidate]


class Candidates(NamedTuple):
    """The values of ``lam`` that a search tried, for the features and the graph that won.

    Attributes:
        lams: Seven values, rising. If fewer were tried, the last is repeated.
        scores: From 0 to 1, and the least wins. For separate subspaces, and with ``outliers``, it
            is the ambiguity. Otherwise it is the inverse of the jump in the graph's eigenvalues
            or, if no candidate has a large jump, the disagreement with the good candidates. That
            counts as 0 for the best of those, if its graph is in exactly ``k`` pieces.
    """

    lams: Any
    scores: Any


class Winner(NamedTuple):
    """The way to cluster, and what the search found if there was one."""

    choice: Choice
    candidates: Candidates | None = None
    is_meaningless: Any = None  # Whether it does no better than a cut of pure noise.


def choose_settings(sketches: Sketches, k: int, plan: Plan, progress: Progress) -> Winner:
    """The best way to find ``k`` clusters, among those that ``plan`` leaves open.

    1. Are the clusters separate subspaces, in the paper's dense graph? Then it pays to try more
       values of ``lam`` with that graph alone, and the clearest result wins.
    2. Otherwise try each kind of features, with sparse graphs. Does some graph nearly fall apart
       into ``k`` pieces? The largest jump in the eigenvalues wins.
    3. Otherwise the winner is the candidate that the good ones agree with.
    """
    first_kind, normalize = plan.kinds[0], plan.normalize is not False
    unit_samples = sketches(first_kind, True)
    counts = _neighbours(unit_samples.sample, k, plan)
    sparse = {count: [plan.eigenvectors or k] for count in counts}
    # In the dense graph, a few samples that fit nowhere can take an eigenvector. So try one more.
    dense = {DENSE: [plan.eigenvectors] if plan.eigenvectors else [k, k + 1]}
    # A known dimension helps to compare candidates, but would move what counts as separate.
    without_dimension = Judge(unit_samples)
    judge = Judge(unit_samples, k * plan.subspace_dim) if plan.subspace_dim else without_dimension

    def ambiguity(candidate: Candidate, judge: Judge = judge) -> Ambiguity:
        return judge.ambiguity(candidate.labels, candidate.trial.inliers, k)

    def tried(stage: str, graphs: dict, grids: dict[tuple[int, bool], Sequence]) -> list[Series]:
        """Cut the ``graphs``, for each kind of features, normalised or not, on its grid of lam."""
        finish_part = begin_stage(progress, stage, sum(map(len, grids.values())))
        # Z may need from one direction for each cluster to a dozen, or more if there are few.
        ranks = k, max(12 * k, 96)
        found: list[Series] = []
        for features, grid in grids.items():
            trials = (Trial(sketches(*features), plan, ranks, position) for position in grid)
            found.extend(zip(*(finish_part(x.candidates(k, graphs)) for x in trials), strict=True))
        return found

    def clearest(graphs: dict[int, list[int]]) -> Winner:
        """The samples are tried both as they are and normalised, unless the caller has said."""
        ways = (False, True) if plan.normalize is None else (normalize,)
        series = tried("Searching", graphs, {(first_kind, way): FINE for way in ways})
        best, table = _lowest(series, lambda x: ambiguity(x).of_clusters, _SAME_AMBIGUITY)
        return Winner(best.choice, table, ambiguity(best).of_samples > _MEANINGLESS)

    if plan.flags_outliers:  # Only the ambiguity takes account of the flags.
        return clearest({DENSE: dense[DENSE][:1], **sparse} if plan.neighbours is None else sparse)

    dense_series: list[Series] = []
    if plan.neighbours in (None, DENSE):
        dense_series = tried("Trying subspaces", dense, {(first_kind, normalize): _FOR_DENSE})
        if any(
            ambiguity(x, without_dimension).of_clusters < SEPARATE
            for x in itertools.chain(*dense_series)
        ):
            return clearest(dense)

    # The order is that of preference. Joined views are far from the origin, so are better centred.
    kinds = plan.kinds[::-1] if plan.views else plan.kinds
    if len(kinds) == 1:
        series = tried("Searching", sparse, {(first_kind, normalize): FINE})
    else:
        series = (
            tried("Searching", sparse, {(x, normalize): _POSITIONS[x] for x in kinds})
            + dense_series
        )
    every = list(itertools.chain(*series))

    def jump(candidate: Candidate) -> float:
        return jumps(candidate.eigenvalues, k, _TINY)[-1]

    if max(map(jump, every)) > _DISCONNECTED:
        best, table = _lowest(series, lambda x: min(1 / jump(x), 1), SAME_SCORE)
    else:
        agreement = agreement_among(every, k)
        best, table = _lowest(series, lambda x: np.clip(1 - agreement(x), 0, 1), SAME_SCORE, _LUCK)
    is_meaningless = (
        max(map(neighbours_kept, every)) < _FEW_KEPT and ambiguity(best).of_samples > _MEANINGLESS
    )
    return Winner(best.choice, table, is_meaningless)


def _neighbours(sample: Subsample, k: int, plan: Plan) -> Sequence[int]:
    """The numbers of neighbours to try. Views take the larger one, if a cluster has room for it."""
    if plan.neighbours is not None:
        return [plan.neighbours]
    few, many = NEIGHBOURS
    return [many if sample.total > many * k else few] if plan.views else NEIGHBOURS


def _lowest(
    every_series: list[Series], score: Callable[[Candidate], float], tie: float, lead: float = 0
) -> tuple[Candidate, Candidates]:
    """The candidate with the lowest score, and the values of ``lam`` and the scores in its series.

    A later series must beat an earlier one by more than ``tie``, and than ``lead``. If several
    values of ``lam`` tie, take the middle one, which is furthest from where the labels change, or
    the lower of two, since the labels break down abruptly as E vanishes.
    """
    table = np.nan_to_num([[score(candidate) for candidate in x] for x in every_series], nan=1)
    first = np.argmax(table.min(1) <= table.min() + max(tie, lead))
    series, scores = every_series[first], table[first]
    tied = np.flatnonzero(scores <= scores.min() + tie)
    scores[tied] = scores.min()
    # Under jit the shapes cannot depend on which rule decided, so a short series is filled up.
    rows = np.arange(len(FINE)).clip(max=len(series) - 1)
    lams = np.array([candidate.choice.lam for candidate in series], float)
    return series[tied[(len(tied) - 1) // 2]], Candidates(lams[rows], scores[rows].astype(float))
