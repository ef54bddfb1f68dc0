"""Decompositions of long matrices from their small Gram matrices.

The long axis is touched only by products and sums, so it can stay sharded over devices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._types import Data, PerSample


class SVD(NamedTuple):
    """``M = U diag(s) Vt``, at full width. Past the rank, ``s`` and the rows of ``Vt`` are zero.

    A square ``U`` is orthogonal; otherwise its columns past the rank are zero too.
    """

    U: Array
    s: Array
    Vt: Array


def eps(M: Array) -> float:
    """The machine precision of ``M``."""
    return float(jnp.finfo(M.dtype).eps)


def finite(M: Array) -> Array:
    """Zero the non-finite entries, on which a decomposition can hang."""
    return jnp.where(jnp.isfinite(M), M, 0)


def nan_unless(valid: Array) -> Array:
    """A factor of 1, or of NaN: it marks a result, and its derivative, as not to be trusted."""
    return jnp.where(valid, 1, jnp.nan)


def divide(a: Array | float, b: Array) -> Array:
    """``a / b``, but zero, with a zero derivative, where ``b`` is zero."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def norm(M: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with a zero derivative at zero."""
    squares = jnp.sum(M * M, axis)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def peak(M: Array) -> Array:
    """A constant unit for ``M`` in which squares cannot overflow: its largest entry, or 1."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(M)))
    return jnp.where(largest == 0, 1, largest)


def lengths(M: Data) -> PerSample:
    """The length of each column, safe from overflow."""
    return norm(M / peak(M), 0) * peak(M)


def wide(M: Array) -> Array:
    """``M`` or its transpose, whichever has no more rows than columns."""
    return M if M.shape[0] <= M.shape[1] else M.T


def gram_eigh(M: Array) -> tuple[Array, Array]:
    """The singular values of ``M``, rising, and its left singular vectors.

    Singular values below ``sqrt(eps)`` times the largest are noise.
    """
    squares, Q = jnp.linalg.eigh(finite(M @ M.T), symmetrize_input=False)
    return jnp.sqrt(jnp.maximum(squares, 0)), Q


def spectral_norm(M: Array) -> Array:
    """The largest singular value of ``M``."""
    return gram_norm(wide(M) @ wide(M).T)


def gram_norm(G: Array) -> Array:
    """The largest singular value of a matrix whose Gram matrix is ``G``."""
    largest = jnp.linalg.svd(finite(G), compute_uv=False)[0]
    return jnp.sqrt(largest) * nan_unless(jnp.isfinite(jnp.trace(G)))


def noise_floor(M: Array) -> float:
    """Singular values up to this fraction of ``||M||_F`` count as zero.

    Real data reaches condition numbers near ``1 / eps`` in float32, so there the bound sits
    just above the rounding error. Float64 can afford a margin.
    """
    return eps(M) * (256 if M.dtype == jnp.float64 else 6)


def skinny_svd(M: Array, slack: Array | float = 0.0) -> SVD:
    """The SVD of ``M``, with a backward error of order ``eps`` at any condition number.

    Whitening by the Gram matrix resolves singular values down to ``sqrt(eps)``, and a second
    pass resolves the rest. That leaves ``M = R Q`` with a small ``R`` to decompose. One pass is
    enough when it leaves the singular vectors orthonormal to within ``slack``.
    """

    def whiten(Q: Array) -> tuple[Array, Array, Array]:
        sigma, P = gram_eigh(Q)
        sigma = jnp.maximum(sigma, eps(M) ** 0.5 * jnp.maximum(sigma[-1], 1))[::-1]
        return P[:, ::-1], sigma, (P[:, ::-1] / sigma).T @ Q

    def refine(P: Array, sigma: Array, Q: Array) -> tuple[Array, Array, Array]:
        P2, sigma2, Q = whiten(Q)
        short, s, Pt = jnp.linalg.svd(finite((P * sigma) @ (P2 * sigma2)))
        kept = s > noise_floor(M) * norm(s)
        return short, s * kept, (Pt * kept[:, None]) @ Q

    unit = peak(M)
    P, sigma, Q = whiten(wide(M) / unit)
    enough = eps(M) * (sigma[0] / sigma[-1]) ** 2 < jnp.minimum(slack, 1e-6)
    short, s, long = lax.cond(enough & (sigma[0] >= 1), lambda *svd: svd, refine, P, sigma, Q)
    if M.shape[0] <= M.shape[1]:
        return SVD(short, s * unit, long)
    return SVD(long.T, s * unit, (short * (s > 0)).T)


def split(U: Array, M: Array) -> tuple[Array, Array]:
    """The coordinates of ``M`` in the orthonormal columns of ``U``, and the part outside them."""
    inside = U.T @ M
    outside = M - U @ inside
    # Callers weight the outside heavily, so project out the first pass's rounding error too.
    return inside, outside - U @ (U.T @ outside)
