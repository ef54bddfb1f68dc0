"""The left half of an SVD from sums over the columns, for a matrix that is seen only in blocks.

A plain Gram matrix loses the directions below ``sqrt(eps)`` times the strongest. That of rows which
are already nearly orthogonal loses none, since each entry rounds on the scale of its own two rows.
So the rows are rotated to a guess at the axes, and their Gram matrix improves the guess.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import divide, eps, norm, orthogonality_error
from jaxlrr._linalg.decompositions import eigh
from jaxlrr._linalg.products import gram
from jaxlrr._linalg.svd import NOISE_LEVEL, graded_svd, principal_axes, rotation_error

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


@jit_unoptimised
def guess_axes(G: Array) -> Axes:
    """Axes to start from, for the plain Gram matrix of some of the columns."""
    s, U = principal_axes(G)
    return Axes(U, s, s, jnp.array(True))


@jit_unoptimised
def refine_axes(U: Array, G: Array) -> Axes:
    """The axes of ``X``, for ``G = rotated_gram(X, U)``.

    Their error has three causes: the ``rounding`` of the rotation, the uncertainty in the cosines
    between the rotated rows, and the SVD's own error. Another pass reduces only the second.
    """
    lengths = jnp.sqrt(jnp.diag(G))
    cosines = jnp.where(jnp.eye(len(G), dtype=bool), 1, divide(divide(G, lengths).T, lengths))
    squares, vectors = eigh(cosines)
    missed = norm((vectors * squares) @ vectors.T - cosines, 1).max() / 2
    uncertainty, squares = jnp.maximum(_COSINES * eps(G), missed), jnp.maximum(squares, eps(G))
    K = lengths[:, None] * vectors * jnp.sqrt(squares)  # So that G = K K^T.

    rounding = rotation_error(U, norm(U @ K, 1))
    left, s, right, own_error = graded_svd(K, rounding < NOISE_LEVEL * lengths, 32 * eps(G))
    U = U @ left
    rounding = norm(left.T * rounding, 1) + (uncertainty + orthogonality_error(U)) * s
    from_cosines = s * jnp.minimum(uncertainty * (right**2 @ (1 / squares)), 1)
    error = rounding + from_cosines + s * own_error
    is_real = error < NOISE_LEVEL * s
    return Axes(U, s * is_real, error + s * ~is_real, jnp.any(from_cosines > 4 * rounding))
