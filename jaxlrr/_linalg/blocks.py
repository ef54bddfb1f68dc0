"""Visit the columns of a long matrix in blocks, so that no temporary is as large as the matrix."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxlrr._backend.engine import fori_loop, in_numpy, varying_alike, xp
from jaxlrr._linalg.basics import exact_sum

T = TypeVar("T")

# The columns in a block. A CPU wants it to stay in the cache, and rows of exactly 8192 entries
# would all compete for the same cache lines. An accelerator wants few and large operations.
_CPU_COLUMNS, _OTHER_COLUMNS = 8000, 2**15
# NumPy makes each temporary in full, so it needs smaller blocks to stay in the cache.
_NUMPY_COLUMNS = 2000


def sum_over(function: Callable[[Array], T], X: Array) -> T:
    """The sum of ``function`` over the blocks of ``X``. A zero column must add nothing."""
    if X.shape[1] <= _CPU_COLUMNS:
        return function(X)
    if in_numpy():
        each = map(function, _blocks(X))
        return jax.tree.map(lambda *parts: np.sum(parts, 0, float).astype(X.dtype), *each)

    def run(columns: int) -> T:
        strips, width, count = _strips(X, columns)

        def add(i: Array, sums: tuple[T, T]) -> tuple[T, T]:
            start = xp.minimum(i * width, strips.shape[2] - width)
            is_new = start + xp.arange(width) >= i * width  # The last block overlaps.
            block = xp.where(is_new, lax.dynamic_slice_in_dim(strips, start, width, 2), 0)
            # Carry what each sum rounds off, or the error would grow with the number of blocks.
            part = jax.tree.map(xp.add, function(block.reshape(len(X), -1)), sums[1])
            pairs = jax.tree.map(exact_sum, sums[0], part)
            return jax.tree.transpose(jax.tree.structure(part), None, pairs)

        zero = jax.tree.map(xp.zeros_like, jax.eval_shape(function, X[:, :1]))
        return fori_loop(0, count, add, varying_alike(((zero, zero), X))[0])[0]

    return _by_platform(run)


def map_over(
    function: Callable[[Array], Sequence[Array]], X: Array, axes: Sequence[int]
) -> list[Array]:
    """``function(X)``, for a function that treats each column alone.

    Its result i must have the samples along the axis ``axes[i]``.
    """
    if in_numpy():
        return list(map(xp.concatenate, zip(*map(function, _blocks(X)), strict=True), axes))
    shapes = jax.eval_shape(function, X[:, :1])

    def with_columns(i: int, *sizes: int) -> tuple[int, ...]:
        return *shapes[i].shape[: axes[i]], *sizes, *shapes[i].shape[axes[i] + 1 :]

    def run(columns: int) -> list[Array]:
        strips, width, count = _strips(X, columns)

        def fill(j: Array, results: list[Array]) -> list[Array]:
            block = lax.dynamic_slice_in_dim(strips, j * width, width, 2)
            parts = function(block.reshape(len(X), -1))
            parts = [x.reshape(with_columns(i, -1, width)) for i, x in enumerate(parts)]
            return [
                lax.dynamic_update_slice_in_dim(whole, part, j * width, axis + 1)
                for whole, part, axis in zip(results, parts, axes, strict=True)
            ]

        zero = [xp.zeros(with_columns(i, *strips.shape[1:]), x.dtype) for i, x in enumerate(shapes)]
        results = fori_loop(0, count, fill, varying_alike((zero, X))[0])
        return [x.reshape(with_columns(i, -1)) for i, x in enumerate(results)]

    return _by_platform(run)


def sample_columns(X: Array, count: int) -> Array:
    """About ``count`` columns: one from each of equal stretches, at places with no period."""
    strips, each, _ = _strips(X, count)
    each = -(-each // strips.shape[1])
    places = (np.arange(each) + np.random.default_rng(0).random(each)) * strips.shape[2] / each
    return strips[:, :, places.astype(np.int32)].reshape(len(X), -1)


def _blocks(X: Array) -> list[Array]:
    """For NumPy, whose blocks need not have one width."""
    return xp.array_split(X, -(-X.shape[1] // _NUMPY_COLUMNS), 1)


def _strips(X: Array, columns: int) -> tuple[Array, int, int]:
    """``X`` cut into strips of columns, the width of a block in each, and the number of blocks.

    There is a strip for each device, or fewer if the columns do not divide evenly. A block takes
    columns from every strip, so a matrix that is split over the devices stays so.
    """
    strips = X.reshape(len(X), math.gcd(X.shape[1], jax.device_count()), -1)
    return strips, min(columns, strips.shape[2]), -(-strips.shape[2] // columns)


def _by_platform(run: Callable[[int], T]) -> T:
    return lax.platform_dependent(
        cpu=partial(run, _CPU_COLUMNS), default=partial(run, _OTHER_COLUMNS)
    )
