"""The leading eigenvectors of a normalised affinity ``D^(-1/2) W D^(-1/2)``.

They come from subspace iteration: a block of vectors is multiplied by a polynomial of the matrix
that damps the unwanted eigenvalues, and is then rotated to the best approximations in its span.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, norm, pseudorandom, root
from jaxlrr._linalg.decompositions import eigh, qr
from jaxlrr._tracing import varying_alike, while_loop

# Eigenvalues too close to settle in this many rounds give no clear cut anyway.
_ROUNDS = 6
# A vector has settled at a residual of this fraction of its eigenvalue's lead over the block's
# last.
_SETTLED = 0.03


class Spectrum(NamedTuple):
    """Falling eigenvalues, their vectors, and the degrees. An isolated sample has a zero row."""

    values: Array
    vectors: Array
    images: Array  # The matrix times the vectors. They are nearly the vectors times the values.
    degrees: Array


class _Block(NamedTuple):
    """What one round hands to the next."""

    values: Array
    vectors: Array
    images: Array
    is_settled: Array
    rounds: Array


def inverse_root(degrees: Array) -> Array:
    """The diagonal of ``D^(-1/2)``, with zero for an isolated sample."""
    return divide(1, root(degrees * (degrees > eps(degrees) * degrees.max())))


def normalise_affinity(W: Array) -> Array:
    """``D^(-1/2) W D^(-1/2)``."""
    scale = inverse_root(W.sum(1))
    return scale[:, None] * W * scale


def jumps(values: Array, tiny: Array | float) -> Array:
    """For k = 1, 2, ..., the ratio of the Laplacian's eigenvalue k + 1 to its eigenvalue k.

    Those are 1 minus the ``values``. A graph of k parts that are nearly disconnected has k small
    ones, and then a jump. Each is first raised by ``tiny``.
    """
    rising = jnp.maximum(1 - values, 0) + tiny
    return rising[..., 1:] / rising[..., :-1]


def leading_eigenvectors(W: Array, wanted: Array, width: int) -> Spectrum:
    """``width`` eigenpairs for the affinity ``W``, of which the first ``wanted`` are accurate."""
    degrees = W.sum(1)
    is_connected = inverse_root(degrees)[:, None] > 0
    matrix, is_wanted = normalise_affinity(W), jnp.arange(min(width, len(W))) < wanted

    def one_round(block: _Block) -> _Block:
        Q = qr(_chebyshev(matrix, block.vectors, jnp.clip(block.values[-1], 0.01, 0.99)))[0]
        image = matrix @ Q
        values, rotation = (x[..., ::-1] for x in eigh(Q.T @ image))
        vectors, images = Q @ rotation, image @ rotation
        residuals = norm(images - vectors * values, 0)
        is_loose = residuals > _SETTLED * (values - values[-1]) + 1e-4
        return _Block(values, vectors, images, ~jnp.any(is_loose & is_wanted), block.rounds + 1)

    vectors = pseudorandom(jnp.arange(len(W)), len(is_wanted)) * is_connected
    start = _Block(jnp.full_like(vectors[0], 0.5), vectors, vectors, jnp.array(False), jnp.int32(0))
    found = while_loop(lambda x: ~x.is_settled & (x.rounds < _ROUNDS), one_round, start)
    return Spectrum(found.values, found.vectors * is_connected, found.images, degrees)


def _chebyshev(matrix: Array, vectors: Array, highest: Array) -> Array:
    """Multiply by the polynomial that is small from -1 to ``highest``, and then rises fastest."""
    centre, radius = (highest - 1) / 2, (highest + 1) / 2
    # The top eigenvalue, 1, may outgrow the rest by exp(11), which leaves them some of float32's
    # digits. A higher degree than 24 would only delay the test of whether they have settled.
    degree = jnp.clip(11 / jnp.arccosh((1 - centre) / radius), 2, 24).astype(jnp.int32)

    def raise_degree(i: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        before, last = last_two
        image = (matrix @ last - centre * last) / radius
        return last, jnp.where(i == 0, image, 2 * image - before)

    start = varying_alike((vectors, vectors))
    return lax.fori_loop(jnp.zeros_like(degree), degree, raise_degree, start)[1]
