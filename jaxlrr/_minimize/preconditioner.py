"""An approximate inverse of ``sum_i mu_i K_i^T K_i``, for the linear maps ``K_i`` of an objective.

In this field a term nearly always acts on one side of an unknown matrix, as in ``X Z`` or in the
differences between the columns of ``Z``. Then ``K_i^T K_i Z`` is ``P_i Z`` or ``Z Q_i``, and the
sum is ``P Z + Z Q``, which the eigenvectors of ``P`` and ``Q`` invert exactly. Any other map counts
as a multiple of the identity. Each unknown is treated alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlrr._backend.engine import cond, for_each, xp
from jaxlrr._backend.types import Scalar
from jaxlrr._linalg.basics import divide, eps, pseudorandom_like
from jaxlrr._linalg.decompositions import eigh

# A side is left out if its matrices would have this many times the entries of the unknown, unless
# they are small. Otherwise a dictionary of 100 atoms for n pixels would cost an n x n matrix.
_TOO_LONG, _SMALL = 16, 2**18
# A side fits a map if it gives the image of a probe to within this fraction.
_FITS = 0.01


class Sides(NamedTuple):
    """The map ``Z -> P Z + Z Q + gain Z``, for each matrix of a stack. A long side is ``None``."""

    P: Array | None
    Q: Array | None
    gain: Array


class Eigenbasis(NamedTuple):
    """The eigenvectors of one side."""

    vectors: Array
    is_needed: Scalar  # Whether any term acts on this side.


class Preconditioner(NamedTuple):
    """The inverse of `Sides`: in the two bases, it multiplies each entry by its own factor."""

    left: Eigenbasis | None
    right: Eigenbasis | None
    factors: Array

    def __call__(self, x: Array) -> Array:
        def turned(M: Array, basis: Eigenbasis | None, product: Callable) -> Array:
            if basis is None:
                return M
            return cond(basis.is_needed, product, lambda M, _: M, M, basis.vectors)

        M = turned(_as_stack(x), self.left, lambda M, U: U.mT @ M)
        M = turned(M, self.right, lambda M, V: M @ V) * self.factors
        M = turned(M, self.right, lambda M, V: M @ V.mT)
        return _from_stack(turned(M, self.left, lambda M, U: U @ M), x)


def sides_of(normal: Callable[[Array], Array], x: Array) -> Sides:
    """Read the `Sides` off the linear map ``normal = K^T K``, on arrays like ``x``."""

    def apply(M: Array) -> Array:
        return _as_stack(normal(_from_stack(M, x)))

    def squares(M: Array) -> Array:
        return xp.sum(M * M, (1, 2), keepdims=True)

    probe = pseudorandom_like(_as_stack(x))
    image = apply(probe)
    gain = xp.maximum(xp.sum(probe * image, (1, 2), keepdims=True), 0) / squares(probe)

    def fits(guess: Array) -> Array:
        return squares(guess - image) <= _FITS**2 * squares(image)

    # A side that does not fit is worse than none, and can make the iteration diverge.
    is_open, uses_gain = ~fits(gain * probe), xp.ones_like(gain, bool)
    if (P := _left_factor(apply, probe)) is not None:
        uses_gain = ~(is_open & fits(P @ probe))
        P = P * ~uses_gain
    if (Q := _left_factor(lambda M: apply(M.mT).mT, probe.mT)) is not None:
        uses_Q = is_open & uses_gain & fits(probe @ Q)
        Q, uses_gain = Q * uses_Q, uses_gain & ~uses_Q
    return Sides(P, Q, gain * uses_gain)


def _left_factor(apply: Callable[[Array], Array], like: Array) -> Array | None:
    """The ``P`` for which ``apply(Z) = P Z``, if there is one, from slices of the identity."""
    count, m, n = like.shape
    if count * m * m > max(_TOO_LONG * like.size, _SMALL):
        return None

    def columns_from(start: Array) -> Array:
        identity = xp.arange(m)[:, None] == start + xp.arange(n)
        return apply(xp.zeros_like(like) + identity)

    parts = for_each(columns_from, xp.arange(0, m, n))
    return xp.moveaxis(parts, 0, 2).reshape(count, m, -1)[..., :m]


def inverse_of(sides: Sides) -> Preconditioner:
    """Decompose the sides. A direction that no term acts on gets a large but finite factor."""

    def decomposed(M: Array | None) -> tuple[Eigenbasis | None, Array]:
        if M is None:
            return None, xp.zeros((1, 1), sides.gain.dtype)
        values, vectors = cond(xp.any(M), jax.vmap(eigh), lambda M: (M[:, 0], M), M)
        return Eigenbasis(vectors, xp.any(M)), xp.maximum(values, 0)

    (left, p), (right, q) = decomposed(sides.P), decomposed(sides.Q)
    values = p[:, :, None] + q[:, None, :] + sides.gain
    least = eps(values) * values.max((1, 2), keepdims=True)
    return Preconditioner(left, right, divide(1, xp.maximum(values, least)))


def _axes(x: Array) -> np.ndarray:
    """The order of the axes that puts the two longest last. Those make the matrices."""
    longest = np.argsort(x.shape, kind="stable")[-2:]
    return np.argsort(np.isin(np.arange(x.ndim), longest), kind="stable")


def _as_stack(x: Array) -> Array:
    moved = xp.atleast_2d(x.transpose(_axes(x)))
    return moved.reshape(-1, *moved.shape[-2:])


def _from_stack(stack: Array, like: Array) -> Array:
    axes = _axes(like)
    return stack.reshape([like.shape[i] for i in axes]).transpose(np.argsort(axes))
