"""The public functions of an n x n matrix of similarities between the samples.

These are the affinity (equation 12); what it tells, which is clusters (Algorithm 2), their number
(Algorithm 3) and outliers; and the features of a kernel.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import nan_unless, stop_gradient
from jaxlrr._backend.engine import for_each, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import (
    Affinity,
    Numbers,
    PerSample,
    Scalar,
    ScalarLike,
)
from jaxlrr._boundary import checks
from jaxlrr._boundary.devices import on_host
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._clustering.extension import label_samples
from jaxlrr._clustering.fitted.embedding import (
    Factors,
    affinity_of,
    embedding,
    weighted_axes,
    without_noise,
)
from jaxlrr._clustering.fitted.samples import MAX_DENSE, draw
from jaxlrr._clustering.graph import (
    DENSE,
    EMBEDDINGS,
    Graph,
    GraphOptions,
    by_first_appearance,
    cut,
    leading_eigenvectors,
    normalise_affinity,
    width_for,
)
from jaxlrr._linalg.basics import callers_eps, finite, lengths, norm, peak, root
from jaxlrr._linalg.decompositions import eigh
from jaxlrr._linalg.matrix_functions import exact_decomposition, spectral
from jaxlrr._lrr.arguments import check_arguments, dispatch_checked
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.solution import Solution

_INSTEAD = "Use jaxlrr.cluster, which never forms it, or raise max_entries."

_without_noise, _error_lengths = jit(without_noise), jit(lengths)


def affinity(
    sol: Solution | Numbers, power: ScalarLike = 4, *, max_entries: float = checks.MAX_DENSE_ENTRIES
) -> Affinity:
    """The n x n affinity ``|u_i . u_j|^power``, for the unit rows ``u_i`` of ``U Sigma^(1/2)``.

    Args:
        sol: A `Solution`, or a plain ``Z = U Sigma V^T``. If ``Z`` is not square, its rows
            are not the samples, and ``V`` takes the place of ``U``.
        power: The paper prints 2, but its results come from 4.
        max_entries: Refuse a result with more entries than this.

    >>> affinity([[0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]]).round(3).tolist()
    [[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    V, W = factors(sol)
    power = checks.positive("power", power, W.dtype)
    n = W.shape[1]
    checks.dense_size("The affinity", (n, n), max_entries, _INSTEAD)
    if isinstance(sol, Solution) and sol._kind == "sparse":
        return dispatch(_symmetrised, W)
    return dispatch(_affinity, Factors(V, W), power, entries=n * n)


def relaxed_affinity(
    X: Numbers,
    lam: ScalarLike,
    *,
    mask: Numbers | None = None,
    power: ScalarLike = 4,
    smoothing: ScalarLike = 1e-2,
    max_entries: float = checks.MAX_DENSE_ENTRIES,
    **options: Any,
) -> Affinity:
    """``affinity(solve(X, lam))``, softened so that it can be trained through.

    The embedding's Gram matrix is ``K = (Z Z^T)^(1/2)``. Here each singular value ``s`` of ``Z``
    enters as ``s^4 / (s^2 + smoothing^2)^(3/2)``, which softens both the rank cut and the square
    root, and rows are normalised by ``sqrt(K_ii + smoothing^2 mean(K_ii))``. The result is
    differentiable in ``X``, ``lam`` and ``power``, and tends to `affinity` as ``smoothing`` goes
    to 0. If the solver fails it is NaN. ``mask`` and other ``options`` go to `solve`.

    >>> relaxed_affinity([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], lam=10.0)[0].round(2).tolist()
    [1.0, 1.0, 0.0]
    """
    checked = check_arguments(X, lam, mask=mask, **options)
    dtype, n = checked.lam.dtype, checked.X.shape[1]
    power = checks.positive("power", power, dtype)
    smoothing = checks.positive("smoothing", smoothing, dtype)
    checks.dense_size("The affinity", (n, n), max_entries, _INSTEAD)
    return dispatch_checked(_relaxed_affinity, checked, power, smoothing, entries=n * n)


def factors(sol: Solution | Numbers) -> Factors:
    """The checked factors of a single solution, or of a plain ``Z``."""
    if not isinstance(sol, Solution):
        Z: Any = checks.matrix("Z", sol)
        Z = np.asarray(Z) if on_host(Z) else Z  # JAX would compile the transpose.
        # Z and its transpose swap their singular vectors, and a square Z needs the left ones.
        return Factors(None, Z.T if len(Z) == Z.shape[1] else Z)
    checks.single("sol", sol.status)
    W = dispatch(_without_noise, sol) if sol._kind == "robust" else sol.W
    return Factors(sol.V if len(sol.V) == W.shape[1] else None, W)


@jit
def _affinity(Z: Factors, power: Scalar) -> Affinity:
    rows = embedding(Z)
    return nan_unless(power > 0, affinity_of(rows, power))


@jit
def _relaxed_affinity(checked: Arguments, power: Scalar, smoothing: Scalar) -> Affinity:
    sol = driver.solve(checked)
    rows = embedding(Factors(sol.V if checked.A is None else None, sol.W), smoothing)
    return nan_unless((power > 0) & sol.converged, affinity_of(rows, power))


@jit
def _symmetrised(Z: Affinity) -> Affinity:
    return xp.abs(Z) + xp.abs(Z.T)


# --- What an affinity tells -----------------------------------------------------------------------

# The degrees of a large graph are estimated from about this many of its edges.
_EDGES = 2**27


def spectral_clustering(
    W: Numbers | Solution, k: int, key: Array | None = None, *, embedding: str = "unit"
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
    return dispatch(_labels, given, checks.seed(key), k=k, embedding=embedding)


def estimate_k(W: Numbers | Solution, tau: ScalarLike = 0.08) -> Scalar:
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
    return dispatch(_soft_count, given, tau)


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
        return dispatch(_error_lengths, sol.E)
    return dispatch(_isolation, _checked(sol)[0])


def _checked(W: Numbers | Solution) -> tuple[Affinity | Factors, Array]:
    """A checked affinity or the factors of one, and a matrix with a column for each sample."""
    if isinstance(W, Solution) and W._kind != "sparse":
        return factors(W), W.W
    W = checks.affinity("W", affinity(W) if isinstance(W, Solution) else W)
    return W, W


def _is_valid(given: Affinity | Factors) -> Scalar:
    if isinstance(given, Factors):
        return xp.isfinite(given.W).all()
    return (given.min() >= 0) & (given.max() < xp.inf)


def _nodes(Z: Factors, limit: int = MAX_DENSE) -> tuple[Array, Array, Array]:
    """The embedding of all the samples, the indices of about ``limit`` of them, and their rows."""
    rows = finite(embedding(Z))
    indices = draw(rows.T, xp.any(rows, 1), xp.uint32(0), limit).nodes
    return rows, indices, rows[indices]


@jit
def _labels(given: Affinity | Factors, seed: Scalar, *, k: int, embedding: str) -> PerSample:
    given, count = stop_gradient(given), xp.int32(k)
    if isinstance(given, Factors):
        is_nonzero, P = xp.any(given.W, 0), finite(weighted_axes(given.W))
        indices = draw(given.W, is_nonzero, seed).nodes
        way = Graph(count, DENSE, count, False, GraphOptions(4, embedding, DENSE, k))
        nobody = xp.zeros_like(is_nonzero)
        labels, nodes, _ = label_samples(given, P, indices, is_nonzero[indices], nobody, way)
        found = nodes.cut
    else:
        W = finite(given / peak(given)).astype(xp.float32)
        found = cut(leading_eigenvectors((W + W.T) / 2, k, width_for(k)), count, k, embedding)
        labels = by_first_appearance(found.labels, k)[found.labels]
    return xp.where(_is_valid(given) & (found.k > 0), labels, -1)


@jit
def _soft_count(given: Affinity | Factors, tau: Scalar) -> Scalar:
    W = affinity_of(_nodes(given)[2], 4) if isinstance(given, Factors) else given / peak(given)
    values = eigh(normalise_affinity(finite(W + W.T)))[0]
    count = xp.sum(1 - xp.log2(1 + xp.minimum(xp.abs(1 - values) / tau, 1) ** 2))
    is_valid = _is_valid(given) & (tau > 0) & (tau < 1)
    return xp.where(is_valid, xp.round(count), 0).astype(xp.int32)


@jit
def _isolation(given: Affinity | Factors) -> PerSample:
    """Minus each sample's degree. In a large graph, some samples stand for all but itself."""
    if not isinstance(given, Factors):
        return -given.sum(1)
    rows, indices, some = _nodes(given, _EDGES // given.W.shape[1])
    stands_for = xp.any(rows, 1).sum(dtype=rows.dtype) / xp.maximum(xp.any(some, 1).sum(), 1)

    def degree(i: Array) -> Scalar:
        return (some @ rows[i]) ** 4 @ xp.where(indices == i, 1, stands_for)

    degrees = for_each(degree, xp.arange(len(rows)), batch_size=512)
    return xp.where(_is_valid(given), -degrees, xp.nan)


# --- Kernels --------------------------------------------------------------------------------------

# Rounding a kernel's entries leaves it nearer than this to a positive semidefinite one.
_SLACK = 1e-3


def kernel_features(K: Numbers) -> Affinity:
    """Features ``F`` with ``F^T F = K``, so that ``solve(F, lam)`` is kernel LRR.

    ``K`` is n x n, symmetric and positive semidefinite, and ``F`` is its symmetric square root.
    It is differentiable in ``K``, also where eigenvalues repeat. The cost is cubic in n: for a
    Gaussian kernel in linear time, use ``cluster(X, features="gaussian")``. Under ``jit``, a
    matrix that is no kernel gives NaN.

    >>> kernel_features([[5.0, 4.0], [4.0, 5.0]]).round(3).tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    """
    F = dispatch(_square_root, checks.square("K", K))
    if not is_traced(F) and np.isnan(np.asarray(F) if on_host(F) else F[0, 0]).any():
        raise ValueError("K must be symmetric and positive semidefinite, as a kernel matrix is")
    return F


@jit
def _square_root(K: Affinity) -> Affinity:
    unit = peak(K)
    K = K / unit
    F = spectral(
        (K + K.T) / 2, lambda s: root(s * (s > 8 * callers_eps(s) * s[0])), exact_decomposition
    )
    return nan_unless(norm(F.T @ F - K) <= _SLACK * norm(K), F * xp.sqrt(unit))
