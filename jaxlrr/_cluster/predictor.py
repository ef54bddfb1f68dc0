"""Labels, outlier scores and embeddings of new samples, from a fitted model and the cut."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._cluster.extension import Nodes, extend
from jaxlrr._cluster.graph import GraphOptions
from jaxlrr._compile import jit
from jaxlrr._fitted.model import FittedModel, NewSamples
from jaxlrr._linalg.basics import directions, finite
from jaxlrr._types import Scalar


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
