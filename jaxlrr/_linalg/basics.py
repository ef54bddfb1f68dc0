"""Small helpers that stay finite, with finite derivatives, on zeros and on extreme scales."""

from collections.abc import Callable

import numpy as np
from jax import Array, lax

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import callers_dtype, in_numpy, scan, while_loop, xp
from jaxlrr._backend.types import Data, PerSample


def eps(M: Array) -> float:
    """The machine precision of ``M``."""
    return float(np.finfo(M.dtype).eps)


def callers_eps(M: Array) -> float:
    """The precision of the caller's data and results. In NumPy, ``M`` itself may have more."""
    return float(np.finfo(callers_dtype(M)).eps)


def finite(M: Array) -> Array:
    """Zero the non-finite entries, on which a decomposition can hang."""
    return xp.where(xp.isfinite(M), M, 0)


def divide(a: Array | float, b: Array) -> Array:
    """``a / b``, but zero, with a zero derivative, where ``b`` is zero."""
    if in_numpy() and b.all():  # Unlike a compiler, NumPy would pass over the result twice.
        return a / b
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def _down_columns(each: Callable[[Array], Array], M: Array, largest: bool = False) -> Array:
    """The sum of ``each(M)`` down each column, or its largest entry.

    On a CPU, XLA reduces long rows ten times slower than a loop over them, and copies them first.
    """

    def at_once(M: Array) -> Array:
        return each(M).max(0) if largest else each(M).sum(0)

    def by_rows(M: Array) -> Array:
        fold = xp.maximum if largest else xp.add
        return scan(lambda x, row: (fold(x, each(row)), None), xp.zeros_like(M[0]), M)[0]

    if in_numpy() or M.ndim != 2 or M.size <= 2**22 or M.shape[1] <= 2**13:
        return at_once(M)
    return lax.platform_dependent(M, cpu=by_rows, default=at_once)


