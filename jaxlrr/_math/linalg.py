"""Small helpers that stay finite, with finite derivatives, on zeros and on extreme scales."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._types import Data, PerSample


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


def _has_long_rows(M: Array) -> bool:
    """On a CPU, XLA reduces the columns of such a matrix ten times slower than a loop does."""
    return M.ndim == 2 and M.size > 2**22 and M.shape[1] > 2**13 and jax.default_backend() == "cpu"


def _fold_rows(fold: Callable[[Array, Array], Array], M: Array) -> Array:
    return lax.scan(lambda total, row: (fold(total, row), None), jnp.zeros_like(M[0]), M)[0]


def norm(M: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with a zero derivative at zero."""
    if axis == 0 and _has_long_rows(M):
        squares = _fold_rows(lambda total, row: total + row * row, M)
    else:
        squares = jnp.sum(M * M, axis)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def peak(M: Array) -> Array:
    """A constant unit for ``M`` in which squares cannot overflow: its largest entry, or 1."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(M)))
    return jnp.where(largest == 0, 1, largest)


def power_of_two(x: Array) -> Array:
    """The power of two at or below ``x >= 0``, or 1 for 0. Dividing by it does not round."""
    bits, info = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype)
    exponent = jnp.clip(bits >> info.nmant, 1, 2 * info.maxexp - 3)  # Its inverse is normal too.
    power = lax.bitcast_convert_type(exponent << info.nmant, x.dtype)
    return jnp.where(jnp.isfinite(x), jnp.where(bits == 0, 1, power), jnp.nan)


def unit(M: Array) -> Array:
    """A constant power of two near the largest entry of ``M``: NaN if that is not finite."""
    # Compared as integers, subnormal numbers are not taken for zero, and NaN is the largest.
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(M)), f"int{8 * M.dtype.itemsize}")
    return power_of_two(lax.bitcast_convert_type(bits.max(), M.dtype))


def lengths(M: Data) -> PerSample:
    """The length of each column, safe from overflow."""
    sizes = jnp.abs(lax.stop_gradient(M))
    peaks = _fold_rows(jnp.maximum, sizes) if _has_long_rows(M) else sizes.max(0)
    return norm(divide(M, peaks), 0) * peaks


def directions(M: Data) -> Data:
    """The columns at unit length, or zero."""
    return divide(M, lengths(M))


def wide(M: Array) -> Array:
    """``M`` or its transpose, whichever has no more rows than columns."""
    return M if M.shape[0] <= M.shape[1] else M.T


def gram_eigh(M: Array) -> tuple[Array, Array]:
    """The singular values of ``M``, rising, and its left singular vectors.

    Singular values below ``sqrt(eps)`` times the largest are noise.
    """
    squares, Q = jnp.linalg.eigh(finite(M @ M.T), symmetrize_input=False)
    return jnp.sqrt(jnp.maximum(squares, 0)), Q


def polar(M: Array) -> Array:
    """``M`` with each singular value that is not noise set to 1."""
    sigma, Q = gram_eigh(M)
    return (divide(Q, sigma * (sigma > 4 * eps(M) ** 0.5 * sigma[-1])) @ Q.T) @ M


def spectral_norm(M: Array) -> Array:
    """The largest singular value of ``M``."""
    return gram_norm(wide(M) @ wide(M).T)


def gram_norm(G: Array) -> Array:
    """The largest singular value of a matrix whose Gram matrix is ``G``."""
    largest = jnp.linalg.svd(finite(G), compute_uv=False)[0]
    return jnp.sqrt(largest) * nan_unless(jnp.isfinite(jnp.trace(G)))


def split(U: Array, M: Array) -> tuple[Array, Array]:
    """The coordinates of ``M`` in the orthonormal columns of ``U``, and the part outside them."""
    inside = U.T @ M
    outside = M - U @ inside
    # Callers weight the outside heavily, so project out the first pass's rounding error too.
    return inside, outside - U @ (U.T @ outside)


def scattered(rows: Array, width: int) -> Array:
    """Numbers with no pattern. JAX's generator would take longer to compile than their users."""
    bits = (rows[:, None] * 4099 + jnp.arange(width)).astype(jnp.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    return bits.astype(jnp.float32) / 2.0**32 - 0.5
