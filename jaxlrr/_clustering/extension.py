"""Extend the cut of a graph to samples that are not its nodes.

This labels the rest of a large data set, the new samples of `predict`, and data in blocks.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._backend.tracing import jit
from jaxlrr._backend.types import PerSample, Scalar
from jaxlrr._clustering import graph
from jaxlrr._clustering.fitted.model import FittedModel, NewSamples
from jaxlrr._clustering.fitted.samples import HUGE
from jaxlrr._clustering.graph import (
    Cut,
    GraphOptions,
    by_first_appearance,
    nearest_centre,
    points_of,
)
from jaxlrr._linalg.basics import directions, divide, finite

# Samples are labelled this many at a time, to bound the memory.
_BLOCK = 1024
# Of huge data, this many nodes first label the samples for which a cluster has nearly all the
# votes.
_VOTERS, _NEARLY_ALL = 256, 0.9


class Nodes(NamedTuple):
    """The samples on which a graph was built, with its cut."""

    indices: Array
    rows: Array  # Their embedding, at unit length. It is zero for those that took no part.
    cut: Cut
    neighbours: Scalar
    signed: Scalar | bool  # As in `graph.cosines`.


def label_all(
    embed: Callable[[Array], Array], nodes: Nodes, unlabelled: PerSample, options: GraphOptions
) -> tuple[PerSample, Array]:
    """The labels of the samples that the nodes were drawn from, and the label of each centre.

    The nodes keep their own clusters. ``embed`` gives the embedding of samples, by their indices.
    """
    n = len(unlabelled)
    clusters = jnp.zeros_like(unlabelled, jnp.int32)
    if n > len(nodes.indices):
        clusters = extend(embed, n, nodes, options, screen=n > HUGE)
    clusters = clusters.at[nodes.indices].set(nodes.cut.labels, mode="drop")
    clusters = jnp.where(unlabelled, -1, clusters)
    numbers = by_first_appearance(clusters, len(nodes.cut.centres))
    return numbers[clusters], numbers


def extend(
    embed: Callable[[Array], Array], n: int, nodes: Nodes, options: GraphOptions, screen: bool
) -> Array:
    """The nearest centre of the cut to each of ``n`` samples, given their edges to the nodes.

    With ``screen``, a few of the nodes first settle the samples whose cluster is beyond doubt.
    """

    def by_eigenvectors(rows: Array) -> Array:
        cosines = graph.cosines(rows, nodes.rows, nodes.signed)

        def to_neighbours() -> Array:
            strongest = lax.top_k(cosines, min(options.max_neighbours, len(nodes.rows)))[0]
            return graph.sparse_weights(cosines, strongest, nodes.neighbours, options.power)

        weights = lax.cond(nodes.neighbours > 0, to_neighbours, lambda: cosines**options.power)
        degrees = weights.sum(1)
        vectors = divide(weights @ nodes.cut.extension, jnp.sqrt(degrees)[:, None])
        points = points_of(vectors, degrees, options.embedding)
        return nearest_centre(points, nodes.cut.centres, nodes.cut.k)

    def by_votes(rows: Array) -> Array:
        labels = nodes.cut.labels
        voters = jnp.argsort(labels)[:: max(len(labels) // _VOTERS, 1)]  # Some of each cluster.
        weights = graph.cosines(rows, nodes.rows[voters], nodes.signed) ** options.power
        votes = weights @ jax.nn.one_hot(labels[voters], len(nodes.cut.centres), dtype=jnp.float32)
        is_clear = votes.max(1) > _NEARLY_ALL * votes.sum(1)
        return jnp.where(is_clear, votes.argmax(1), -1).astype(jnp.int32)

    def fill_in(labels: Array, rule: Callable[[Array], Array]) -> Array:
        """Apply ``rule`` to the samples that have no label yet."""
        size = min(_BLOCK, n)
        waiting = jnp.nonzero(labels < 0, size=n + size, fill_value=n)[0] if screen else None

        def label_block(i: Array, labels: Array) -> Array:
            block = i * size + jnp.arange(size)
            block = block if waiting is None else waiting[block]
            return labels.at[block].set(rule(directions(embed(block).T).T), mode="drop")

        return lax.fori_loop(0, -(-jnp.sum(labels < 0) // size), label_block, labels)

    labels = jnp.full_like(nodes.cut.labels, -1, shape=n)
    return fill_in(fill_in(labels, by_votes) if screen else labels, by_eigenvectors)


# --- New samples ----------------------------------------------------------------------------------


class Predictor(NamedTuple):
    """All that a clustering needs to label any sample."""

    model: FittedModel
    nodes: Nodes
    # The nodes as the model embeds them, like new samples. With a dictionary or a penalty, or in
    # blocks, that is not quite how they were embedded for the cut.
    rows: Array
    numbers: Array  # The label of each centre of the cut.
    threshold: Scalar

    def with_model(self, model: FittedModel, F: Array) -> "Predictor":
        """The same cut under ``model``. ``F`` holds the nodes' preprocessed columns."""
        rows = _unit_embedding(model, F) * jnp.any(self.nodes.rows, 1, keepdims=True)
        return self._replace(model=model, rows=rows)


class Prediction(NamedTuple):
    """The cluster of each new sample, or -1, and its outlier score."""

    labels: Annotated[Array, "q"]
    scores: Annotated[Array, "q"]


@jit
def predict(
    X: NewSamples,
    empty: Annotated[Array | bool, "q"],
    predictor: Any,
    *,
    options: GraphOptions,
    screen: bool = False,
) -> Prediction:
    """The label is -1 for an outlier, and for an ``empty`` sample, where nothing was observed."""
    X, (model, nodes, of_nodes, numbers, threshold) = lax.stop_gradient((X, predictor))
    as_new, as_fitted = model._scores(X)
    # The threshold is that of fitted samples, so a new one is an outlier only if it would be there.
    scores = jnp.where((as_new > threshold) & (as_fitted <= threshold), as_fitted, as_new)
    rows = _unit_embedding(model, model._columns(X)[0])
    clusters = extend(rows.__getitem__, len(rows), nodes._replace(rows=of_nodes), options, screen)
    labels = jnp.where((scores <= threshold) & jnp.logical_not(empty), numbers[clusters], -1)
    return Prediction(labels, jnp.where(empty, 0, scores))


class Scores(NamedTuple):
    """The outlier scores of samples against a model as it is, and had they been fitted too."""

    as_new: Annotated[Array, "q"]
    as_fitted: Annotated[Array, "q"]


@jit
def score(X: NewSamples, model: Any) -> Scores:
    """Both scores of each sample."""
    return Scores(*model._scores(X))


@jit
def embed(X: NewSamples, model: Any) -> Annotated[Array, "q _"]:
    """The unit rows of ``U Sigma^(1/2)`` that these samples would have."""
    return _unit_embedding(model, model._columns(X)[0])


def _unit_embedding(model: FittedModel, F: Array) -> Array:
    return finite(directions(model._embed(F).T).T)
