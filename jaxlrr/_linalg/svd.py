"""An SVD whose weak directions are as accurate as its strong ones, and which knows its error.

A plain SVD is wrong by ``eps`` times the largest singular value, which in float32 swamps the weak
directions of ordinary data. This one is wrong in each direction by a fraction of that direction:

1. Rotate the rows to the eigenvectors of their Gram matrix, so that they fall in length.
2. Orthonormalise them by Cholesky QR. That leaves ``K Q``, where ``K`` is small and graded:
   its rows fall in length, perhaps by many powers of ten.
3. Decompose ``K``, then again its weak corner, until that too is diagonal.

The long axis is touched only by products and sums, so it can stay sharded over devices.

A matrix that is seen only in blocks gets `Axes`: the left half of its SVD, from sums over columns.
A plain Gram matrix loses the directions below ``sqrt(eps)`` times the strongest. That of rows which
are already nearly orthogonal loses none, since each entry rounds on the scale of its own two rows.
So the rows are rotated to a guess at the axes, and their Gram matrix improves the guess.
"""

from typing import NamedTuple

from jax import Array

from jaxlrr._backend.derivatives import custom_jvp, first_order
from jaxlrr._backend.engine import callers_dtype, cond, while_loop, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg.basics import (
    callers_eps,
    divide,
    eps,
    finite,
    least_safe_length,
    norm,
    orthogonality_error,
    wide,
)
from jaxlrr._linalg.decompositions import (
    cholesky,
    eigh,
    exact_product,
    gram,
    lower_inverse,
    orthonormal_svd,
    thin_svd,
)

#: A direction with a larger relative error than this is noise.
NOISE_LEVEL = 0.125
# Each round resolves a factor of 1 / sqrt(eps) or more, so after these only noise is left.
_ROUNDS = 4


class SVD(NamedTuple):
    """``M = U diag(s) Vt``, at full width. Past the rank, ``s`` and the rows of ``Vt`` are zero.

    A square ``U`` is orthogonal; otherwise its columns past the rank are zero too.
    """

    U: Array
    s: Array
    Vt: Array
    error: Array  # The length of what the factors miss of M, in each direction.
    rounding: Array  # How far rounding the entries of M could move each singular value.

    def without(self, dropped: Array) -> "SVD":
        """Count these directions as error."""
        U = self.U if len(self.U) == len(self.s) else self.U * ~dropped
        error = self.error + self.s * dropped
        return SVD(U, self.s * ~dropped, self.Vt * ~dropped[:, None], error, self.rounding)

    @property
    def is_below_rounding(self) -> Array:
        """The directions past the numerical rank, which rounding alone could have made."""
        return self.s <= self.rounding


def skinny_svd(M: Array, slack: Array | float = 0.0, low: Array | None = None) -> SVD:
    """The SVD of ``M``, for entries of order 1. A relative error of ``slack`` is accepted.

    ``low`` is what ``M`` lost when it was cast to float32, if anything, and is added back.
    """
    rows, low = finite(wide(M)), None if low is None else finite(wide(low))
    lengths = norm(rows, 1)
    G = gram(rows)
    sigma, P = principal_axes(G)
    target = xp.maximum(slack, 32 * eps(M))

    def from_gram_alone() -> tuple[Array, ...]:
        whitener = divide(P, sigma).T
        measured = norm(whitener @ G @ whitener.T - xp.eye(len(G), dtype=G.dtype), 1)
        return P, sigma, whitener @ rows, sigma * (first_error + measured)

    def refine() -> tuple[Array, ...]:
        rotated, error = _rotate(P, sigma, rows, low)
        K, Q, whitener, row_error, orthogonality, _ = _cholesky_qr(rotated, error, target)
        row_error = xp.minimum(row_error + orthogonality, 1)
        left, s, right, own_error = graded_svd(K, row_error < NOISE_LEVEL, target)
        relative_error = xp.sqrt(right**2 @ row_error**2) + own_error
        return P @ left, s, (right @ whitener) @ Q, s * relative_error

    # Few rounding errors survive in float64, so there the Gram matrix alone often does.
    first_error = eps(M) * (sigma[0] / sigma[-1]) ** 2
    if M.dtype == xp.float64:
        short, s, long, error = cond(
            first_error < xp.minimum(slack / 100, 1e-6), from_gram_alone, refine
        )
    else:
        short, s, long, error = refine()

    # Real data reaches condition numbers near 1 / eps in float32, so there the bound on rounding
    # follows the lengths of the rows that make a direction. Float64 can afford a margin.
    is_double = callers_dtype(M) == xp.float64
    rounding = 256 * norm(lengths) if is_double else 2 * norm(short.T * lengths, 1)
    # The sums that give a singular value round by a few eps.
    error = error + s * (orthogonality_error(short) + 4 * eps(M))
    factors = (short, s, long) if M.shape[0] <= M.shape[1] else (long.T, s, short.T)
    svd = SVD(*factors, error, xp.broadcast_to(callers_eps(M) * rounding, s.shape))
    return svd.without(~(error < NOISE_LEVEL * s))


