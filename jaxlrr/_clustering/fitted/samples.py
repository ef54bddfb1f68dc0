"""Which samples stand for the rest: those that the search sees, and the nodes of the graph."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._backend.tracing import bucket
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._linalg.basics import peak, pseudorandom

#: By default, past this many samples the graph is on some of them.
MAX_DENSE = 2048
#: Past this many samples, sorting them or tying each to all the nodes would outlast the solve.
HUGE = 2**17
# So of such data, only this many are sorted.
_SORTED = 2**15
# The final graph may have this many nodes, however low ``max_dense`` is.
_FEWEST_NODES = 1024
# With this many samples for each node, the final graph has twice the nodes: it costs little more.
_PLENTY = 16
# A draw is filled up to one of these sizes, so that what is done with it rarely compiles again.
# The large ones avoid powers of two, at which a CPU transposes a matrix ten times more slowly.
_SIZES = 128, 576, 1056, 2080, 4128


class Draw(NamedTuple):
    """The indices of some samples. Any that only fill it up come last, and are past the end."""

    searched: Array
    nodes: Array


def draw(
    X: Data,
    present: PerSample,
    seed: Scalar,
    max_dense: int = MAX_DENSE,
    searched: int = 1024,
    views: tuple[int, ...] = (),
) -> Draw:
    """Sort the samples along a fixed direction, and draw one from each of equal stretches.

    The draw then depends on the values of the samples, and not on their order. Of `HUGE` data,
    though, only a part is sorted. Nor does it depend on the order of ``views`` of these heights.
    """
    X, n, nodes = lax.stop_gradient(X), len(present), max(max_dense, _FEWEST_NODES)
    nodes *= 2 if n > _PLENTY * nodes else 1
    some = jnp.arange(n)
    if n > HUGE and nodes <= _SORTED:
        some = _one_from_each_stretch(n, _SORTED, _SORTED, seed)
        X, present = X[:, some], present[some]
    rows = np.hstack([np.arange(1, height + 1) for height in (*views, len(X) - sum(views))])
    along = np.sin(rows).astype(X.dtype) @ (X / peak(X))  # No data is orthogonal to it.
    order, count = some[jnp.argsort(jnp.where(present, along, jnp.inf))], present.sum()

    def of_at_most(limit: int) -> Array:
        size, taken = bucket(min(n, limit), _SIZES), jnp.clip(count, 1, limit)
        found = order[_one_from_each_stretch(count, taken, size, seed)]
        return jnp.where(jnp.arange(size) < taken, found, n).astype(jnp.int32)

    return Draw(of_at_most(searched), of_at_most(nodes))


def take(M: Array, indices: Array) -> Array:
    """The entries of a draw along the last axis of ``M``, with zeros where it was filled up."""
    return jnp.take(M, indices, -1, mode="fill", fill_value=0)


def _one_from_each_stretch(
    count: Scalar | int, stretches: Scalar | int, size: int, seed: Scalar
) -> Array:
    """Cut ``range(count)`` into nearly equal ``stretches``, and draw a number from each.

    The result has ``size`` entries, of which any past ``stretches`` mean nothing.
    """
    index = jnp.arange(size + 1)
    # This is index * count // stretches, which could overflow.
    edges = index * (count // stretches) + index * (count % stretches) // stretches
    lengths = jnp.diff(edges)
    uniform = pseudorandom(jnp.arange(size, dtype=jnp.uint32) + seed, 1)[:, 0] + 0.5
    return edges[:-1] + jnp.minimum((uniform * lengths).astype(jnp.int32), lengths - 1)
