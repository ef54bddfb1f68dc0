"""What an affinity tells: clusters (Algorithm 2), their number (Algorithm 3), and outliers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._api.affinities import affinity, factors
from jaxlrr._boundary import checks, padded
from jaxlrr._cluster import graph
from jaxlrr._cluster.cut import EMBEDDINGS, by_first_appearance, cut
from jaxlrr._cluster.eigenvectors import leading_eigenvectors, normalise_affinity
from jaxlrr._cluster.extension import Nodes, label_all
from jaxlrr._cluster.graph import GraphOptions, width_for
from jaxlrr._compile import jit
from jaxlrr._fitted.embedding import Factors, affinity_of, embedding
from jaxlrr._fitted.samples import MAX_DENSE, draw, take
from jaxlrr._linalg.basics import finite, lengths, peak
from jaxlrr._linalg.decompositions import eigh
from jaxlrr._solution import Solution, SparseSolution
from jaxlrr._tracing import constant, is_traced
from jaxlrr._types import Affinity, AffinityLike, PerSample, Scalar, ScalarLike

# The degrees of a large graph are estimated from about this many of its edges.
_EDGES = 2**27


def spectral_clustering(
    W: AffinityLike | Solution, k: int, key: Array | None = None, *, embedding: str = "unit"
) -> PerSample:
    """Cut an affinity into ``k`` clusters, numbered in order of first appearance.

    Args:
        W: An n x n affinity. A `Solution` stands for its `affinity`, which on large input is
            never formed. If it is all zero, or invalid under ``jit``, every label is -1.
        k: The number of clusters. Fewer come back if ``W`` cannot tell that many apart.
        key: Seeds the choice of the graph's nodes, for a `Solution` of over 2,048 samples.
        embedding: ``"unit"`` scales the rows of the top ``k`` eigenvectors to unit length.
            ``"paper"`` scales them by ``D^(-1/2)``, which gives the paper's figures.

    >>> spectral_clustering([[1, 0, 1], [0, 1, 0], [1, 0, 1]], k=2).tolist()
    [0, 1, 0]
    """
    checks.option("embedding", embedding, EMBEDDINGS)
    given, entries = _checked(W)
    k = checks.integer("k", k, 1, entries.shape[1])
    options = GraphOptions(embedding=embedding, width=width_for(k))
    return _labels(given, constant(k, "int32"), checks.seed(key), options=options)


def estimate_k(W: AffinityLike | Solution, tau: ScalarLike = 0.08) -> Scalar:
    """Softly count the normalised Laplacian's eigenvalues below ``tau`` (Algorithm 3).

    ``W`` is as in `spectral_clustering`. A sample with no affinity is not counted as a cluster.
    Under ``jit``, invalid input gives 0. `cluster` has a more reliable estimate of its own.

    >>> int(estimate_k([[1, 0, 1], [0, 1, 0], [1, 0, 1]]))
    2
    """
    given, entries = _checked(W)
    tau = checks.positive("tau", tau, entries.dtype)
    if not is_traced(tau) and float(tau) >= 1:
        raise ValueError(f"tau must be between 0 and 1, but got {tau}")
    return _soft_count(given, tau)


def outlier_scores(sol: Solution, rule: str = "error") -> PerSample:
    """Score each sample, higher for the more outlying.

    Args:
        sol: A solution of any model.
        rule: ``"error"`` is the length of the sample's column of ``E`` (equation 14).
            ``"degree"`` is minus the sample's total `affinity`: an outlier is tied to nothing.

    >>> import jaxlrr
    >>> sol = jaxlrr.solve([[1.0, 1.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]], lam=0.5)
    >>> outlier_scores(sol).round(3).tolist()
    [0.0, 0.0, 0.0, 1.0]
    """
    if not isinstance(sol, Solution):
        raise TypeError(f"sol must be a Solution, but got {type(sol).__name__}")
    checks.single("sol", sol.status)
    if checks.option("rule", rule, ("error", "degree")) == "error":
        return _error_lengths(sol.E)
    return _isolation(_checked(sol)[0])


def _checked(W: AffinityLike | Solution) -> tuple[Affinity | Factors, Array]:
    """A checked affinity or the factors of one, and a matrix with a column for each sample."""
    if isinstance(W, Solution) and not isinstance(W, SparseSolution):
        return factors(W), W.W
    W = checks.affinity("W", affinity(W) if isinstance(W, Solution) else W)
    return W, W


def _is_valid(given: Affinity | Factors) -> Scalar:
    if isinstance(given, Factors):
        return jnp.isfinite(given.W).all()
    return (given.min() >= 0) & (given.max() < jnp.inf)


def _nodes(Z: Factors, seed: Scalar | int, limit: int = MAX_DENSE) -> tuple[Array, Array, Array]:
    """The embedding of all the samples, the indices of about ``limit`` of them, and their rows."""
    rows = finite(embedding(Z))
    indices = draw(rows.T, jnp.any(rows, 1), jnp.uint32(seed), limit).nodes
    return rows, indices, take(rows.T, indices).T


@padded
@jit
def _labels(
    given: Affinity | Factors, k: Scalar, seed: Scalar, *, options: GraphOptions
) -> PerSample:
    if isinstance(given, Factors):
        rows, indices, some = _nodes(lax.stop_gradient(given), seed)
        dense = jnp.int32(0)
        found = graph.cut_graph(
            graph.neighbourhood(some, False, options), dense, k, k, options=options
        )
        nodes = Nodes(indices, some, found, dense, False)
        labels = label_all(rows.__getitem__, nodes, jnp.zeros(len(rows), bool), options)[0]
    else:
        W = finite(lax.stop_gradient(given) / peak(given)).astype(jnp.float32)
        found = cut(leading_eigenvectors((W + W.T) / 2, k, options.width), k, k, options.embedding)
        labels = by_first_appearance(found.labels, options.width)[found.labels]
    return jnp.where(_is_valid(given) & (found.k > 0), labels, -1)


@padded
@jit
def _soft_count(given: Affinity | Factors, tau: Scalar) -> Scalar:
    W = affinity_of(_nodes(given, 0)[2], 4) if isinstance(given, Factors) else given / peak(given)
    values = eigh(normalise_affinity(finite(W + W.T)))[0]
    count = jnp.sum(1 - jnp.log2(1 + jnp.minimum(jnp.abs(1 - values) / tau, 1) ** 2))
    is_valid = _is_valid(given) & (tau > 0) & (tau < 1)
    return jnp.where(is_valid, jnp.round(count), 0).astype(jnp.int32)


_error_lengths = padded(jit(lengths))


@padded
@jit
def _isolation(given: Affinity | Factors) -> PerSample:
    """Minus each sample's degree. In a large graph, some samples stand for all but itself."""
    if not isinstance(given, Factors):
        return -given.sum(1)
    rows, indices, some = _nodes(given, 0, _EDGES // given.W.shape[1])
    stands_for = jnp.any(rows, 1).sum(dtype=rows.dtype) / jnp.maximum(jnp.any(some, 1).sum(), 1)

    def degree(i: Array) -> Scalar:
        return (some @ rows[i]) ** 4 @ jnp.where(indices == i, 1, stands_for)

    degrees = lax.map(degree, jnp.arange(len(rows)), batch_size=512)
    return jnp.where(_is_valid(given), -degrees, jnp.nan)
