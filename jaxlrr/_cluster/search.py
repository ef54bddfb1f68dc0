"""Choose the features, ``lam`` and the graph without labels: cluster a sketch in each way.

The table of candidates has two values of ``lam`` for each of three kinds of features, with two
sparse graphs for each, and the paper's dense graph for linear features: 14 in all. If a dense one
finds separate subspaces, the data is of the paper's kind, and it pays to try more values of ``lam``
with that graph alone. That graph is always cut twice, with k and with k + 1 eigenvectors.
`selection` has the rules that pick the winner.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlrr._boundary.loops import each, either, fetch
from jaxlrr._boundary.progress import Progress, begin_stage
from jaxlrr._cluster.ambiguity import SEPARATE, Ambiguity, ambiguity
from jaxlrr._cluster.graph import DENSE, NEIGHBOURS, GraphOptions, cut_graph
from jaxlrr._cluster.plan import Choice, Plan
from jaxlrr._cluster.selection import Candidates, Table, least_ambiguous, most_agreed
from jaxlrr._cluster.sketch import Sketches, trial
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


class _Graph(NamedTuple):
    """One column of a table: a graph, and how many of its eigenvectors are clustered on."""

    neighbours: Any
    eigenvectors: Any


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

    def judge(labels: Array, inliers: Array, dim: Any) -> Ambiguity:
        return ambiguity(unit_samples, labels, inliers, k, dim, width=options.width)

    def table(
        kind: int,
        is_normalised: bool,
        positions: Sequence[float],
        graphs: Sequence[_Graph],
        when_done: Callable[[Any], Any],
        judged_at: Any = None,
    ) -> Table:
        """Cluster one sketch at each of these ``positions`` of ``lam``, with each of the graphs.

        The ambiguity is measured only if ``judged_at`` gives the subspaces' dimension, or 0.
        """
        sketch = sketches(kind, is_normalised)

        def at_position(position: Scalar) -> Table:
            lam, inliers, near = trial(sketch, ranks, position, options=options)

            def with_graph(graph: _Graph) -> Table:
                cut = cut_graph(near, graph.neighbours, k, graph.eigenvectors, options=options)
                judged = None if judged_at is None else judge(cut.labels, inliers, judged_at)
                choice = Choice(lam, sketch.kind, sketch.normalize, *graph)
                return Table(choice, cut.labels, inliers, near.nearest, cut.values, judged)

            return each(with_graph, graphs, np.int32)

        return each(at_position, positions, np.float32, when_done)

    def by_ambiguity(graphs: Sequence[_Graph]) -> Winner:
        """The samples are tried both normalised and as they are, unless the caller has said."""
        ways = (False, True) if plan.normalize is None else (normalize,)
        when_done = begin_stage(progress, "Searching", len(ways) * len(_FINE))
        tables = [table(first_kind, x, _FINE, graphs, when_done, subspace_dim) for x in ways]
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
        tables = [table(kind, normalize, grid, sparse, when_done) for kind, grid in pairs]
        # With one kind of features, the rows are other values of lam than the dense table's.
        best = fetch(most_agreed(tables + of_dense if len(kinds) > 1 else tables, k))
        judged = fetch(judge(best.candidate.labels, best.candidate.inliers, subspace_dim))
        is_meaningless = (judged.of_samples > _MEANINGLESS) & (best.purity < _IMPURE)
        return Winner(best.candidate.choice, best.candidates, is_meaningless)

    # In the dense graph, a few samples that fit nowhere can take an eigenvector. So try one more.
    dense = [_Graph(DENSE, x) for x in ([eigenvectors] if plan.eigenvectors else [k, k + 1])]
    sparse = [_Graph(x, eigenvectors) for x in _neighbours(sketches, k, plan)]
    if plan.flags_outliers:  # Only the ambiguity takes account of the flags.
        return by_ambiguity(dense[:1] + sparse if plan.neighbours is None else sparse)
    if plan.neighbours:
        return by_agreement([])
    when_done = begin_stage(progress, "Trying subspaces", len(_FOR_DENSE))
    # A known dimension helps to compare candidates, but would move what counts as separate.
    first = table(first_kind, normalize, _FOR_DENSE, dense, when_done, judged_at=np.int32(0))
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
