"""Choose ``lam``, the graph and the rest without labels: cluster a sketch in each way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._clustering import subspaces
from jaxlrr._clustering.cut import seeded_cut
from jaxlrr._clustering.graph import Shape, spectrum
from jaxlrr._clustering.plan import NEIGHBOURS, Choice, Plan, Report, half_again, ticker
from jaxlrr._clustering.score import CLEAR, Verdict, judge
from jaxlrr._clustering.sketch import Preview, Sketch, preview
from jaxlrr._math.mapping import each
from jaxlrr._math.programs import compiled_lightly
from jaxlrr._math.tracing import constant
from jaxlrr._types import Scalar


class Candidates(NamedTuple):
    """The table of a search for ``lam``, for the graph that won.

    Attributes:
        lams: The values tried, rising.
        scores: How ambiguous the clusters are at each: 0 is clear-cut, and 0.5 a toss-up. The
            least wins.
    """

    lams: Array
    scores: Array


class Family(NamedTuple):
    """The graphs that share their embeddings, and the places of those in the range of ranks."""

    normalize: bool
    graphs: tuple[int, ...]
    places: np.ndarray


def families(plan: Plan, sketch: Sketch) -> list[Family]:
    """The paper's graph on the samples as they are, and sparse ones on samples of equal length."""
    places = np.linspace(0, 1, 7 if sketch.is_small else 4)
    # At a high rank the dense graph drowns in noise.
    lower = np.linspace(0.07, 0.85, 7) if sketch.is_small else 0.8 * places
    dense = Family(bool(plan.normalize), (0,), lower)
    graphs = (plan.neighbours,) if plan.neighbours else NEIGHBOURS
    sparse = Family(plan.normalize is not False, graphs, places)
    if plan.neighbours == 0 and plan.normalize is None:
        return [dense, dense._replace(normalize=True)]
    return [dense, sparse] if plan.neighbours is None else [sparse if plan.neighbours else dense]


def choose(
    sketch: Sketch,
    k: Array,
    subspace_dim: Array | None,
    plan: Plan,
    shape: Shape,
    report: Report,
) -> tuple[Choice, Candidates, Scalar]:
    """The best choice, its table over ``lam``, and its doubt."""
    frame, ranks, counts, most = _prepare(sketch, k, subspace_dim, plan=plan)
    tried = families(plan, sketch)
    tick = ticker(report, "Searching", sum(len(family.places) for family in tried))

    def study(family: Family) -> tuple[Choice, Verdict]:
        """Tables over the places, the graphs and the numbers of eigenvectors."""

        def at_place(place: Scalar) -> tuple:
            found = preview(sketch, constant(family.normalize, bool), ranks, place)
            return each(lambda g: on_graph(found, g), constant(family.graphs, np.int32))

        def on_graph(found: Preview, neighbours: Array) -> tuple:
            vectors = spectrum(found.cosines, neighbours, most, shape=shape)

            def with_count(count: Array) -> tuple:
                labels = seeded_cut(vectors, k, count, embedding=plan.embedding).labels
                choice = Choice(found.lam, constant(family.normalize, bool), neighbours, count)
                return choice, judge(frame, labels, found.inliers, k, width=shape.width)

            return each(with_count, counts)

        return each(at_place, family.places.astype(sketch.unit.dtype), tick)

    return _best([study(family) for family in tried])


@compiled_lightly()
def _prepare(
    sketch: Sketch, k: Array, subspace_dim: Array | None, *, plan: Plan
) -> tuple[subspaces.Frame, Array, Array, Scalar]:
    """The judge's frame, the range of ranks for ``Z``, the counts of eigenvectors, and the most."""
    data = sketch.view(True)
    signal_dim = None if subspace_dim is None else k * subspace_dim
    ranks = jnp.stack([3 * k, jnp.maximum(24 * k, 192)]).astype(jnp.float32) / 2
    counts = jnp.array([plan.eigenvectors] if plan.eigenvectors else [k, half_again(k)], jnp.int32)
    return subspaces.frame(data.X, data.svd, signal_dim), ranks, counts, counts[-1]


@compiled_lightly()
def _best(tables: list[tuple[Choice, Verdict]]) -> tuple[Choice, Candidates, Scalar]:
    """Of equal scores, the safest is in the middle of the longest run of ``lam``."""
    # One row for each lam, and one column for each graph and count.
    choices, (scores, doubts, _) = jax.tree.map(
        lambda *parts: jnp.hstack([x.reshape(len(x), -1) for x in parts]), *tables
    )
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    # Where the paper's graph is clear-cut the classes are flat, and a sparse graph, which can cut
    # along any gap in the sampling, must do much better to win.
    ranked = jnp.where((choices.neighbours == 0) & (scores < CLEAR), 0.8 * scores, scores)
    ties = ranked <= ranked.min() * (1 + 1e-5)
    column = jnp.argmax(ties.sum(0))
    row = jnp.argmax(2 * jnp.cumsum(ties[:, column]) > ties[:, column].sum())
    choice, doubt = jax.tree.map(lambda x: x[row, column], (choices, doubts))
    return choice, Candidates(choices.lam[:, column], scores[:, column]), doubt
