"""Which samples stand for the rest: those that the search sees, and the nodes of the graph."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import xp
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


class Draw(NamedTuple):
    """The indices of some samples. If too few are present, absent ones come last."""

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
    X, n, nodes = stop_gradient(X), len(present), max(max_dense, _FEWEST_NODES)
    nodes = nodes * (2 if n > _PLENTY * nodes else 1)
    some = xp.arange(n)
    if n > HUGE and nodes <= _SORTED:
        some = _one_from_each_stretch(n, _SORTED, seed)
        X, present = X[:, some], present[some]
    rows = np.hstack([np.arange(1, height + 1) for height in (*views, len(X) - sum(views))])
    along = np.sin(rows).astype(X.dtype) @ (X / peak(X))  # No data is orthogonal to it.
    order, count = some[xp.argsort(xp.where(present, along, xp.inf), stable=True)], present.sum()

    def of_at_most(limit: int) -> Array:
        size = min(n, limit)
        return order[_one_from_each_stretch(xp.maximum(count, size), size, seed)].astype(xp.int32)

    return Draw(of_at_most(searched), of_at_most(nodes))


def _one_from_each_stretch(count: Scalar | int, stretches: int, seed: Scalar) -> Array:
    """Cut ``range(count)`` into nearly equal ``stretches``, and draw a number from each."""
    index = xp.arange(stretches + 1)
    # This is index * count // stretches, which could overflow.
    edges = index * (count // stretches) + index * (count % stretches) // stretches
    lengths = xp.diff(edges)
    uniform = pseudorandom(xp.arange(stretches, dtype=xp.uint32) + seed, 1)[:, 0] + 0.5
    return edges[:-1] + xp.minimum((uniform * lengths).astype(xp.int32), lengths - 1)
