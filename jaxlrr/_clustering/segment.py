"""From one solution to its labels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering import graph
from jaxlrr._clustering.cut import Cut, normalised_cut, renumbered
from jaxlrr._clustering.eigenvectors import embedded_spectrum
from jaxlrr._clustering.embedding import Factors, Rows, unit_rows, weighted_axes
from jaxlrr._clustering.features import whole_errors
from jaxlrr._clustering.kmeans import nearest_centre
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.plan import Plan
from jaxlrr._clustering.samples import HUGE
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg.basics import divide, finite, lengths, norm, peak
from jaxlrr._solution import Status
from jaxlrr._tracing import bucket, is_traced
from jaxlrr._types import PerSample, Scalar

# The samples that are no nodes of the graph are labelled this many at a time, to bound the memory.
_BLOCK = 1024
# This many nodes screen huge data, and settle a sample if a cluster has this share of the votes.
_SCREEN, _NEARLY_ALL = 256, 0.9
# Of the embedding. Few widths mean few programs.
_WIDTHS = 64, 256, 1024


class Embedded(NamedTuple):
    """How the samples are embedded, and how they were flagged."""

    axes: Array  # A sample's row of the factors, times these, points as its embedding does.
    counted: PerSample  # Neither zero nor flagged.
    scores: PerSample
    threshold: Scalar
    unlabelled: PerSample
    status: Scalar


class Nodes(NamedTuple):
    """The embedded samples of a graph, with its cut."""

    rows: Array
    axes: Array
    cut: Cut
    neighbours: Scalar
    signed: Scalar


@jit_unoptimised
def embed(
    Z: Factors,
    E: Array,
    status: Scalar,
    F: Array,
    is_gaussian: Scalar,
    flagged: PerSample,
    threshold: Scalar | None,
) -> Embedded:
    """Flag outliers among the features ``F``, automatically for ``None``, and embed the rest."""
    sizes = lengths(F)
    scores = whole_errors(lengths(E), sizes, is_gaussian)
    errors, sizes = lax.stop_gradient((scores, sizes))
    threshold = automatic_threshold(errors, sizes) if threshold is None else threshold
    flagged |= errors > threshold
    axes = weighted_axes(Z.W, Z.exponent)

    is_zero = ~jnp.any(axes) & jnp.any(sizes) & jnp.isfinite(errors).all()
    status = jnp.where(is_zero, int(Status.ZERO_REPRESENTATION), status)
    status = jnp.where(threshold >= 0, status, int(Status.INVALID_INPUT))
    usable = jnp.isin(status, jnp.array([Status.CONVERGED, Status.MAX_ITER, Status.IMPRECISE]))
    axes = finite(axes / peak(axes))
    return Embedded(axes, (sizes > 0) & ~flagged, scores, threshold, flagged | ~usable, status)


def narrowed(axes: Array) -> Array:
    """Drop most of the zero columns, so that the work follows the rank, if that can be seen."""
    if is_traced(axes) or len(axes) <= _WIDTHS[0]:
        return axes
    found = jax.device_get(axes)
    return found[:, : bucket(found.any(0).sum(), _WIDTHS)]


def _rows(Z: Factors, embedded: Embedded, indices: Array) -> Rows:
    rows = finite(lax.stop_gradient(Z.samples)[indices]) @ embedded.axes
    return unit_rows(rows) * embedded.counted[indices, None]


@jit
def papers_labels(
    Z: Factors,
    embedded: Embedded,
    order: PerSample,
    k: Array,
    key: Array,
    *,
    plan: Plan,
    width: int,
) -> PerSample:
    """Algorithm 2: the whole spectrum, or that of landmarks, and k-means with restarts."""
    rows = _rows(Z, embedded, order)
    spectrum = embedded_spectrum(rows, plan.power, width, key, plan.max_dense)
    cut = normalised_cut(spectrum, k, key, plan.embedding)
    labels = jnp.zeros(len(order), jnp.int32).at[order].set(cut)
    return renumbered(jnp.where(embedded.unlabelled, -1, labels), width)


@jit_unoptimised
def node_cosines(Z: Factors, embedded: Embedded, nodes: Array, signed: Scalar) -> Array:
    """The cosines between the samples that are the graph's ``nodes``."""
    rows = _rows(Z, embedded, nodes)
    return graph.cosines(rows, rows, signed)


@jit
def all_labels(
    Z: Factors,
    embedded: Embedded,
    nodes: Array,
    cut: Cut,
    neighbours: Scalar,
    signed: Scalar,
    *,
    shape: graph.Shape,
) -> PerSample:
    """The nodes keep their labels, and the other samples follow them."""
    labels = jnp.zeros_like(embedded.unlabelled, jnp.int32)
    if len(nodes) < len(labels):
        leaders = Nodes(_rows(Z, embedded, nodes), embedded.axes, cut, neighbours, signed)
        labels = followers(lax.stop_gradient(Z.samples), leaders, shape, screen=len(labels) > HUGE)
    labels = labels.at[nodes].set(cut.labels)
    return renumbered(jnp.where(embedded.unlabelled, -1, labels), shape.width)


def followers(samples: Rows, nodes: Nodes, shape: graph.Shape, screen: bool) -> PerSample:
    """Each sample lands among the nodes that it is tied to, and joins the nearest centre there.

    With ``screen``, a few of the nodes first settle the samples whose cluster is beyond doubt.
    """
    n, cut = len(samples), nodes.cut

    def land(rows: Rows) -> Array:
        cosines = graph.cosines(rows, nodes.rows, nodes.signed)
        points = graph.averaged(cosines, cut.points, nodes.neighbours, shape)
        size = norm(cut.points) / len(nodes.rows) ** 0.5  # Averaging shortens them.
        return nearest_centre(divide(points, norm(points, 1)[:, None]) * size, cut.centres, cut.k)

    def by_blocks(rule: Callable[[Rows], Array], waiting: Array, labels: Array) -> Array:
        def label_block(i: Array, labels: Array) -> Array:
            block = waiting.at[i * _BLOCK + jnp.arange(_BLOCK)].get(mode="fill", fill_value=n)
            rows = samples[block] @ nodes.axes
            return labels.at[block].set(rule(divide(rows, norm(rows, 1)[:, None])), mode="drop")

        return lax.fori_loop(0, -(-jnp.sum(labels < 0) // _BLOCK), label_block, labels)

    waiting, labels = jnp.arange(n), jnp.full_like(samples[:, 0], -1, jnp.int32)
    if screen:
        labels = by_blocks(_beyond_doubt(nodes, shape), waiting, labels)
        waiting = jnp.nonzero(labels < 0, size=n, fill_value=n)[0]
    return by_blocks(land, waiting, labels)


def _beyond_doubt(nodes: Nodes, shape: graph.Shape) -> Callable[[Rows], Array]:
    """The cluster that has nearly all of a sample's affinity to some of the nodes, or else -1."""
    labels = nodes.cut.labels
    some = jnp.argsort(labels)[:: max(len(labels) // _SCREEN, 1)]  # Each cluster gets its share.
    voters, members = nodes.rows[some], jax.nn.one_hot(labels[some], shape.width, dtype=jnp.float32)

    def vote(rows: Rows) -> Array:
        votes = graph.cosines(rows, voters, nodes.signed) ** shape.power @ members
        is_clear = votes.max(1) > _NEARLY_ALL * votes.sum(1)
        return jnp.where(is_clear, votes.argmax(1), -1).astype(jnp.int32)

    return vote
