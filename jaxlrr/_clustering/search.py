"""Choose the features, ``lam`` and the graph without labels: cluster a sketch in each way.

If the paper's graph gives clear-cut subspaces, its least ambiguous candidate wins. Otherwise sparse
graphs on each kind of features compete, and the best mean rank on four criteria wins.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering import score, subspaces
from jaxlrr._clustering.cut import seeded_cut
from jaxlrr._clustering.graph import Shape, spectrum
from jaxlrr._clustering.loops import Progress, Tick, each_later, either, stacked, ticker
from jaxlrr._clustering.plan import NEIGHBOURS, Choice, Plan, half_again
from jaxlrr._clustering.sketch import Sketch, Sketcher, preview
from jaxlrr._compile import jit_unoptimised
from jaxlrr._tracing import constant
from jaxlrr._types import Scalar

# The places of lam in its range. Three show if there are clear-cut subspaces, which repay more.
_TRIAL, _FINE = (1 / 4, 1 / 2, 3 / 4), tuple(i / 8 for i in range(1, 8))
# Without their mean, features have more noise for their signal, and so get lower places.
_PLACES = {"linear": (1 / 2, 1), "centred": (1 / 8, 5 / 8), "gaussian": (1 / 4, 3 / 4)}
# In mean rank. Other features must beat linear ones by more than the luck of the sample.
_HEAD_START = 1 / 16
# Cuts of pure noise are more ambiguous than this, and less pure than that.
_MEANINGLESS, _IMPURE = 0.47, 0.5


class Candidates(NamedTuple):
    """The table of a search for ``lam``, for the features and the graph that won.

    Attributes:
        lams: The values tried, rising. A short table repeats its last row.
        scores: From 0 to 1, and the least wins. For clear-cut subspaces, and with ``outliers``, it
            is the ambiguity. Otherwise it is the share of all the candidates that are better,
            averaged over the criteria.
    """

    lams: Array
    scores: Array


class Winner(NamedTuple):
    """The result of a search."""

    choice: Choice
    candidates: Candidates | None
    is_meaningless: Scalar | None


class Table(NamedTuple):
    """The candidates on one sketch, with an axis each for the place, the graph and the cut."""

    choice: Choice
    labels: Array
    ambiguity: score.Ambiguity
    nearest: Any = None  # Each sample's neighbours, which depend on the place alone.


def search(
    sketch: Sketcher,
    k: Scalar,
    subspace_dim: Scalar | None,
    plan: Plan,
    shape: Shape,
    progress: Progress,
) -> Winner:
    """The best way to cluster, among those that ``plan`` leaves open."""
    usual, ranks, counts, most = _prepare(sketch(0, True), k, None, plan=plan)
    informed = usual
    if subspace_dim is not None:  # It helps to compare candidates, but would move what is CLEAR.
        informed = _prepare(sketch(0, True), k, subspace_dim, plan=plan)[0]
    normalize = plan.normalize is not False

    def study(
        kind: int,
        equal: bool,
        places: Any,
        graphs: Any,
        tick: Tick,
        whitened: subspaces.Whitened = informed,
    ) -> Table:
        """Cluster in each way the sketch of one kind of features, perhaps of ``equal`` lengths."""
        equal &= plan.features[kind] != "gaussian"  # A kernel's samples have one length already.
        signed, data = constant(plan.features[kind] != "linear", bool), sketch(kind, equal)
        graphs = graphs if isinstance(graphs, Array) else constant(graphs, "int32")
        scaling = constant(kind, "int32"), constant(equal, bool)

        def at_place(place: Scalar) -> Table:
            found = preview(data, ranks, place, signed)

            def on_graph(neighbours: Scalar) -> Table:
                vectors = spectrum(found.cosines, neighbours, most, shape=shape)

                def with_count(count: Scalar) -> Table:
                    cut = seeded_cut(vectors, k, count, embedding=plan.embedding)
                    judged = score.judge(whitened, cut.labels, found.inliers, k, width=shape.width)
                    return Table(Choice(found.lam, *scaling, neighbours, count), *judged)

                return each_later(with_count, counts)

            return each_later(on_graph, graphs)._replace(nearest=found.nearest)

        return each_later(at_place, constant(places, data.share.dtype), tick)

    sparse: Any = NEIGHBOURS if plan.neighbours is None else [plan.neighbours]

    def by_rank() -> Winner:
        grids = [_PLACES[kind] for kind in plan.features] if len(plan.features) > 1 else [_FINE]
        tick = ticker(progress, "Searching", sum(map(len, grids)))
        graphs = _for_views(sketch(0, True), k) if plan.of_views and not plan.neighbours else sparse
        tables = (study(kind, normalize, grid, graphs, tick) for kind, grid in enumerate(grids))
        return _best_ranked(stacked(tuple(tables)), width=shape.width)

    def by_ambiguity(graphs: Sequence[int] = (0,)) -> Winner:
        """The first of ``graphs`` on the samples as they are, and all on normalised ones."""
        ways = [(False, graphs[:1])] if plan.normalize is None else []
        ways.append((normalize, graphs))
        tick = ticker(progress, "Searching", len(ways) * len(_FINE))
        tables = (study(0, equal, _FINE, some, tick) for equal, some in ways)
        return _least_ambiguous(stacked(tuple(tables)))

    if plan.drop_outliers:  # The ranks see only the samples that are kept, and not the flags.
        return by_ambiguity([0, *sparse] if plan.neighbours is None else sparse)
    if plan.neighbours:
        return by_rank()
    tick = ticker(progress, "Trying subspaces", len(_TRIAL))
    trial = stacked(study(0, normalize, _TRIAL, [0], tick, usual).ambiguity)
    return either(trial.of_clusters.min() < score.CLEAR, by_ambiguity, by_rank)


@jit_unoptimised
def _prepare(
    sketch: Sketch, k: Scalar, subspace_dim: Scalar | None, *, plan: Plan
) -> tuple[subspaces.Whitened, Array, Array, Scalar]:
    """The whitened samples, the range of ranks for ``Z``, the counts of eigenvectors, the most."""
    signal_dim = None if subspace_dim is None else k * subspace_dim
    # From one direction for each cluster to a dozen, or more if there are few clusters.
    ranks = jnp.stack([k, jnp.maximum(12 * k, 96)])
    usual = [k] if plan.of_views else [k, half_again(k)]
    counts = jnp.array([plan.eigenvectors] if plan.eigenvectors else usual, jnp.int32)
    return subspaces.whitened(sketch.data.X, sketch.data.svd, signal_dim), ranks, counts, counts[-1]


@jit_unoptimised
def _for_views(sketch: Sketch, k: Scalar) -> Array:
    """The one graph for views: that with more neighbours, if a cluster has room for them."""
    few, many = NEIGHBOURS
    has_room = jnp.any(sketch.data.X, 0).sum() / sketch.share > many * k
    return jnp.where(has_room, many, few).astype(jnp.int32)[None]


@jit_unoptimised
def _least_ambiguous(tables: Sequence[Table]) -> Winner:
    choices, _, ambiguity, _ = _joined(tables)
    best, choice, candidates = _least(choices, ambiguity.of_clusters)
    return Winner(choice, candidates, ambiguity.of_samples.ravel()[best] > _MEANINGLESS)


@jit_unoptimised
def _best_ranked(tables: Sequence[Table], *, width: int) -> Winner:
    choices, labels, ambiguity, _ = _joined(tables)
    nearest = jnp.concatenate([table.nearest for table in tables])
    labels, worst = labels.reshape(choices.lam.size, -1), ambiguity.worst.ravel()
    criteria = score.criteria(labels, worst, nearest, width)
    scores = score.mean_rank(criteria).reshape(choices.lam.shape)
    scores = jnp.where(choices.features == 0, scores, scores + _HEAD_START)
    best, choice, candidates = _least(choices, scores)
    is_ambiguous = ambiguity.of_samples.ravel()[best] > _MEANINGLESS
    return Winner(choice, candidates, is_ambiguous & (criteria[best, 0] < _IMPURE))


def _joined(tables: Sequence[Table]) -> Table:
    """One row for each place of ``lam``, and one column for each sketch, graph and cut."""
    return jax.tree.map(
        lambda *parts: jnp.hstack([x.reshape(len(x), -1, *x.shape[3:]) for x in parts]),
        *(table._replace(nearest=None) for table in tables),
    )


def _least(choices: Choice, scores: Array) -> tuple[Scalar, Choice, Candidates]:
    """Of equal scores, the safest is in the middle of the longest run of ``lam``.

    Of two middles it is the lower, since the labels break down abruptly as ``E`` vanishes.
    """
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    ties = scores <= scores.min() * (1 + 1e-5)
    column = jnp.argmax(ties.sum(0))
    row = jnp.argmax(2 * jnp.cumsum(ties[:, column]) >= ties[:, column].sum())
    rows = jnp.minimum(jnp.arange(len(_FINE)), len(scores) - 1)  # One shape, whichever rule won.
    candidates = Candidates(choices.lam[rows, column], scores[rows, column])
    choice = jax.tree.map(lambda x: x[row, column], choices)
    return row * scores.shape[1] + column, choice, candidates
