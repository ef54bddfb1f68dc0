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


class Embedded(NamedTuple):
    """The samples' embedding, which is zero for the flagged ones, and how they were flagged."""

    rows: Rows
    scores: PerSample
    threshold: Scalar
    unlabelled: PerSample
    status: Scalar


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
    """The nodes keep their labels. Any other sample lands among the nodes that it is tied to."""
    rows, nodes = embedded.rows, embedded.rows[samples.nodes]

    def label_block(i: Array, labels: Array) -> Array:
        block = lax.dynamic_slice_in_dim(rows, i * _BLOCK, _BLOCK)
        points = graph.averaged(graph.cosines(block, nodes, signed), cut.points, neighbours, shape)
        size = norm(cut.points) / len(nodes) ** 0.5  # Averaging shortens them.
        found = nearest_centre(divide(points, norm(points, 1)[:, None]) * size, cut.centres, cut.k)
        return lax.dynamic_update_slice_in_dim(labels, found, i * _BLOCK, 0)

    labels = jnp.zeros_like(embedded.unlabelled, jnp.int32)
    if len(nodes) < len(rows):
        labels = lax.fori_loop(0, -(-len(rows) // _BLOCK), label_block, labels)
    labels = labels.at[samples.nodes].set(cut.labels)
    return renumbered(jnp.where(embedded.unlabelled, -1, labels), shape.width)