def plain_svd(M: Array, floor: Array | float = 0.0) -> SVD:
    """A plain SVD, for a heuristic. Its error is not known.

    It drops the singular values that rounding could make, and any under ``floor``.
    """
    V, s, Ut = thin_svd(M.T)
    rounding = callers_eps(s) * (2 if callers_dtype(s) == xp.float32 else 256) * s[0]
    real = s > xp.maximum(rounding, floor)
    return SVD(Ut.T * real, s * real, (V * real).T, xp.zeros_like(s), xp.zeros_like(s))


@custom_jvp
def differentiable_svd(M: Array, svd: SVD) -> SVD:
    """Give ``svd``, which was computed from ``M`` with no derivative, its derivative in ``M``.

    That assumes that the rank does not change. Where two singular values are equal, the rotation
    between their vectors has no derivative, and is left out.
    """
    return svd


@differentiable_svd.defjvp
@precise
def _differentiable_svd_jvp(primals: tuple, tangents: tuple) -> tuple[SVD, SVD]:
    (U, s, Vt, error, rounding), dM = first_order(differentiable_svd)(*primals), tangents[0]
    change, differ = U.T @ dM @ Vt.T, xp.abs(s - s[:, None]) > 16 * eps(s) * s
    together = divide(change + change.T, (s - s[:, None]) * differ) / 2
    opposite = divide(change - change.T, s + s[:, None]) / 2
    dU = U @ (together + opposite) + divide(dM @ Vt.T - U @ change, s)
    dVt = (together - opposite).T @ Vt + divide(U.T @ dM - change @ Vt, s[:, None])
    tangent = SVD(dU, xp.diag(change), dVt, xp.zeros_like(error), xp.zeros_like(rounding))
    return SVD(U, s, Vt, error, rounding), tangent


def principal_axes(G: Array) -> tuple[Array, Array]:
    """The singular values, falling, and the vectors, from the Gram matrix.

    Zero rows come last and stay apart. Among the weak directions they would spoil all that follow.
    """
    is_zero = xp.diag(G) == 0
    G = G - xp.diag(xp.where(is_zero, xp.max(xp.diag(G)), 0))
    squares, P = eigh(G)
    P = P * (is_zero[:, None] == (xp.arange(len(G)) < is_zero.sum()))
    return xp.sqrt(xp.maximum(squares, 0))[::-1], P[:, ::-1]


def rotation_error(P: Array, lengths: Array) -> Array:
    """The length of the rounding error in each row of ``P^T M``, for rows of these lengths."""
    return eps(P) * (1 + len(P) ** 0.5 / 4) * norm(P.T * lengths, 1)


def _rotate(P: Array, sigma: Array, rows: Array, low: Array | None) -> tuple[Array, Array]:
    """``P^T rows``, and the length of each row's rounding error."""
    unit = eps(rows) * (1 + len(rows) ** 0.5 / 4)
    error = rotation_error(P, norm(rows, 1))
    if rows.dtype == xp.float64:
        return P.T @ rows, error

    def exactly() -> tuple[Array, Array]:
        product, gain = exact_product(P, rows, low)
        return product, xp.minimum(error, 4 * gain * unit * norm(rows))

    unresolved = (sigma < 2 * eps(rows) ** 0.5 * sigma[0]) & (error > 0)
    # On large data `exact_product` takes too much memory to spend on a few inexact directions.
    few = unresolved.sum() <= len(rows) // 40 * (rows.size > 2**25)
    plain = few & (divide(error, sigma) @ ~unresolved < 1e-5 * len(rows))
    return cond(plain, lambda: (P.T @ rows, error), exactly)


class _CholeskyQR(NamedTuple):
    """``M = K (whitener Q)``, where ``K`` is triangular and ``whitener Q`` has orthonormal rows."""

    K: Array
    Q: Array
    whitener: Array
    row_error: Array  # The relative error of each of those rows.
    orthogonality: Array  # How far each is left from orthonormal.
    rounds: Array


def _cholesky_qr(M: Array, error: Array, target: Array) -> _CholeskyQR:
    """Orthonormalise rows whose errors have these lengths, until they are within ``target``."""
    identity = xp.eye(len(M), dtype=M.dtype)

    def one_round(old: _CholeskyQR) -> _CholeskyQR:
        Q = cond(old.rounds == 0, lambda: old.Q, lambda: old.whitener @ old.Q)
        G = Q @ Q.T
        lengths = xp.sqrt(xp.diag(G))
        lengths = xp.where(lengths < least_safe_length(M), 0, lengths)
        inverse = divide(1, lengths)
        cosines = xp.where(identity == 1, 1, inverse[:, None] * G * inverse)
        # Rows that may be dependent but for rounding need a shift, which the next round undoes.
        shift = 2 * (len(M) + 64) * eps(M) * xp.minimum(100 * old.orthogonality, 1)
        shift = shift * ~xp.isfinite(cholesky(cosines)).all()
        L = cholesky(cosines + xp.diag(shift))
        undo = lower_inverse(L)
        squares = undo**2 @ (xp.minimum(old.row_error * inverse, 1) ** 2 + eps(M) ** 2)
        return _CholeskyQR(
            K=(old.K * lengths) @ L,
            Q=Q,
            whitener=undo * inverse,
            row_error=xp.where(lengths == 0, 1, xp.sqrt(squares)),
            orthogonality=undo**2 @ (shift + eps(M)),
            rounds=old.rounds + 1,
        )

    def unfinished(state: _CholeskyQR) -> Array:
        can_improve = (state.orthogonality > target) & (state.row_error < NOISE_LEVEL)
        return (state.rounds < _ROUNDS) & (can_improve.any() | (state.rounds == 0))

    start = _CholeskyQR(identity, M, identity, error, xp.ones_like(error), xp.int32(0))
    return while_loop(unfinished, one_round, start)


