"""Embed the samples, so that their affinity is a power of their cosines (equation 12)."""

from functools import partial
from typing import Annotated, NamedTuple

from jax import Array

from jaxlrr._backend.derivatives import nan_unless, stop_gradient
from jaxlrr._backend.engine import cond, size_or, xp
from jaxlrr._backend.types import Coordinates, Scalar
from jaxlrr._linalg import blocks
from jaxlrr._linalg.basics import divide, finite, lengths, norm, peak, power_of_two
from jaxlrr._linalg.decompositions import eigh, gram
from jaxlrr._linalg.matrix_functions import refined_decomposition, spectral
from jaxlrr._lrr.routes import restricted
from jaxlrr._lrr.routes.driver import Route, choose_route
from jaxlrr._lrr.solution import Solution

# Singular values of Z, or of robust PCA's D, below this fraction of the largest are dropped.
_RANK_CUT = 1e-4
# Rows of the embedding with a squared length below this fraction of the largest are not
# stretched to unit length. An outlier's row is zero but for the solver's error, and stays so.
_ROW_FLOOR = 1e-6

Rows = Annotated[Array, "n r"]


class Factors(NamedTuple):
    """``Z = V W``, with no ``V`` when the rows of ``Z`` are not the samples."""

    V: Rows | None
    W: Coordinates

    @property
    def samples(self) -> Rows:
        """A row for each sample. Without ``V``, they are the columns of ``Z`` alone."""
        return self.W.T if self.V is None else self.V

    @property
    def exponent(self) -> float:
        """The power of ``W W^T`` that takes `samples` to the embedding."""
        return -0.25 if self.V is None else 0.25

    def to_embedding(self, P: Array) -> Array:
        """The matrix that takes `samples` to the embedding, up to a factor, for `weighted_axes`."""
        P = finite(P / peak(P))
        return divide(P, norm(P, 0) ** 2) if self.V is None else P


def embedding(Z: Factors, smoothing: Scalar | None = None) -> Rows:
    """One row for each sample, with the inner products of the unit rows of ``U Sigma^(1/2)``.

    For ``Z = V W`` these are ``V (W W^T)^(1/4)``, which needs no singular vector, and so has a
    derivative.
    """
    if smoothing is None:
        Z = Z._replace(W=Z.W / peak(Z.W))

    def half_power(s: Array) -> Array:
        """The singular values of a matrix whose Gram matrix is the power of ``W W^T``."""
        if smoothing is None:
            return _power_above_cut(s, Z.exponent)
        return s * (s**2 + smoothing**2) ** ((Z.exponent - 1) / 2)

    rows = Z.samples @ gram(spectral(Z.W, half_power, refined_decomposition))
    lift = 0 if smoothing is None else smoothing**2 * xp.sum(rows * rows) / len(rows)
    return nan_unless(xp.isfinite(Z.W).all(), unit_rows(rows, lift))


def unit_rows(rows: Array, lift: Scalar | float = 0) -> Array:
    """Divide each row by the root of its squared length plus ``lift``, unless it is nearly zero."""
    squares = xp.sum(rows * rows, 1, keepdims=True)
    squares = xp.maximum(squares, _ROW_FLOOR * squares.max()) + lift
    return rows / xp.sqrt(xp.where(squares == 0, 1, squares))


def without_noise(sol: Solution) -> Coordinates:
    """``W`` without the directions of ``D`` that are under both the rank cut and the error.

    On noisy data the optimal ``D`` keeps many faint directions, and ``Z = V V^T`` would give each
    the weight of a real one.
    """
    unit = peak(sol.AV)
    G = (sol.AV / unit).T @ (sol.AV / unit)  # Diagonal: the squared singular values of D.
    squares = stop_gradient(xp.diag(G))
    floor = xp.minimum(_RANK_CUT**2 * squares.max(), norm(sol.E / unit) ** 2)
    kept = (squares > floor).astype(G.dtype)
    # Zero, but with the derivative by which kept and dropped directions turn into each other.
    turn = divide(kept[:, None] - kept, squares[:, None] - squares) * (G - stop_gradient(G))
    return (xp.diag(kept) + turn) @ sol.W


def weighted_axes(W: Coordinates) -> Array:
    """The left singular vectors of ``W``, each times the root of its singular value.

    For ``Z = V W``, this matrix ``P`` gives the paper's ``U Sigma^(1/2)`` as ``V P``. Its columns
    come strongest first, and are zero past the rank of ``W``. It has no derivative.
    """

    def of_first_rows(count: int) -> Array:
        rows = stop_gradient(W[:count])
        size = power_of_two(lengths(rows).max())
        Q = eigh(blocks.sum_over(lambda block: gram(block / size), rows))[1]
        # The eigenvalues would turn a zero singular value into the root of eps. These do not.
        squares = blocks.sum_over(lambda block: norm(Q.T @ block / size, 1) ** 2, rows)
        P = weigh_axes(Q, squares) * xp.sqrt(size)
        return xp.pad(P[:, xp.argsort(-squares, stable=True)], (0, len(W) - count))

    if choose_route(W.shape) is not Route.RESTRICTED:
        return of_first_rows(len(W))
    # The route for large data leaves W zero past its first rows.
    few = max(size_or(xp.any(W, 1).sum(), restricted.width(len(W))), 1)
    return cond(xp.any(W[few:]), partial(of_first_rows, len(W)), partial(of_first_rows, few))


def weigh_axes(Q: Array, squares: Array) -> Array:
    """`weighted_axes`, from the singular vectors of ``W`` and its squared singular values."""
    return Q * _power_above_cut(xp.sqrt(squares), 0.5)


def affinity_of(rows: Rows, power: Array | int) -> Array:
    """The affinity of embedded samples. It has a derivative in ``power``, even at a zero."""
    cosines = rows @ rows.T
    return xp.where(cosines == 0, 0, xp.abs(xp.where(cosines == 0, 1, cosines)) ** power)


def _power_above_cut(s: Array, exponent: float) -> Array:
    kept = s > _RANK_CUT * s.max()
    return xp.where(kept, xp.where(kept, s, 1) ** exponent, 0)
