"""JAX's decompositions of one matrix, made safe from the two ways in which they hang on a CPU.

LAPACK can loop for ever on entries that are not finite, so those count as zero. And in JAX 0.10 a
batch of decompositions holds one of XLA's threads while it waits for the others, so a few batches
at once can hold them all. On few cores, ``vmap`` therefore decomposes one matrix at a time.
"""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, finite
from jaxlrr._linalg.products import gram
from jaxlrr._tracing import lanes_in_turn

T = TypeVar("T")

# A program has fewer decompositions than this that can run at once.
_ENOUGH_CORES = 8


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
