"""What an affinity tells: clusters (Algorithm 2), their number (Algorithm 3), and outliers."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._api.affinities import affinity, check_single, factors
from jaxlrr._boundary import checks, padded
from jaxlrr._clustering.cut import EMBEDDINGS, normalised_cut, renumbered, width_for
from jaxlrr._clustering.eigenvectors import Spectrum, degrees, dense_spectrum, embedded_spectrum
from jaxlrr._clustering.embedding import Factors, embedding
from jaxlrr._compile import jit
from jaxlrr._linalg.basics import lengths, peak
from jaxlrr._solution import Solution, SparseSolution
from jaxlrr._tracing import is_traced
from jaxlrr._types import Affinity, AffinityLike, PerSample, Scalar, ScalarLike


def spectral_clustering(
    W: AffinityLike | Solution, k: int, key: Array | None = None, *, embedding: str = "unit"
) -> PerSample:
    """Cut an affinity into ``k`` clusters, numbered in order of first appearance.

    Args:
        W: An n x n affinity. A `Solution` stands for its `affinity`, which on large input is
            never formed. If it is all zero, or invalid under ``jit``, every label is -1.
        k: The number of clusters. Fewer come back if ``W`` cannot tell that many apart.
        key: Seeds k-means++ and its ten restarts.
        embedding: ``"unit"`` scales the rows of the top ``k`` eigenvectors to unit length.
            ``"paper"`` scales them by ``D^(-1/2)``, which gives the paper's figures.

    >>> spectral_clustering([[1, 0, 1], [0, 1, 0], [1, 0, 1]], k=2).tolist()
    [0, 1, 0]
    """
    checks.option("embedding", embedding, EMBEDDINGS)
    graph, entries = _graph(W)
    k, key = checks.integer("k", k, 1, entries.shape[1]), checks.random_key(key)
    return _labels(graph, k, key, scaling=embedding, width=width_for(k))


def estimate_k(W: AffinityLike | Solution, tau: ScalarLike = 0.08) -> Scalar:
    """Softly count the normalised Laplacian's eigenvalues below ``tau`` (Algorithm 3).

    ``W`` is as in `spectral_clustering`. A sample with no affinity is not counted as a cluster.
    Under ``jit``, invalid input gives 0. `cluster` has a more reliable estimate of its own.

    >>> int(estimate_k([[1, 0, 1], [0, 1, 0], [1, 0, 1]]))
    2
    """
    graph, entries = _graph(W)
    tau = checks.positive("tau", tau, entries.dtype)
    if not is_traced(tau) and float(tau) >= 1:
        raise ValueError(f"tau must be between 0 and 1, but got {tau}")
    return _soft_count(graph, tau, checks.random_key(None))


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
    check_single(sol)
    if checks.option("rule", rule, ("error", "degree")) == "error":
        return _error_lengths(sol.E)
    return _isolation(_graph(sol)[0], checks.random_key(None))


def _graph(W: AffinityLike | Solution) -> tuple[Affinity | Factors, Array]:
    """A checked affinity or the factors of one, and a matrix with a column for each sample."""
    if isinstance(W, Solution) and not isinstance(W, SparseSolution):
        return factors(W), W.W
    W = checks.affinity("W", affinity(W) if isinstance(W, Solution) else W)
    return W, W


def _spectrum(graph: Affinity | Factors, key: Array, width: int) -> tuple[Spectrum, Scalar]:
    """The spectrum, and whether the graph was valid."""
    if isinstance(graph, Factors):
        return embedded_spectrum(embedding(graph), 4, width, key), jnp.isfinite(graph.W).all()
    return dense_spectrum(graph / peak(graph), width), (graph.min() >= 0) & (graph.max() < jnp.inf)


@padded
@jit
def _labels(
    graph: Affinity | Factors, k: int, key: Array, *, scaling: str, width: int
) -> PerSample:
    spectrum, valid = _spectrum(graph, key, width)
    labels = renumbered(normalised_cut(spectrum, k, key, scaling), width)
    return jnp.where(valid & (spectrum.degrees.max() > 0), labels, -1)


@padded
@jit
def _soft_count(graph: Affinity | Factors, tau: Scalar, key: Array) -> Scalar:
    spectrum, valid = _spectrum(graph, key, width_for(1))
    count = jnp.sum(1 - jnp.log2(1 + jnp.minimum(jnp.abs(1 - spectrum.values) / tau, 1) ** 2))
    return jnp.where(valid & (tau > 0) & (tau < 1), jnp.round(count), 0).astype(jnp.int32)


_error_lengths = padded(jit(lengths))


@padded
@jit
def _isolation(graph: Affinity | Factors, key: Array) -> PerSample:
    if isinstance(graph, Factors):
        return -degrees(embedding(graph), 4, key)
    return -graph.sum(1)
