"""Estimate the number of clusters, on the search's graphs at fixed ranks of ``Z``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlrr._boundary.progress import Progress, begin_stage
from jaxlrr._clustering import graph
from jaxlrr._clustering.fitted.preprocessing import CENTRED, GAUSSIAN, LINEAR
from jaxlrr._clustering.graph import DENSE
from jaxlrr._clustering.plan import Plan
from jaxlrr._clustering.search.ambiguity import SEPARATE, Judge, has_little_noise
from jaxlrr._clustering.search.candidates import Trial, jumps, laplacian_eigenvalues
from jaxlrr._clustering.search.sketch import Sketch, Sketches

# lam lies between its values for these ranks of Z: at one position for each kind of features, and
# at three for the cuts into subspaces.
_RANKS = 3, 128
_POSITIONS = {LINEAR: 1 / 2, CENTRED: 5 / 8, GAUSSIAN: 1 / 4}
_FOR_SUBSPACES = 0.3, 0.6, 0.9
# These numbers of subspaces are always tried: the eigenvalues say least about them.
_FEW = 2, 3, 4, 5, 6
# A cut is about as clear as the best if it keeps this share of the best's lead over chance.
_AS_CLEAR = 0.8
# Cuts this ambiguous are no better than chance. With little noise, separate subspaces would be far
# clearer, so less ambiguity is enough.
_CHANCE, _CHANCE_IF_CLEAN = 0.46, 0.36
# The eigenvalues of one connected curve rise as 1, 4, 9, ..., so only a jump above 4 stands out.
# One above 5 is full evidence, and one above 3 is still the best guess.
_FAINT_JUMP, _JUMP, _FULL_JUMP = 3, 4, 5
# This, over n, is added to the eigenvalues before their ratio is taken. It is that of a graph whose
# parts are joined by a small fraction of one edge, and so are as good as disconnected.
_TINY = 0.03
# The sparse graphs have at least this many neighbours.
_FEWEST_NEIGHBOURS = 10
# The eigensolver waits for this many eigenvalues. Later ones are accurate too if a jump follows.
_ACCURATE = 19
# A gap is measured against the rise of this many eigenvalues.
_WHOLE_RISE = 50


class Count(NamedTuple):
    """The number of clusters, and the evidence if it was estimated."""

    k: Any
    scores: Any = None  # The evidence for 1, 2, ... clusters, from 0 to 1.
    is_guess: Any = None


def count_clusters(sketches: Sketches, plan: Plan, progress: Progress) -> Count:
    """Estimate k, from 1 to ``plan.max_k``.

    The paper's Algorithm 3 counts the eigenvalues under a fixed threshold, and is
    `jaxlrr.estimate_k`. `jaxlrr.cluster` asks these questions in its place. The first yes decides.

    1. Are there separate subspaces? The paper's graph is cut into a few clusters, and those are
       unambiguous. If the data has little noise, it is enough that they beat chance.
    2. Is there a jump? Some graph's Laplacian has k small eigenvalues, and then a far larger one.
    3. Is there only one subspace? The data has little noise, and yet no cut beats chance.

    If none holds, k is a guess: from a fainter jump, or 1 if no cut beats chance, or else from the
    gaps between the eigenvalues.
    """
    finish_part = begin_stage(progress, "Counting", len(plan.kinds) + len(_FOR_SUBSPACES))
    jump, gap = _evidence_in_eigenvalues(sketches, plan, finish_part)
    by_jump, by_gap = _last_full_score(jump / _FULL_JUMP), gap / max(gap.max(), 1e-6)
    only_one = np.append(1, by_gap[1:] / 2)

    # Among outliers the samples are cut at one length, since a long one would represent itself.
    normalised = sketches(plan.kinds[0], True)
    sketch = normalised if plan.flags_outliers else sketches(plan.kinds[0], False)
    suggested = 1 + int(np.argmax(by_jump if jump.max() > _JUMP else gap))
    worst, mean = _ambiguity_of_cuts(sketch, Judge(normalised), suggested, plan, finish_part)
    # Normalising magnifies the noise in short samples, which can hide that the data is clean.
    is_clean = has_little_noise(normalised) or has_little_noise(sketch)
    is_chance = mean.min() >= (_CHANCE_IF_CLEAN if is_clean else _CHANCE)

    def by(scores: Any, is_guess: bool = False) -> Count:
        return Count(1 + int(np.argmax(scores)), scores, is_guess)

    if worst.min() < (_CHANCE_IF_CLEAN if is_clean else SEPARATE):
        # Merged subspaces are separate too, so of the k that are about as clear, the largest wins.
        return by(_last_full_score((0.5 - worst) / (_AS_CLEAR * (0.5 - worst.min()))))
    if jump.max() > _JUMP:
        return by(by_jump)
    if (is_clean and is_chance) or plan.max_k == 1:
        return by(only_one)
    if jump.max() > _FAINT_JUMP:
        return by(by_jump, is_guess=True)
    return by(only_one if is_chance or not gap.any() else by_gap, is_guess=True)


def _evidence_in_eigenvalues(sketches: Sketches, plan: Plan, finish_part: Callable) -> tuple:
    """For each k, the largest jump after k eigenvalues of any graph, and the sum of the gaps."""
    n, ks = len(sketches(plan.kinds[0], True).rest), np.arange(1, plan.max_k + 1)
    sizes = min(plan.max_k, _ACCURATE), max(plan.max_k, _WHOLE_RISE + 1)
    # Enough neighbours to hold a cluster together, and few enough to keep small ones apart.
    neighbours = min(max(n // 30, _FEWEST_NEIGHBOURS), 20)
    every_jump, gaps = [], []
    for kind in plan.kinds:
        trial = Trial(sketches(kind, True), plan, _RANKS, _POSITIONS[kind])
        if kind == LINEAR:
            every_jump.append(jumps(trial.spectrum(DENSE, *sizes).values, plan.max_k, _TINY / n))
        values = finish_part(trial.spectrum(neighbours, *sizes).values)
        # A sparse graph falls into more parts than this only where samples are tied to nothing.
        every_jump.append(jumps(values, plan.max_k, _TINY / n) * (_FEWEST_NEIGHBOURS * ks <= n))
        # Its gaps count only after eigenvalues small enough to be those of a cut. Each is measured
        # against the whole rise. Gaps shrink as k grows, which the power of k makes up for. These
        # numbers were chosen with the labels of the benchmark data.
        rising = laplacian_eigenvalues(values, sizes[1] + 1)
        relative = np.diff(rising) * (rising[:-1] < 0.35) / (rising[_WHOLE_RISE] + 0.03)
        gaps.append(relative[: plan.max_k] * ks**0.25)
    is_possible = (ks > 1) & (3 * ks <= n)
    return np.max(every_jump, 0) * is_possible, sum(gaps) * is_possible


def _ambiguity_of_cuts(
    sketch: Sketch, judge: Judge, suggested: int, plan: Plan, finish_part: Callable
) -> tuple:
    """For each k, the least ambiguity at any ``lam``: of the worst cluster, and of the samples.

    The dense graph is cut into a `_FEW` clusters, and into the number ``suggested``. Any other k
    gets 0.5, which is chance.
    """
    worst, mean = np.full((2, plan.max_k), 0.5)
    for position in _FOR_SUBSPACES:
        trial = Trial(sketch, plan, _RANKS, position)
        spectrum = finish_part(trial.spectrum(DENSE, max(*_FEW, suggested)))
        for k in {*_FEW, suggested} & set(range(2, plan.max_k + 1)):
            labels = graph.cut(spectrum, k, k, plan.embedding).labels
            found = judge.ambiguity(labels, trial.inliers, k)
            worst[k - 1] = min(worst[k - 1], found.worst)
            mean[k - 1] = min(mean[k - 1], found.of_samples)
    return worst, mean


def _last_full_score(evidence: Any) -> Any:
    """Scores up to 1. Of several that reach it the last wins: the others only join its clusters."""
    return np.minimum(evidence, 1 - 1e-4 * np.arange(len(evidence))[::-1])
