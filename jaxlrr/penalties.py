"""The published penalties on ``Z``, for ``solve(X, lam, penalty=...)``. Add several with ``+``.

Each is differentiable in its arguments, and can be vmapped over them.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlrr._api.penalty import MAX_ENTRIES, Penalty
from jaxlrr._compile import jit_unoptimised
from jaxlrr._inputs import checks
from jaxlrr._linalg.basics import finite
from jaxlrr._solver.norms import shrink_entries
from jaxlrr._tracing import is_traced
from jaxlrr._types import AffinityLike, Scalar, ScalarLike

__all__ = ["smooth", "sparse"]


def sparse(weight: ScalarLike, nonnegative: bool = False) -> Penalty:
    """``weight ||Z||_1``, subject to ``Z >= 0`` if ``nonnegative``. The weight may be zero.

    >>> sparse(1.0, nonnegative=True).prox(jnp.array([[3.0, -3.0]]), 0.5).tolist()
    [[2.5, 0.0]]
    """
    weight = checks.positive("weight", weight, None, or_zero=True)
    if checks.boolean("nonnegative", nonnegative):
        return Penalty(Partial(_nonnegative_value, weight), Partial(_nonnegative_prox, weight))
    return Penalty(Partial(_sparse_value, weight), Partial(_sparse_prox, weight))


def smooth(laplacian: AffinityLike, weight: ScalarLike) -> Penalty:
    """``weight tr(Z L Z^T)``, which gives neighbouring samples similar columns of ``Z``.

    ``laplacian`` is n x n, symmetric and positive semidefinite, such as ``diag(W.sum(1)) - W`` for
    a graph ``W``. It is held dense, and decomposed once.

    >>> float(smooth([[1.0, -1.0], [-1.0, 1.0]], 0.5).value(jnp.array([[3.0, 1.0]])))
    2.0
    """
    weight = checks.positive("weight", weight, None, or_zero=True)
    L = checks.square("laplacian", laplacian)
    checks.dense_size("The laplacian", L.shape, MAX_ENTRIES, "Use fewer samples.")
    L, values, vectors = _decomposed(L)
    if not is_traced(values) and jnp.isnan(values[0]):
        raise ValueError(
            "laplacian must be symmetric and positive semidefinite: "
            "for a symmetric graph W, pass numpy.diag(W.sum(1)) - W"
        )
    return Penalty(
        Partial(_smooth_value, weight, L), Partial(_smooth_prox, weight, L, values, vectors)
    )


def _sparse_value(weight: Scalar, Z: Array) -> Scalar:
    return weight.astype(Z.dtype) * jnp.abs(Z).sum()


def _sparse_prox(weight: Scalar, M: Array, t: Scalar) -> Array:
    return shrink_entries(M, t * weight.astype(M.dtype))


def _nonnegative_value(weight: Scalar, Z: Array) -> Scalar:
    return jnp.where(Z.min() < 0, jnp.inf, _sparse_value(weight, Z))


def _nonnegative_prox(weight: Scalar, M: Array, t: Scalar) -> Array:
    return jnp.maximum(M - t * weight.astype(M.dtype), 0)


def _smooth_value(weight: Scalar, L: Array, Z: Array) -> Scalar:
    if len(L) != Z.shape[1]:
        raise ValueError(
            f"laplacian must have a row for each of the {Z.shape[1]} samples, but it has {len(L)}"
        )
    return weight.astype(Z.dtype) * jnp.maximum(jnp.sum((Z @ L.astype(Z.dtype)) * Z), 0)


def _smooth_prox(
    weight: Scalar, L: Array, values: Array, vectors: Array, M: Array, t: Scalar
) -> Array:
    """Solve ``Z + 2 t weight Z L = M``. The derivative comes from that, not from the vectors."""
    weight, L, values, Q = (x.astype(M.dtype) for x in (weight, L, values, vectors))
    c = 2 * t * weight
    return lax.custom_linear_solve(
        lambda Z: Z + c * (Z @ L),
        M,
        lambda _, M: ((M @ Q) / (1 + c * values[None])) @ Q.T,
        symmetric=True,
    )


@jit_unoptimised
def _decomposed(L: Array) -> tuple[Array, Array, Array]:
    """The symmetric part and its eigenpairs. The values are NaN if ``L`` is no Laplacian."""
    symmetric = (L + L.T) / 2
    values, vectors = jnp.linalg.eigh(finite(lax.stop_gradient(symmetric)))
    slack = 1e-4 * jnp.abs(values).max()
    valid = (values[0] >= -slack) & (jnp.abs(L - L.T).max() <= slack)
    return symmetric, jnp.where(valid, jnp.maximum(values, 0), jnp.nan), vectors