def norm(M: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with a zero derivative at zero."""
    M = xp.abs(M) if xp.iscomplexobj(M) else M
    if in_numpy() and M.ndim == 2:  # This makes no matrix of the squares.
        return xp.sqrt(xp.einsum({None: "ij,ij", 0: "ij,ij->j", 1: "ij,ij->i"}[axis], M, M))
    return root(_down_columns(xp.square, M) if axis == 0 else xp.sum(M * M, axis))


def root(x: Array) -> Array:
    """The square root, with a zero derivative at zero."""
    return xp.sqrt(x) if in_numpy() else xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def peak(M: Array) -> Array:
    """A constant unit for ``M`` in which squares cannot overflow: its largest entry, or 1."""
    largest = xp.max(xp.abs(stop_gradient(M)))
    return xp.where(largest == 0, 1, largest)


def power_of_two(x: Array) -> Array:
    """The power of two at or below ``x >= 0``, or 1 for 0. Dividing by it does not round."""
    bits, info = x.view(f"int{8 * x.dtype.itemsize}"), xp.finfo(x.dtype)
    exponent = xp.clip(bits >> info.nmant, 1, 2 * info.maxexp - 3)  # Its inverse is normal too.
    return xp.where(bits == 0, 1, (exponent << info.nmant).view(x.dtype))


def unit(M: Array) -> tuple[Array, Array]:
    """A constant power of two near the largest entry of ``M``, and whether that is finite."""
    # Compared as integers, subnormal numbers are not taken for zero, and NaN is the largest.
    bits = xp.abs(stop_gradient(M)).view(f"int{8 * M.dtype.itemsize}")
    largest = bits.max().view(M.dtype)
    return power_of_two(largest), xp.isfinite(largest)


def least_safe_length(M: Array) -> float:
    """The length of the shortest row of ``M`` whose sum of squares underflow cannot spoil."""
    return (float(xp.finfo(M.dtype).tiny) * max(M.shape) / eps(M)) ** 0.5


def lost_to_underflow(M: Array, unit: Array) -> Array:
    """The length of what sums of squares may miss of ``M / unit``.

    That is nothing, unless its entries span so wide a range that the last digits of some have
    squares that underflow. One fill value, such as 1e20 among ordinary numbers, does that.
    """
    has_faint = xp.any((M != 0) & (xp.abs(M) < unit * (least_safe_length(M) / eps(M))))
    return has_faint.astype(M.dtype) * least_safe_length(M)


def lengths(M: Data) -> PerSample:
    """The length of each column, safe from overflow."""
    if callers_dtype(M) != M.dtype:  # Float64 holds the square of any number of float32.
        return norm(M, 0)
    peaks = _down_columns(xp.abs, stop_gradient(M), largest=True)
    return root(_down_columns(lambda x: divide(x, peaks) ** 2, M)) * peaks


def directions(M: Data) -> Data:
    """The columns at unit length, or zero."""
    return divide(M, lengths(M))


def wide(M: Array) -> Array:
    """``M`` or its transpose, whichever has no more rows than columns."""
    return M if M.shape[0] <= M.shape[1] else M.T


def spectral_excess(M: Array) -> Array:
    """The factor by which ``M`` must shrink to have no singular value above 1."""
    return gram_excess(wide(M) @ wide(M).conj().T)


def gram_excess(G: Array) -> Array:
    """A close upper bound on ``max(1, ||M||_2)`` for ``G = M M^T``, from a dozen products.

    Apply the Chebyshev polynomial of degree N to ``2 G - I``. An eigenvalue of ``G`` that is at
    most 1 then stays between -1 and 1, and a larger one, ``cosh(a)^2``, becomes ``cosh(2 N a)``.
    Each product doubles N, until the largest eigenvalue is all that counts in the Frobenius norm.
    """
    identity = xp.eye(len(G), dtype=G.dtype)

    def doubled(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return 2 * state[0] @ state[0] - identity, 2 * state[1]

    def unclear(state: tuple[Array, Array]) -> Array:
        return (norm(state[0]) < 1e4) & (state[1] < 2 / callers_eps(G) ** 0.5)

    start = 2 * stop_gradient(G) - identity, xp.ones_like(G[0, 0].real)
    T, degree = while_loop(unclear, doubled, start)
    size = norm(T / peak(T)) * peak(T)
    return xp.cosh(xp.arccosh(xp.maximum(size, 1)) / (2 * degree))


def orthogonality_error(Q: Array) -> Array:
    """How far each column of ``Q`` is from one of an orthonormal matrix. Zero columns stay zero.

    Every device has its own algorithms for decompositions, and some miss by ten times as much as
    LAPACK does. So a certificate measures this, and does not assume it.
    """
    G = stop_gradient(Q.T @ Q)
    return norm(G - xp.diag(xp.diag(G) > 0.5), 1) / 2 + 2 * eps(Q)


def exact_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """``a + b``, and what its rounding lost (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def split(U: Array, M: Array) -> tuple[Array, Array]:
    """The coordinates of ``M`` in the orthonormal columns of ``U``, and the part outside them."""
    inside = U.T @ M
    outside = M - U @ inside
    # Callers weight the outside heavily, so project out the first pass's rounding error too.
    return inside, outside - U @ (U.T @ outside)


def is_rounding(part: Data, whole: Data, dtype: np.dtype) -> PerSample:
    """Whether each column of ``part`` is within what ``dtype`` rounds off projecting ``whole``."""
    floor = float(np.finfo(dtype).eps) * (24 if dtype == np.float32 else 1024)
    return lengths(part) < floor * lengths(whole)


def compress(U: Array, M: Array) -> Array:
    """The coordinates of ``M`` in ``U`` and, in one more row, roughly the length of the rest."""
    inside = U.T @ M
    return xp.vstack([inside, xp.sqrt(xp.maximum(norm(M, 0) ** 2 - norm(inside, 0) ** 2, 0))])


def pseudorandom(rows: Array, width: int) -> Array:
    """Numbers with no pattern, which are the same on both engines."""
    bits = (rows[:, None] * 4099 + xp.arange(width)).astype(xp.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * xp.uint32(2654435761)
    return bits.astype(xp.float32) / 2.0**32 - 0.5


def pseudorandom_like(M: Array, seed: int = 0) -> Array:
    """`pseudorandom` numbers between -1/2 and 1/2, in the shape and the dtype of ``M``."""
    return pseudorandom(xp.arange(1) + 100_003 * seed + 1, M.size).astype(M.dtype).reshape(M.shape)


def with_height(M: Array, height: int) -> Array:
    """Add zero rows to ``M``, or drop its last ones."""
    return M[:height] if height <= len(M) else xp.pad(M, ((0, height - len(M)), (0, 0)))
