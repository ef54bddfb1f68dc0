"""Matrix products that are quicker, or more exact, than the plain ones."""

import math

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import eps, norm, power_of_two

# Columns of this many bits have inner products that float32 holds exactly, with a bit to spare.
_BITS = 11
# With fewer rows, halving a product saves less than copying its halves costs.
_ROWS = 384


def gram(M: Array) -> Array:
    """``M M^T``. Of a large one, the blocks below the diagonal are mirrored, and not multiplied."""
    if len(M) < _ROWS:
        return M @ M.conj().T
    top, bottom = M[: len(M) // 2], M[len(M) // 2 :]
    corner = top @ bottom.conj().T
    return jnp.block([[gram(top), corner], [corner.conj().T, gram(bottom)]])


def exact_product(P: Array, M: Array, low: Array | None = None) -> tuple[Array, float]:
    """``P^T (M + low)``, and the factor by which its rounding error is below a plain product's.

    In float32 it is as exact as in float64, which some hardware lacks. Each column is cut into
    slices on a grid so coarse that their products and sums do not round (the Ozaki scheme). Only
    the products of the last slices do, and those are tiny.
    """
    # What the first slice leaves is longer than one step of its grid by up to sqrt(rows) / 2.
    more_bits = max(_BITS + 1 - math.ceil(math.log2(len(P)) / 2), 0)

    def slices(M: Array) -> tuple[Array, Array, Array]:
        coarse = power_of_two(norm(M, 0)) * 2.0 ** (1 - _BITS)
        fine = coarse * 2.0**-more_bits
        first = _to_multiples(M, coarse)
        second = _to_multiples(M - first, fine)
        return first, second, (M - first) - second

    (P1, P2, P3), (M1, M2, M3) = slices(P), slices(M)
    exact = P1.T @ M1 + (P1.T @ M2 + P2.T @ M1)
    rest = P2.T @ M2 + P3.T @ (M1 + M2) + P.T @ (M3 if low is None else M3 + low)
    return exact + rest, 2.0 ** -(_BITS + more_bits)


def _to_multiples(M: Array, step: Array) -> Array:
    """Round to multiples of a power of two, by adding a number whose last bit is worth ``step``."""
    large = step * (1.5 / eps(M))
    return (M + large) - large
