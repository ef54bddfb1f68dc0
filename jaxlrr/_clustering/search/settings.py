"""Choose the features, ``lam``, the graph and k without labels: cluster a sketch in each way."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._backend.tracing import constant, jit_unoptimised
from jaxlrr._backend.types import Scalar
from jaxlrr._boundary.progress import Progress, begin_stage, each, either, fetch
from jaxlrr._clustering.fitted.preprocessing import CENTRED, GAUSSIAN, LINEAR
from jaxlrr._clustering.graph import DENSE, NEIGHBOURS, GraphOptions, cut_graph, jumps
from jaxlrr._clustering.search.selection import (
    SEPARATE,
    Ambiguity,
    Candidates,
    Table,
    ambiguity,
    least_ambiguous,
    most_agreed,
)
from jaxlrr._clustering.search.sketch import Choice, Plan, Sketch, Sketches, trial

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
    """The best way to find ``k`` clusters, among those that ``plan`` leaves open.

    The table of candidates has two values of ``lam`` for each of three kinds of features, with two
    sparse graphs for each, and the paper's dense graph for linear features: 14 in all. If a dense
    one finds separate subspaces, the data is of the paper's kind, and it pays to try more values of
    ``lam`` with that graph alone. That graph is always cut twice, with k and with k + 1
    eigenvectors. `selection` has the rules that pick the winner.
    """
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
    dtype = sample.share.dtype
    has_room = sample.present.sum(dtype=dtype) > many * k.astype(dtype) * sample.share
    return [few + (many - few) * has_room.astype(k.dtype)]


# --- The number of clusters -----------------------------------------------------------------------

# lam lies between its values for these ranks of Z: at one position for each kind of features, and
# at three for the cuts into subspaces.
_COUNTING_RANKS = 3, 128
_COUNTING_POSITIONS = {LINEAR: 1 / 2, CENTRED: 5 / 8, GAUSSIAN: 1 / 4}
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
    """An estimate of k."""

    k: Scalar
    scores: Array | None = None  # The evidence for 1, 2, ... clusters, from 0 to 1.
    is_guess: Scalar | None = None


class _Spectral(NamedTuple):
    """For each k from 1 up, the ratio and the difference of the eigenvalues k + 1 and k."""

    jumps: Array
    gaps: Array


def count_clusters(sketches: Sketches, max_k: int, plan: Plan, progress: Progress) -> Count:
    """Estimate k, from 1 to ``max_k``, on the search's graphs at fixed ranks of ``Z``.

    The paper's Algorithm 3 counts the eigenvalues under a fixed threshold, and is
    `jaxlrr.estimate_k`. `jaxlrr.cluster` uses these rules in its place. The first that holds
    decides.

    1. Separate subspaces: the paper's graph is cut into a few clusters, and those are
       unambiguous. If the data has little noise, it is enough that they beat chance.
    2. A jump: some graph's Laplacian has k small eigenvalues, and then a far larger one.
    3. One subspace: the data has little noise, and yet no cut beats chance.

    If none holds, k is a guess: from a fainter jump, or 1 if no cut beats chance, or else from the
    gaps between the eigenvalues.
    """
    options = plan.graph_options(max(max_k, _WHOLE_RISE + 1))
    when_done = begin_stage(progress, "Counting", len(plan.kinds) + len(_FOR_SUBSPACES))
    normalised = sketches(plan.kinds[0], True)
    # Among outliers, the cuts into subspaces are made on the samples that are not flagged.
    for_subspaces = sketches(plan.kinds[0], plan.flags_outliers)
    n = fetch(normalised.subsample.present).sum(dtype="int32")
    ranks = constant(_COUNTING_RANKS[0], "int32"), constant(_COUNTING_RANKS[1], "int32")
    table = partial(try_candidates, ranks=ranks, options=options)
    wanted = min(max_k, _ACCURATE)
    # Enough neighbours to hold a cluster together, and few enough to keep small ones apart.
    neighbours = (n // 30).clip(_FEWEST_NEIGHBOURS, 20)

    def eigenvalues(kind: int) -> Array:
        graphs = [neighbours, DENSE] if kind == LINEAR else [neighbours]
        columns = [Column(graph, wanted, wanted) for graph in graphs]
        found = table(sketches(kind, True), [_COUNTING_POSITIONS[kind]], columns, when_done)
        return found.values[0]

    spectral, ks = _from_eigenvalues(list(map(eigenvalues, plan.kinds)), n, max_k=max_k)
    judge = partial(
        ambiguity, normalised.principal, subspace_dim=constant(0, "int32"), width=options.width
    )
    columns = [Column(DENSE, k, k) for k in fetch(ks)]
    cuts = table(for_subspaces, _FOR_SUBSPACES, columns, when_done, judge).ambiguity
    # Normalising magnifies the noise in short samples, which can hide that the data is clean.
    is_clean = fetch(normalised.principal.is_clean) | fetch(for_subspaces.principal.is_clean)
    return fetch(_decide(spectral, ks, cuts, is_clean))


@jit_unoptimised
def _from_eigenvalues(values: list[Array], n: Scalar, *, max_k: int) -> tuple[_Spectral, Array]:
    """The evidence in the graphs of each kind, and the numbers of clusters to try as subspaces.

    For each kind, ``values`` holds the eigenvalues of its sparse graph, and then of any dense one.
    """
    k = jnp.arange(1, max_k + 1, dtype=jnp.int32)
    is_possible = (k > 1) & (3 * k <= n)
    every = jnp.vstack([*(x[:1] for x in values), *(x[1:] for x in values)])
    every = jnp.pad(every, ((0, 0), (0, max_k)))  # The sketch may have fewer samples than that.
    sparse = every[: len(values)]
    ratios = jumps(every, _TINY / n.astype(jnp.float32))[:, :max_k]
    # A sparse graph falls into more parts than this only where single samples are tied to nothing.
    has_room = _FEWEST_NEIGHBOURS * k <= n
    largest = ratios.at[: len(sparse)].multiply(has_room).max(0)

    # The gaps of the sparse graphs count only after eigenvalues small enough to be those of a cut.
    # Each is measured against its graph's whole rise. Gaps shrink as k grows, which the power of k
    # makes up for. These numbers were chosen with the labels of the benchmark data.
    rising = 1 - jnp.clip(sparse, 0, 1)
    gaps = jnp.diff(rising) * (rising[:, :-1] < 0.35) / (rising[:, _WHOLE_RISE, None] + 0.03)
    gaps = gaps.sum(0)[:max_k] * k.astype(gaps.dtype) ** 0.25 * is_possible
    found = _Spectral(largest * is_possible, gaps)
    proposed = jnp.where(found.jumps.max() > _JUMP, _by_jump(found.jumps), gaps)
    return found, jnp.append(jnp.int32(_FEW), k[jnp.argmax(proposed)])


def _by_jump(largest: Array) -> Array:
    """Scores from 0 to 1. Of several full jumps the last wins: the others join its clusters."""
    return jnp.minimum(largest / _FULL_JUMP, 1 - 1e-4 * jnp.arange(len(largest))[::-1])


@jit_unoptimised
def _decide(spectral: _Spectral, ks: Array, cuts: Ambiguity, is_clean: Scalar) -> Count:
    """Weigh the evidence. ``cuts`` has a row for each ``lam`` and a column for each of ``ks``."""
    k = jnp.arange(1, len(spectral.gaps) + 1)
    was_tried = (k[:, None] == ks) & (k[:, None] > 1)
    worst, mean = (
        jnp.where(was_tried, x.min(0), 0.5).min(1) for x in (cuts.worst, cuts.of_samples)
    )
    # Merged subspaces are separate too, so of the k that are about as clear, the largest wins.
    lead = jnp.maximum(0.5 - worst, 0)
    by_subspaces = _by_jump(_FULL_JUMP * lead / jnp.maximum(_AS_CLEAR * lead.max(), 1e-6))

    jump = spectral.jumps.max()
    is_chance = mean.min() >= jnp.where(is_clean, _CHANCE_IF_CLEAN, _CHANCE)
    by_gaps = spectral.gaps / jnp.maximum(spectral.gaps.max(), 1e-6)
    by_jump = _by_jump(spectral.jumps)
    one = jnp.where(k == 1, 1, by_gaps / 2)
    # Each rule is its condition and its scores. The first that holds decides.
    conclusive = [
        (worst.min() < jnp.where(is_clean, _CHANCE_IF_CLEAN, SEPARATE), by_subspaces),
        (jump > _JUMP, by_jump),
        ((is_clean & is_chance) | (len(k) == 1), one),
    ]
    guesses = [(jump > _FAINT_JUMP, by_jump), (is_chance | ~jnp.any(by_gaps), one)]
    conditions, options = zip(*conclusive, *guesses, strict=True)
    scores = jnp.select(list(conditions), [x.astype(worst.dtype) for x in options], by_gaps)
    is_guess = ~jnp.stack(conditions[: len(conclusive)]).any()
    return Count(jnp.argmax(scores).astype(jnp.int32) + 1, scores, is_guess)
