"""Visit the columns of a long matrix in blocks, so that no temporary is as large as the matrix."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import exact_sum
from jaxlrr._tracing import varying_alike

T = TypeVar("T")

# A CPU wants a block to stay in its cache, and an accelerator wants few and large operations.
_CPU_COLUMNS, _OTHER_COLUMNS = 2**12, 2**15


def summed(function: Callable[[Array], T], X: Array) -> T:
    """The sum of ``function`` over the blocks of ``X``. A zero column must add nothing."""

    def run(columns: int) -> T:
        strips, width, count = _strips(X, columns)

        def add(i: Array, sums: tuple[T, T]) -> tuple[T, T]:
            start = jnp.minimum(i * width, strips.shape[2] - width)
            is_new = start + jnp.arange(width) >= i * width  # The last block overlaps.
            block = jnp.where(is_new, lax.dynamic_slice_in_dim(strips, start, width, 2), 0)
            # Carry what each sum rounds off, or the error would grow with the number of blocks.
            part = jax.tree.map(jnp.add, function(block.reshape(len(X), -1)), sums[1])
            pairs = jax.tree.map(exact_sum, sums[0], part)
            return jax.tree.transpose(jax.tree.structure(part), None, pairs)

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, X[:, :1]))
        return lax.fori_loop(0, count, add, varying_alike(((zero, zero), X))[0])[0]

    return _by_platform(run)


def mapped(function: Callable[[Array], T], X: Array) -> T:
    """``function(X)``, for a function that treats each column alone and keeps that axis last."""

    def run(columns: int) -> T:
        strips, width, count = _strips(X, columns)

        def fill(i: Array, results: T) -> T:
            block = lax.dynamic_slice_in_dim(strips, i * width, width, 2)

            def write(whole: Array, part: Array) -> Array:
                part = part.reshape(*whole.shape[:-1], width)
                return lax.dynamic_update_slice_in_dim(whole, part, i * width, whole.ndim - 1)

            return jax.tree.map(write, results, function(block.reshape(len(X), -1)))

        shapes = jax.eval_shape(function, X[:, :1])
        zero = jax.tree.map(lambda x: jnp.zeros(x.shape[:-1] + strips.shape[1:], x.dtype), shapes)
        results = lax.fori_loop(0, count, fill, varying_alike((zero, X))[0])
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), results)

    return _by_platform(run)


def _strips(X: Array, columns: int) -> tuple[Array, int, int]:
    """``X`` as one strip for each device, the width of a block in each, and the number of blocks.

    A block takes columns from every strip, so a matrix that is split over the devices stays so.
    """
    strips = X.reshape(len(X), math.gcd(X.shape[1], jax.device_count()), -1)
    count = -(-strips.shape[2] // columns)
    return strips, -(-strips.shape[2] // count), count


def _by_platform(run: Callable[[int], T]) -> T:
    return lax.platform_dependent(
        cpu=partial(run, _CPU_COLUMNS), default=partial(run, _OTHER_COLUMNS)
    )
