"""From one solution to its labels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering import graph
from jaxlrr._clustering.cut import Cut, normalised_cut, renumbered
from jaxlrr._clustering.eigenvectors import embedded_spectrum
from jaxlrr._clustering.embedding import Factors, Rows, embedding
from jaxlrr._clustering.features import error_lengths
from jaxlrr._clustering.kmeans import nearest_centre
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.plan import Plan
from jaxlrr._clustering.samples import Samples
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg.basics import divide, lengths, norm
from jaxlrr._solution import Solution, Status
from jaxlrr._types import PerSample, Scalar

# The samples that are no nodes of the graph are labelled this many at a time, to bound the memory.
_BLOCK = 1024
#: Past this many samples, tying each to all the nodes would take longer than the solve.
HUGE = 2**17
# So they are screened with this many nodes, and settled if one cluster has this share of the votes.
_SCREEN, _NEARLY_ALL = 256, 0.9


class Embedded(NamedTuple):
    """The samples' embedding, which is zero for the flagged ones, and how they were flagged."""

    rows: Rows
    scores: PerSample
    threshold: Scalar
    unlabelled: PerSample
    status: Scalar


class Nodes(NamedTuple):
    """The embedded samples of a graph, with its cut."""

    rows: Array
    cut: Cut
    neighbours: Scalar
    signed: Scalar


@jit_unoptimised
def embed(
    sol: Solution,
    F: Array,
    is_gaussian: Scalar,
    flagged: PerSample,
    threshold: Scalar | None,
    *,
    own_dictionary: bool,
) -> Embedded:
    """Flag outliers among the features ``F``, automatically for ``None``, and embed the rest."""
    scores = error_lengths(sol.E, F, is_gaussian)
    sol, errors, sizes = lax.stop_gradient((sol, scores, lengths(F)))
    threshold = automatic_threshold(errors, sizes) if threshold is None else threshold
    flagged |= errors > threshold
    Z = Factors(sol.V if own_dictionary else None, sol.W)

    status = jnp.where(jnp.any(Z.W) | ~jnp.any(sizes), sol.status, int(Status.ZERO_REPRESENTATION))
    status = jnp.where(threshold >= 0, status, int(Status.INVALID_INPUT))
    usable = jnp.isin(status, jnp.array([Status.CONVERGED, Status.MAX_ITER, Status.IMPRECISE]))
    rows = embedding(Z) * ((sizes > 0) & ~flagged)[:, None]
    return Embedded(rows, scores, threshold, flagged | ~usable, status)


@jit
def papers_labels(
    order: PerSample, embedded: Embedded, k: Array, key: Array, *, plan: Plan, width: int
) -> PerSample:
    """Algorithm 2: the whole spectrum, or that of landmarks, and k-means with restarts."""
    spectrum = embedded_spectrum(embedded.rows[order], plan.power, width, key, plan.max_dense)
    cut = normalised_cut(spectrum, k, key, plan.embedding)
    labels = jnp.zeros(len(order), jnp.int32).at[order].set(cut)
    return renumbered(jnp.where(embedded.unlabelled, -1, labels), width)


@jit_unoptimised
def node_cosines(rows: Rows, samples: Samples, signed: Scalar) -> Array:
    """The cosines between the graph's nodes."""
    return graph.cosines(rows[samples.nodes], rows[samples.nodes], signed)


@jit
def all_labels(
    embedded: Embedded,
    samples: Samples,
    cut: Cut,
    neighbours: Scalar,
    signed: Scalar,
    *,
    shape: graph.Shape,
) -> PerSample:
    """The nodes keep their labels, and the other samples follow them."""
    rows, labels = embedded.rows, jnp.zeros_like(embedded.unlabelled, jnp.int32)
    if len(samples.nodes) < len(rows):
        nodes = Nodes(rows[samples.nodes], cut, neighbours, signed)
        labels = followers(rows, nodes, shape, screen=len(rows) > HUGE)
    labels = labels.at[samples.nodes].set(cut.labels)
    return renumbered(jnp.where(embedded.unlabelled, -1, labels), shape.width)


def followers(rows: Rows, nodes: Nodes, shape: graph.Shape, screen: bool) -> PerSample:
    """Each sample lands among the nodes that it is tied to, and joins the nearest centre there.

    With ``screen``, a few of the nodes first settle the samples whose cluster is beyond doubt.
    """
    n, cut, labels = len(rows), nodes.cut, jnp.full_like(rows[:, 0], -1, jnp.int32)
    if screen:
        labels = _beyond_doubt(rows, nodes, shape)
    doubtful = jnp.nonzero(labels < 0, size=n + _BLOCK, fill_value=n)[0] if screen else None

    def label_block(i: Array, labels: Array) -> Array:
        block = i * _BLOCK + jnp.arange(_BLOCK)
        block = block if doubtful is None else doubtful[block]
        cosines = graph.cosines(rows[block], nodes.rows, nodes.signed)
        points = graph.averaged(cosines, cut.points, nodes.neighbours, shape)
        size = norm(cut.points) / len(nodes.rows) ** 0.5  # Averaging shortens them.
        found = nearest_centre(divide(points, norm(points, 1)[:, None]) * size, cut.centres, cut.k)
        return labels.at[block].set(found, mode="drop")

    return lax.fori_loop(0, -(-jnp.sum(labels < 0) // _BLOCK), label_block, labels)


def _beyond_doubt(rows: Rows, nodes: Nodes, shape: graph.Shape) -> PerSample:
    """The cluster that has nearly all of a sample's affinity to some of the nodes, or else -1."""
    labels = nodes.cut.labels
    some = jnp.argsort(labels)[:: max(len(labels) // _SCREEN, 1)]  # Each cluster gets its share.
    members = (labels[some, None] == jnp.arange(shape.width)).astype(jnp.float32)

    def vote(row: Array) -> Array:
        votes = graph.cosines(row, nodes.rows[some], nodes.signed) ** shape.power @ members
        return jnp.where(votes.max() > _NEARLY_ALL * votes.sum(), votes.argmax(), -1)

    return lax.map(vote, rows, batch_size=_BLOCK).astype(jnp.int32)
