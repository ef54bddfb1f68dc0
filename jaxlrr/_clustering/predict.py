"""Labels and outlier scores for new samples."""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering import graph, subspaces
from jaxlrr._clustering.embedding import embedding_map, structure_of, weighted_axes
from jaxlrr._clustering.features import Features, features_of, is_kind, whole_errors
from jaxlrr._clustering.kmeans import spread
from jaxlrr._clustering.plan import Choice
from jaxlrr._compile import jit
from jaxlrr._linalg.basics import directions, lengths, norm
from jaxlrr._linalg.svd import plain_svd
from jaxlrr._models.completion import completed_from
from jaxlrr._models.units import rescaled, times_power
from jaxlrr._solution import DenseSolution, Solution
from jaxlrr._solver.norms import ERROR_NORMS, ErrorNorm
from jaxlrr._solver.ridges import ridges
from jaxlrr._types import PerSample, Scalar

# New samples are compared with at most this many of the clustered ones, in blocks, which bounds
# the time and the memory.
_FITTED, _BLOCK = 8192, 512


class Fitted(NamedTuple):
    """What a clustering knows."""

    solution: Solution
    labels: PerSample
    k: Scalar
    threshold: Scalar
    scales: PerSample | None
    in_features: Any
    choice: Choice


class Prediction(NamedTuple):
    """The cluster of each new sample, or -1, and the length of its error."""

    labels: Annotated[Array, "q"]
    scores: Annotated[Array, "q"]


@jit
def predict(
    X: Annotated[Array, "d q"],
    empty: Annotated[Array, "q"],
    missing: Annotated[Array, "d q"] | None,
    fitted: Fitted,
    *,
    error: ErrorNorm,
    shape: graph.Shape,
    own_dictionary: bool,
) -> Prediction:
    """The label is -1 for an outlier, and for an ``empty`` sample, where nothing was observed."""
    X, fitted = lax.stop_gradient((X, fitted))
    _, labels, k, threshold, _, _, choice = fitted
    valid = jnp.isfinite(X).all(0)
    X = jnp.where(valid, X, 0)
    X, features, sol, chosen = _as_solved(X, empty, missing, fitted, own_dictionary)
    signed, is_gaussian = ~is_kind(features, "linear"), is_kind(features, "gaussian")
    old = _samples(sol, chosen)
    labels = jnp.where(jnp.any(old, 0), labels[chosen], -1)
    X = jnp.where(choice.normalize, directions(X) * lengths(old).max(), X)
    P = weighted_axes(sol.W)
    errors = _error_lengths(X, sol, P, choice.lam, error)
    held, adapted = (whole_errors(x, lengths(X), is_gaussian) for x in errors)
    scores = jnp.where((held > threshold) & (adapted <= threshold), adapted, held)
    scores = jnp.where(valid, scores, jnp.nan)

    def by_subspace() -> Array:
        members = directions(old) * (labels >= 0)
        whitened = subspaces.whitened(members, plain_svd(members), None)
        return jnp.argmin(subspaces.distances(whitened, labels, k, shape.width, directions(X)), 0)

    def by_neighbours() -> Array:
        embed = embedding_map(sol, P).T
        nodes = directions(embed @ directions(old)).T * (labels >= 0)[:, None]
        members = jax.nn.one_hot(labels, shape.width, dtype=jnp.float32)

        def vote(row: Array) -> Array:
            cosines = graph.cosines(row[None], nodes, signed)
            return jnp.argmax(graph.averaged(cosines, members, choice.neighbours, shape))

        return lax.map(vote, directions(embed @ directions(X)).T, batch_size=_BLOCK)

    embeds = own_dictionary and not isinstance(sol, DenseSolution)
    curved = (choice.neighbours > 0) | signed
    found = lax.cond(curved, by_neighbours, by_subspace) if embeds else by_subspace()
    inlier = (scores <= threshold) & (labels.max() >= 0) & ~empty
    return Prediction(jnp.where(inlier, found, -1).astype(jnp.int32), scores)


class Embedding(NamedTuple):
    """New samples along the singular vectors of ``Z``, and how many of those count."""

    rows: Annotated[Array, "q _"]
    rank: Scalar


@jit
def embedded(
    X: Annotated[Array, "d q"],
    empty: Annotated[Array, "q"],
    missing: Annotated[Array, "d q"] | None,
    fitted: Fitted,
) -> Embedding:
    """The unit rows of ``U Sigma^(1/2)`` that these samples would have."""
    F, _, sol, _ = _as_solved(X, empty, missing, fitted, True)
    P = weighted_axes(sol.W)
    return Embedding(directions(embedding_map(sol, P).T @ directions(F)).T, jnp.any(P, 0).sum())


def _as_solved(
    X: Array, empty: Array, missing: Array | None, fitted: Fitted, own_dictionary: bool
) -> tuple[Array, Features | None, Solution, Array]:
    """The completed samples' features, their kind, the solution on those, and some old samples."""
    if fitted.in_features is None:
        features, sol = None, rescaled(fitted.solution, fitted.scales, own_dictionary)
    else:
        features, sol = fitted.in_features
    chosen = spread(jax.random.key(0), min(len(fitted.labels), sol.W.shape[1]), _FITTED)
    if missing is not None:
        known = _samples(sol if features is None else fitted.solution, chosen)
        X = completed_from(X, missing, known, jnp.zeros_like(known, bool))
    return features_of(X, ~empty, features), features, sol, chosen


def _samples(sol: Solution, chosen: Array) -> Array:
    return sol.AV @ sol.W[:, chosen] + sol.E[:, chosen]


def _error_lengths(
    X: Array, sol: Solution, P: Array, lam: Array, error: ErrorNorm
) -> tuple[Array, Array]:
    """Each column's error with the fitted low-rank structure held fixed, and had it adapted.

    ``||W||_*`` is the least ``(||P^-1 W||_F^2 + ||P||_F^2) / 2``, reached at
    ``P P^T = (W W^T)^(1/2)``. With ``P`` fixed, each column solves
    ``min ||u||^2 / 2 + lam g(x - A V P u)``, which is a pass of the variational solver, and
    gives a fitted sample its own error back.

    An inlier beyond the few fitted samples of its subspace needs a long ``w = P u``, and so is
    left in part as error. In the fit it would have made that ``1 + ||w||^2`` times cheaper.
    """
    if error.entrywise:  # That step needs a norm that rotation leaves alone.
        error, lam = ERROR_NORMS["l21"], lengths(sol.dual).max()
    size, structure = structure_of(sol, P)
    lam, to_w = times_power(lam, size, error.degree), P @ ((sol.AV / size @ P).T @ structure.R)

    def step(lams: Array, _: None) -> tuple[Array, Array]:
        find = partial(ridges, lam=lams) if error.degree == 1 else lambda c, m: 1 / (2 * lams)
        y, E = structure.regress(X / size, find)
        return lam * (1 + norm(to_w @ y, 0) ** 2), lengths(E) * size

    held, *_, adapted = lax.scan(step, jnp.full_like(X[0], lam), length=4)[1]
    return held, adapted
