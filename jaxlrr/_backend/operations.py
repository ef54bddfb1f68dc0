"""The few operations on arrays that NumPy and JAX spell differently."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._backend.engine import in_numpy, instead_of

T = TypeVar("T")


@instead_of(lax.optimization_barrier)
def barrier(tree: T) -> T:
    """The same values. A compiler may not merge what made them into what uses them."""
    return tree


@instead_of(lambda which, *cases: lax.select_n(which, *jnp.broadcast_arrays(*cases)))
def select(which: Array, *cases: Array) -> Array:
    """The case with the index ``which``, broadcast to the shape of them all."""
    return np.broadcast_arrays(*cases)[which]  # type: ignore[return-value]


@instead_of(lambda x, index, values: x.at[index].set(values))
def updated(x: Any, index: Any, values: Any) -> Array:
    """A copy of ``x``, with ``x[index] = values``."""
    x = x.copy()
    x[index] = values
    return x


@instead_of(lambda mask: jnp.nonzero(mask, size=len(mask))[0])
def where_true(mask: Array) -> Any:
    """The indices of the true entries. In JAX, zeros fill them up to the length of the mask."""
    return np.flatnonzero(mask)


@instead_of(functools.partial(jax.ops.segment_sum, indices_are_sorted=True))
def segment_sum(rows: Array, segments: Array, count: int) -> Any:
    """The sum of the rows in each of ``count`` segments, which are in order and not empty."""
    return np.add.reduceat(rows, np.searchsorted(segments, np.arange(count)))


@instead_of(lax.top_k)
def top_k(M: Any, k: int) -> tuple[Any, Any]:
    """The ``k`` largest entries of each row, falling, and their columns. Ties fall either way."""
    rows, columns = np.arange(len(M))[:, None], np.argpartition(M, -k)[:, -k:]
    columns = columns[rows, np.argsort(-M[rows, columns])]
    return M[rows, columns], columns


def sparse_matrix(entries: Array, columns: Array, width: int) -> Any:
    """The matrix whose row i has ``entries[i]`` in ``columns[i]``, and zeros elsewhere.

    JAX holds it dense, since at the sizes of our graphs its sparse products are no quicker.
    """
    height, each = entries.shape
    if not in_numpy():
        zero = jnp.zeros((height, width), entries.dtype)
        return zero.at[jnp.arange(height)[:, None], columns].add(entries)
    from scipy.sparse import csr_array  # Slow to import, and a dense graph does not need it.

    starts = each * np.arange(height + 1)
    return csr_array((entries.ravel(), columns.ravel(), starts), (height, width))