def graded_svd(K: Array, real: Array, target: Array | float) -> tuple[Array, Array, Array, Array]:
    """``K = left diag(s) right``, and the relative error of each direction.

    The rows of ``K`` fall in length, and only the ``real`` ones are more than noise. The error is
    what is left off the diagonal, and what ``right`` lacks of being orthogonal.
    """
    index, identity = xp.arange(len(K)), xp.eye(len(K), dtype=K.dtype)

    def off_diagonal(K: Array) -> Array:
        """The entries that tie each direction to the weaker ones, relative to its own size."""
        return divide(norm(xp.triu(K, 1), 1) + norm(xp.tril(K, -1), 0), xp.abs(xp.diag(K)))

    def decompose(state: tuple) -> tuple:
        left, K, right, done, count = state
        corner = (index >= done)[:, None] & (index >= done)
        # The first directions are done. Placeholders on the corner's scale keep them in order.
        size = norm(K * corner) + xp.finfo(K.dtype).tiny ** 0.5
        placeholders = xp.diag(size * (3 - index.astype(K.dtype) / len(K)))
        P, _, Rt = orthonormal_svd(xp.where(corner, K, placeholders))
        P, Rt = xp.where(corner, P, identity), xp.where(corner, Rt, identity)
        K = (P.T @ K) @ Rt.T
        coupled = (off_diagonal(K) > target) & (index >= done) & (index < real.sum())
        done = xp.where(coupled, index, len(K)).min().astype(xp.int32)
        return left @ P, K, Rt @ right, done, count + 1

    def unfinished(state: tuple) -> Array:
        *_, done, count = state
        return (done < len(K)) & (count < _ROUNDS)

    start = identity, K, identity, xp.int32(0), xp.int32(0)
    left, K, right, *_ = while_loop(unfinished, decompose, start)
    error = off_diagonal(K) + orthogonality_error(right.T)
    return left, xp.abs(xp.diag(K)), right * xp.sign(xp.diag(K))[:, None], error


# --- From sums over blocks ------------------------------------------------------------------------

# The cosines between rows are known to this many eps, before they are decomposed.
_COSINES = 8


class Axes(NamedTuple):
    """``X = U diag(s) V^T``, without ``V``. Past the rank, ``s`` is zero."""

    U: Array
    s: Array
    error: Array  # The length of what the factors miss of X, in each direction.
    is_rough: Array  # Whether another pass would reduce that.


def rotated_gram(X: Array, U: Array) -> Array:
    """The Gram matrix of the rows of ``U^T X``."""
    return gram(U.T @ X)


@jit
def guess_axes(G: Array) -> Axes:
    """Axes to start from, for the plain Gram matrix of some of the columns."""
    s, U = principal_axes(G)
    return Axes(U, s, s, xp.array(True))


@jit
def refine_axes(U: Array, G: Array) -> Axes:
    """The axes of ``X``, for ``G = rotated_gram(X, U)``.

    Their error has three causes: the ``rounding`` of the rotation, the uncertainty in the cosines
    between the rotated rows, and the SVD's own error. Another pass reduces only the second.
    """
    lengths = xp.sqrt(xp.diag(G))
    cosines = xp.where(xp.eye(len(G), dtype=bool), 1, divide(divide(G, lengths).T, lengths))
    squares, vectors = eigh(cosines)
    missed = norm((vectors * squares) @ vectors.T - cosines, 1).max() / 2
    uncertainty, squares = xp.maximum(_COSINES * eps(G), missed), xp.maximum(squares, eps(G))
    K = lengths[:, None] * vectors * xp.sqrt(squares)  # So that G = K K^T.

    rounding = rotation_error(U, norm(U @ K, 1))
    left, s, right, own_error = graded_svd(K, rounding < NOISE_LEVEL * lengths, 32 * eps(G))
    U = U @ left
    rounding = norm(left.T * rounding, 1) + (uncertainty + orthogonality_error(U)) * s
    from_cosines = s * xp.minimum(uncertainty * (right**2 @ (1 / squares)), 1)
    error = rounding + from_cosines + s * own_error
    is_real = error < NOISE_LEVEL * s
    return Axes(U, s * is_real, error + s * ~is_real, xp.any(from_cosines > 4 * rounding))
