"""JAX's decompositions of one matrix, made safe from the two ways in which they hang on a CPU.

LAPACK can loop for ever on entries that are not finite, so those count as zero. And in JAX 0.10 a
batch of decompositions holds one of XLA's threads while it waits for the others, so a few batches
at once can hold them all. On few cores, ``vmap`` therefore decomposes one matrix at a time.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, finite
from jaxlrr._linalg.products import gram
from jaxlrr._tracing import lanes_in_turn, precise, while_loop

T = TypeVar("T")

# A program has fewer decompositions than this that can run at once.
_ENOUGH_CORES = 8
# Of conjugate gradients. With a good preconditioner they take one to five.
_MOST_STEPS = 500


def _has_few_cores() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_few = (cores or 1) < _ENOUGH_CORES * jax.local_device_count()
    return is_few and jax.default_backend() == "cpu"


def _never_batched(decompose: Callable[[Array], T]) -> Callable[[Array], T]:
    looped = lanes_in_turn(decompose, on_any_mesh=True)
    differentiable = jax.custom_jvp(lambda M: looped(M))
    differentiable.defjvp(lambda M, dM: (differentiable(*M), jax.jvp(decompose, M, dM)[1]))

    @functools.wraps(decompose)
    def wrapper(M: Array) -> T:
        return differentiable(M) if _has_few_cores() else decompose(M)

    return wrapper


@_never_batched
def eigh(G: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors."""
    return tuple(jnp.linalg.eigh(finite(G), symmetrize_input=False))


@_never_batched
def thin_svd(M: Array) -> tuple[Array, Array, Array]:
    """``U``, the falling singular values and ``V^T``."""
    U, s, Vt = jnp.linalg.svd(finite(M), full_matrices=False)
    return U, s, Vt


@_never_batched
def qr(M: Array) -> tuple[Array, Array]:
    """``Q``, with as many columns as the short side, and ``R``."""
    Q, R = jnp.linalg.qr(finite(M))
    return Q, R


@_never_batched
def cholesky(G: Array) -> Array:
    """The lower factor. It holds NaN unless ``G`` is positive definite."""
    return lax.linalg.cholesky(G, symmetrize_input=False)


@_never_batched
def lower_inverse(L: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    identity = jnp.eye(len(L), dtype=L.dtype)
    return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)


def gram_eigh(M: Array) -> tuple[Array, Array]:
    """The singular values of ``M``, rising, and its left singular vectors.

    Singular values below ``sqrt(eps)`` times the largest are noise.
    """
    squares, Q = eigh(gram(M))
    return jnp.sqrt(jnp.maximum(squares, 0)), Q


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
    start = _Search(jax.tree.map(jnp.zeros_like, b), b, guess, inner(b, guess), jnp.int32(0))
    return while_loop(lambda state: is_unsolved(state).any(), step, start).x
