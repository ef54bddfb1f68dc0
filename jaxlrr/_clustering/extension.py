"""Label samples: cut a graph on some of them, and extend the cut to those that are not its nodes.

That labels the rest of a large data set, the new samples of `predict`, and data in blocks.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import fori_loop, xp
from jaxlrr._backend.operations import sparse_matrix, top_k, updated, where_true
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._clustering.fitted.embedding import Factors, unit_rows
from jaxlrr._clustering.fitted.model import FittedModel
from jaxlrr._clustering.fitted.samples import HUGE
from jaxlrr._clustering.graph import (
    Cut,
    Graph,
    by_first_appearance,
    cosines,
    edge_weights,
    nearest_centre,
    points_of,
    sparse_weights,
)
from jaxlrr._linalg.basics import directions, divide, finite

# Samples are labelled this many at a time, to bound the memory, but in no more blocks than this.
_BLOCK = 1024
# Of huge data, this many nodes first label those for which a cluster has nearly all the votes.
_VOTERS, _NEARLY_ALL = 256, 0.9


class Nodes(NamedTuple):
    """The samples on which a graph was built, with its cut."""

    indices: Array
    rows: Array  # Their embedding, at unit length. It is zero for those that took no part.
    cut: Cut
    graph: Graph


def label_samples(
    Z: Factors, P: Array, indices: Array, is_nonzero: Array, unlabelled: PerSample, way: Graph
) -> tuple[PerSample, Nodes, Array]:
    """Algorithm 2: the label of each sample, the cut that gave it, and the label of each centre.

    Args:
        Z: The representation.
        P: Its `weighted_axes`.
        indices: The samples that are the graph's nodes.
        is_nonzero: For each of those, whether it has any entry. If not, it takes no part.
        unlabelled: The samples that get the label -1. They take no part either.
        way: The graph to build.
    """
    axes = Z.to_embedding(P)
    rows = unit_rows(finite(Z.samples[indices]) @ axes)
    rows = rows * (is_nonzero & ~unlabelled[indices])[:, None]
    nodes = Nodes(indices, rows, way.cut(rows), way)
    clusters = updated(xp.full_like(unlabelled, -1, xp.int32), indices, nodes.cut.labels)
    if len(indices) < (n := len(clusters)):
        clusters = extend(lambda i: Z.samples[i] @ axes, clusters, nodes, screen=n > HUGE)
    clusters = xp.where(unlabelled, -1, clusters)
    numbers = by_first_appearance(clusters, len(nodes.cut.centres))
    return numbers[clusters], nodes, numbers


def extend(embed: Callable[[Array], Array], labels: Array, nodes: Nodes, screen: bool) -> Array:
    """Replace each -1 in ``labels`` by the nearest centre of the cut, given the edges to the nodes.

    ``embed`` gives the embedding of samples, by their indices. With ``screen``, a few of the nodes
    first settle the samples whose cluster is beyond doubt.
    """
    way, cut, options = nodes.graph, nodes.cut, nodes.graph.options

    def by_eigenvectors(rows: Array) -> Array:
        C = cosines(rows, nodes.rows, way.signed)

        def to_neighbours() -> Any:
            strongest, nearest = top_k(C, min(options.neighbours, len(nodes.rows)))
            weights = sparse_weights(strongest, way.neighbours, options.power)
            return sparse_matrix(weights, nearest, len(nodes.rows))

        weights = way.either(to_neighbours, lambda: edge_weights(C, options.power))
        degrees = weights.sum(1)
        vectors = divide(weights @ cut.extension, xp.sqrt(degrees)[:, None])
        return nearest_centre(points_of(vectors, degrees, options.embedding), cut.centres, cut.k)

    def by_votes(rows: Array) -> Array:
        # Some of each cluster.
        voters = xp.argsort(cut.labels, stable=True)[:: max(len(cut.labels) // _VOTERS, 1)]
        weights = edge_weights(cosines(rows, nodes.rows[voters], way.signed), options.power)
        votes = weights @ xp.eye(len(cut.centres), dtype=xp.float32)[cut.labels[voters]]
        is_clear = votes.max(1) > _NEARLY_ALL * votes.sum(1)
        return xp.where(is_clear, votes.argmax(1), -1).astype(xp.int32)

    def fill_in(labels: Array, rule: Callable[[Array], Array]) -> Array:
        """Apply ``rule`` to the samples that have no label yet."""
        waiting, count = where_true(labels < 0), xp.sum(labels < 0)
        size = min(max(_BLOCK, len(labels) // _BLOCK), len(labels))

        def label_block(i: Array, labels: Array) -> Array:
            block = waiting[xp.minimum(i * size + xp.arange(size), count - 1)]
            return updated(labels, block, rule(directions(embed(block).T).T))

        return fori_loop(0, -(-count // size), label_block, labels)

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
        rows = _unit_embedding(model, F) * xp.any(self.nodes.rows, 1, keepdims=True)
        return self._replace(model=model, rows=rows)


@jit
def predict(
    X: Data, empty: PerSample | bool, predictor: Any, *, screen: bool = False
) -> tuple[PerSample, PerSample]:
    """The labels and the outlier scores. An outlier gets -1, and so does an ``empty`` sample."""
    X, (model, nodes, of_nodes, numbers, threshold) = stop_gradient((X, predictor))
    as_new, as_fitted = model._scores(X)
    # The threshold is that of fitted samples, so a new one is an outlier only if it would be there.
    scores = xp.where((as_new > threshold) & (as_fitted <= threshold), as_fitted, as_new)
    rows = _unit_embedding(model, model._preprocessing(X)[0])
    unknown = xp.full_like(scores, -1, xp.int32)
    clusters = extend(rows.__getitem__, unknown, nodes._replace(rows=of_nodes), screen)
    labels = xp.where((scores <= threshold) & xp.logical_not(empty), numbers[clusters], -1)
    return labels, xp.where(empty, 0, scores)


@jit
def embed(X: Data, model: Any) -> Annotated[Array, "n r"]:
    """The unit rows of ``U Sigma^(1/2)`` that these samples would have."""
    return _unit_embedding(model, model._preprocessing(X)[0])


def _unit_embedding(model: FittedModel, F: Array) -> Array:
    return finite(directions(model._embed(F).T).T)
