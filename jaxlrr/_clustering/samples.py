"""Which samples stand for the rest, and how long a typical one is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering.kmeans import spread
from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import finite, peak
from jaxlrr._types import Data, PerSample, Scalar

# The search sees this many samples, and the final graph has at least as many nodes.
_SEARCHED = 1024
# With this many samples for each node, the final graph has twice the nodes: it costs little more.
_PLENTY = 16
#: Past this many samples, sorting them or tying each to all the nodes would outlast the solve.
HUGE = 2**17


class Samples(NamedTuple):
    """Indices of samples, in an order that depends on their values alone.

    Random draws index into that order, so no answer depends on the order of the input. Of `HUGE`
    data, though, only a part is ordered.
    """

    order: Array
    searched: Array
    nodes: Array  # Of the final graph.


@jit_unoptimised
def ordered(X: Data, present: PerSample, key: Array, *, max_dense: int) -> Samples:
    """Order the samples, with the absent ones last, and draw from them."""
    X, n, nodes = lax.stop_gradient(X), len(present), max(max_dense, _SEARCHED)
    nodes *= 2 if n > _PLENTY * nodes else 1
    some = spread(key, n, n if n <= HUGE else max(HUGE // 4, nodes))
    if len(some) < n:
        X, present = X[:, some], present[some]
    direction = jnp.sin(jnp.arange(1, len(X) + 1, dtype=X.dtype))  # No data is orthogonal to it.
    places = jnp.where(present, direction @ (X / peak(X)), jnp.inf)
    order = some[jnp.argsort(places)].astype(jnp.int32)
    return Samples(order, *(order[spread(key, len(order), x)] for x in (_SEARCHED, nodes)))


def median_length(sizes: PerSample) -> Scalar:
    """The median of the lengths that are not zero, or 1."""
    rising = jnp.sort(sizes)
    median = finite(rising[(len(rising) + jnp.sum(rising == 0) - 1) // 2])
    return jnp.where(median > 0, median, 1)
