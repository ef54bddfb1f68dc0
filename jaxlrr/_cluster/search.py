"""Choose the features, ``lam`` and the graph without labels: cluster a sketch in each way.

The table of candidates has two values of ``lam`` for each of three kinds of features, with two
sparse graphs for each, and the paper's dense graph for linear features: 14 in all. If a dense one
finds separate subspaces, the data is of the paper's kind, and it pays to try more values of ``lam``
with that graph alone. That graph is always cut twice, with k and with k + 1 eigenvectors.
`selection` has the rules that pick the winner.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlrr._boundary.loops import each, either, fetch
from jaxlrr._boundary.progress import Progress, begin_stage
from jaxlrr._cluster.ambiguity import SEPARATE, Ambiguity, ambiguity
from jaxlrr._cluster.graph import DENSE, NEIGHBOURS, GraphOptions, cut_graph
from jaxlrr._cluster.plan import Choice, Plan
from jaxlrr._cluster.selection import Candidates, Table, least_ambiguous, most_agreed
from jaxlrr._cluster.sketch import Sketch, Sketches, trial
from jaxlrr._fitted.features import CENTRED, GAUSSIAN, LINEAR
from jaxlrr._types import Scalar

# Where lam is tried in its range, from 0 to 1 on a log scale. Without their mean, features have
# more noise for their signal, and so get lower values.
_POSITIONS = {LINEAR: (1 / 2, 1), CENTRED: (1 / 8, 5 / 8), GAUSSIAN: (1 / 4, 3 / 4)}
# Where only one kind of features is tried, there is time for more values.
_FINE = tuple(i / 8 for i in range(1, 8))
# The paper's graph is tried at these values first.
_FOR_DENSE = 1 / 4, 3 / 4
# Cuts of pure noise are more ambiguous than this, and less pure than that.
_MEANINGLESS, _IMPURE = 0.47, 0.5


class Winner(NamedTuple):
    """The way to cluster, and what the search found if there was one."""

    choice: Choice
    candidates: Candidates | None = None
    is_meaningless: Scalar | None = None  # Whether it does no better than a cut of pure noise.


class Column(NamedTuple):
    """One column of a `Table`: a graph, and how it is cut."""

    neighbours: Any
    k: Any
    eigenvectors: Any


#: Gives the `Ambiguity` of some labels, from those, the inliers and k.
Judge = Callable[[Array, Array, Scalar], Ambiguity]


def try_candidates(
    sketch: Sketch,
    positions: Sequence[float],
    columns: Sequence[Column],
    when_done: Callable[[Any], Any],
    judge: Judge | None = None,
    *,
    ranks: tuple[Scalar, Scalar],
    options: GraphOptions,
) -> Table:
    """Cluster a sketch in each of the ``columns``, at each of these ``positions`` of ``lam``.

    The positions run from 0 to 1, between the values of ``lam`` for two ``ranks`` of ``Z``.
    """

    def row(position: Scalar) -> Table:
        lam, inliers, near = trial(sketch, ranks, position, options=options)

        def cell(column: Column) -> Table:
            cut = cut_graph(near, *column, options=options)
            choice = Choice(
                lam, sketch.kind, sketch.normalize, column.neighbours, column.eigenvectors
            )
            judged = judge and judge(cut.labels, inliers, column.k)
            return Table(choice, cut.labels, inliers, near.nearest, cut.values, judged)

        return each(cell, columns, np.int32)

    return each(row, positions, np.float32, when_done)


def search(
    sketches: Sketches,
    k: Scalar,
    subspace_dim: Scalar,
    plan: Plan,
    options: GraphOptions,
    progress: Progress,
) -> Winner:
    """The best way to find ``k`` clusters, among those that ``plan`` leaves open."""
    first_kind, normalize = plan.kinds[0], plan.normalize is not False
    eigenvectors = plan.eigenvectors or k
    # Z may need from one direction for each cluster to a dozen, or more if there are few clusters.
    ranks = k, (12 * k).clip(96)
    unit_samples = sketches(first_kind, True).principal

    def judge(dim: Any) -> Judge:
        return partial(ambiguity, unit_samples, subspace_dim=dim, width=options.width)

    table = partial(try_candidates, ranks=ranks, options=options)

    def by_ambiguity(graphs: Sequence[Column]) -> Winner:
        """The samples are tried both normalised and as they are, unless the caller has said."""
        ways = (False, True) if plan.normalize is None else (normalize,)
        when_done = begin_stage(progress, "Searching", len(ways) * len(_FINE))
        tables = [
            table(sketches(first_kind, x), _FINE, graphs, when_done, judge(subspace_dim))
            for x in ways
        ]
        best = fetch(least_ambiguous(tables))
        is_meaningless = best.candidate.ambiguity.of_samples > _MEANINGLESS
        return Winner(best.candidate.choice, best.candidates, is_meaningless)

    def by_agreement(of_dense: list[Table]) -> Winner:
        """The tables are listed in the order of preference, with the dense graph last."""
        # Joined views are far from the origin, so they are better centred.
        kinds = plan.kinds[::-1] if plan.views else plan.kinds
        grids = [_POSITIONS[kind] for kind in kinds] if len(kinds) > 1 else [_FINE]
        when_done = begin_stage(progress, "Searching", sum(map(len, grids)))
        pairs = zip(kinds, grids, strict=True)
        tables = [table(sketches(kind, normalize), grid, sparse, when_done) for kind, grid in pairs]
        # With one kind of features, the rows are other values of lam than the dense table's.
        best = fetch(most_agreed(tables + of_dense if len(kinds) > 1 else tables, k))
        judged = fetch(judge(subspace_dim)(best.candidate.labels, best.candidate.inliers, k))
        is_meaningless = (judged.of_samples > _MEANINGLESS) & (best.purity < _IMPURE)
        return Winner(best.candidate.choice, best.candidates, is_meaningless)

    # In the dense graph, a few samples that fit nowhere can take an eigenvector. So try one more.
    dense = [Column(DENSE, k, x) for x in ([eigenvectors] if plan.eigenvectors else [k, k + 1])]
    sparse = [Column(x, k, eigenvectors) for x in _neighbours(sketches, k, plan)]
    if plan.flags_outliers:  # Only the ambiguity takes account of the flags.
        return by_ambiguity(dense[:1] + sparse if plan.neighbours is None else sparse)
    if plan.neighbours:
        return by_agreement([])
    when_done = begin_stage(progress, "Trying subspaces", len(_FOR_DENSE))
    # A known dimension helps to compare candidates, but would move what counts as separate.
    first = table(sketches(first_kind, normalize), _FOR_DENSE, dense, when_done, judge(np.int32(0)))
    are_separate = first.ambiguity.of_clusters.min() < SEPARATE
    return either(are_separate, lambda: by_ambiguity(dense), lambda: by_agreement([first]))


def _neighbours(sketches: Sketches, k: Scalar, plan: Plan) -> Sequence[Any]:
    """The numbers of neighbours to try. Views take the larger one, if a cluster has room for it."""
    if plan.neighbours is not None:
        return [plan.neighbours]
    if not plan.views:
        return NEIGHBOURS
    (few, many), sample = NEIGHBOURS, fetch(sketches(plan.kinds[0], True).subsample)
    has_room = sample.present.sum() > many * k * sample.share
    return [few + (many - few) * has_room]
