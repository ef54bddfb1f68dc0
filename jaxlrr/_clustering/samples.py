"""The lengths of the samples, and which of them stand for the rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering.kmeans import spread
from jaxlrr._math.linalg import divide, finite, lengths, peak
from jaxlrr._math.programs import compiled_lightly
from jaxlrr._types import Data, PerSample, Scalar

# With this many samples for each node, the final graph has twice the nodes: it costs little more.
_PLENTY = 16


class Samples(NamedTuple):
    """What the search and the final cut share."""

    lengths: PerSample
    median: Scalar  # Of the lengths that are not zero.
    order: PerSample  # See `canonical_order`.
    chosen: Array  # The indices of the samples that the search sees, in that order.
    nodes: Array  # Likewise, of the nodes of the final graph.


@compiled_lightly()
def survey(X: Data, key: Array, *, most: int) -> Samples:
    """Measure the samples, and choose up to ``most``."""
    sizes = lengths(X)
    rising = jnp.sort(sizes)
    median = finite(rising[(len(rising) + jnp.sum(rising == 0) - 1) // 2])
    order, n = canonical_order(lax.stop_gradient(X)), len(sizes)
    chosen = order[spread(key, n, most)]
    nodes = order[spread(key, n, 2 * most)] if n > _PLENTY * most else chosen
    return Samples(sizes, jnp.where(median > 0, median, 1), order, chosen, nodes)


@compiled_lightly()
def equalising(samples: Samples, normalize: Array) -> PerSample:
    """The factors that bring the samples to their median length, or ones."""
    return jnp.where(normalize & (samples.lengths > 0), divide(samples.median, samples.lengths), 1)


def canonical_order(X: Data) -> Array:
    """An order of the samples that depends on their values alone, and not on their units.

    Random draws index into it, so the answer cannot depend on the order of the input.
    """
    # A direction that data is unlikely to be orthogonal to.
    return jnp.argsort(jnp.sin(jnp.arange(1, len(X) + 1, dtype=X.dtype)) @ (X / peak(X)))
