"""The building blocks: Gram matrices, exact products, decompositions and conjugate gradients.

JAX's own decompositions are wrapped here, since they can hang on a CPU in two ways. LAPACK can loop
for ever on entries that are not finite, so `eigh`, `thin_svd` and `qr` take those as zero. And in
JAX 0.10 a batch of decompositions holds one of XLA's threads while it waits for the others, so a
few batches at once can hold them all. On few cores, ``vmap`` therefore takes one matrix at a time.

In NumPy they use its own LAPACK. SciPy's has another pool of threads, and as the idle threads of
each spin, using the two in turn makes a small solve several times slower.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxlrr._backend.derivatives import custom_jvp
from jaxlrr._backend.engine import in_numpy, instead_of, while_loop, xp
from jaxlrr._backend.lanes import lanes_in_turn
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg.basics import divide, eps, finite, norm, power_of_two

# Round the entries of two columns to this many bits of each column's length. Then float32 holds
# their inner product exactly, with a bit to spare.
_BITS = 11
# With fewer rows, halving a product saves less than copying its halves costs.
_ROWS = 384


def gram(M: Array) -> Array:
    """``M M^T``. Of a large one, the blocks below the diagonal are mirrored, and not multiplied."""
    if len(M) < _ROWS or in_numpy():  # NumPy mirrors them itself.
        return M @ M.conj().T
    top, bottom = M[: len(M) // 2], M[len(M) // 2 :]
    corner = top @ bottom.conj().T
    return xp.block([[gram(top), corner], [corner.conj().T, gram(bottom)]])


def exact_product(P: Array, M: Array, low: Array | None = None) -> tuple[Array, float]:
    """``P^T (M + low)``, and the factor by which its rounding error is below a plain product's.

    ``low`` is what ``M`` lost when it was cast to float32, if anything.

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


T = TypeVar("T")

# --- Decompositions -------------------------------------------------------------------------------

# No program runs this many decompositions at once, so with this many cores a thread is always free.
_ENOUGH_CORES = 8
# The limit on the steps of conjugate gradients. With a good preconditioner they take one to five.
_MOST_STEPS = 500


def _has_few_cores() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # XLA sizes its pool of threads by these variables, if one is set.
    given = os.environ.get("PJRT_NPROC") or os.environ.get("NPROC") or ""
    threads = int(given) if given.isdigit() else cores or 1
    is_few = threads < _ENOUGH_CORES * jax.local_device_count()
    return is_few and jax.default_backend() == "cpu"


def _never_batched(decompose: Callable[[Array], T]) -> Callable[[Array], T]:
    looped = lanes_in_turn(decompose, on_any_mesh=True)
    differentiable = custom_jvp(lambda M: looped(M))
    differentiable.defjvp(lambda M, dM: (differentiable(*M), jax.jvp(decompose, M, dM)[1]))

    return instead_of(lambda M: differentiable(M) if _has_few_cores() else decompose(M))(decompose)


@_never_batched
def eigh(G: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors."""
    options = {} if in_numpy() else {"symmetrize_input": False}
    return tuple(xp.linalg.eigh(finite(G), **options))


@_never_batched
def thin_svd(M: Array) -> tuple[Array, Array, Array]:
    """``U``, the falling singular values and ``V^T``."""
    U, s, Vt = xp.linalg.svd(finite(M), full_matrices=False)
    return U, s, Vt


def orthonormal_svd(M: Array) -> tuple[Array, Array, Array]:
    """`thin_svd`, for a certificate that pays for what its factors lack of being orthonormal.

    CUDA's method leaves them up to 2,000 eps from that. One Newton-Schulz step squares the error.
    """
    U, s, Vt = thin_svd(M)
    return 1.5 * U - U @ (U.T @ U) / 2, s, 1.5 * Vt - (Vt @ Vt.T) @ Vt / 2


@_never_batched
def qr(M: Array) -> tuple[Array, Array]:
    """``Q``, with as many columns as the short side, and ``R``."""
    Q, R = xp.linalg.qr(finite(M))
    return Q, R


def _nan_if_it_fails(decompose: Callable[[Any], Any], M: Array) -> Any:
    """Where JAX gives NaN, NumPy raises an error."""
    try:
        return decompose(M)
    except np.linalg.LinAlgError:
        return M * np.nan


@_never_batched
@instead_of(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
def cholesky(G: Array) -> Array:
    """The lower factor. It holds NaN unless ``G`` is positive definite."""
    return _nan_if_it_fails(np.linalg.cholesky, G)


@_never_batched
def lower_inverse(L: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if in_numpy():
        return _nan_if_it_fails(np.linalg.inv, L)
    identity = xp.eye(len(L), dtype=L.dtype)
    return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)


def gram_eigh(M: Array) -> tuple[Array, Array]:
    """The singular values of ``M``, rising, and its left singular vectors.

    Singular values below ``sqrt(eps)`` times the largest are noise.
    """
    squares, Q = eigh(gram(M))
    return xp.sqrt(xp.maximum(squares, 0)), Q


def polar(M: Array) -> Array:
    """``M`` with each singular value that is not noise set to 1."""
    sigma, Q = gram_eigh(M)
    return (divide(Q, sigma * (sigma > 4 * eps(M) ** 0.5 * sigma[-1])) @ Q.T) @ M


class _Search(NamedTuple):
    """The state of conjugate gradients."""

    x: Any
    residual: Any
    direction: Any
    size: Array  # The square of the residual, as the preconditioner measures it.
    steps: Array


@precise
def conjugate_gradients(
    precondition: Callable[[T], T],
    inner: Callable[[T, T], Array],
    reduction: float,
    matvec: Callable[[T], T],
    b: T,
) -> T:
    """Solve ``matvec(x) = b`` until the residual has fallen by the factor ``reduction``.

    If ``inner`` gives an inner product for each column, then each column is a system of its own.
    JAX's ``cg`` would ignore the preconditioner in its test, and so stop before the weak directions
    are right.
    """

    def plus(a: T, factor: Array, b: T) -> T:
        return jax.tree.map(lambda a, b: a + factor * b, a, b)

    def is_unsolved(state: _Search) -> Array:
        return (state.size > reduction**2 * start.size) & (state.steps < _MOST_STEPS)

    def step(old: _Search) -> _Search:
        image, moves = matvec(old.direction), is_unsolved(old)
        length = divide(old.size * moves, inner(old.direction, image))
        residual = plus(old.residual, -length, image)
        guess = precondition(residual)
        size = inner(residual, guess)
        direction = plus(guess, divide(size * moves, old.size), old.direction)
        return _Search(plus(old.x, length, old.direction), residual, direction, size, old.steps + 1)

    guess = precondition(b)
    start = _Search(jax.tree.map(xp.zeros_like, b), b, guess, inner(b, guess), xp.int32(0))
    return while_loop(lambda state: is_unsolved(state).any(), step, start).x
