"""The graph on embedded samples: each edge weighs a power of the cosine between its two ends.

The dense graph, ``neighbours = 0``, is the paper's affinity. A sparse one keeps each sample's
strongest edges, scales them to sum to 1, and is then made symmetric. Both are held as matrices,
whose products are as quick as sparse ones at these sizes. Labels need no more than float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._cluster.cut import Cut, cut
from jaxlrr._cluster.eigenvectors import Spectrum, leading_eigenvectors
from jaxlrr._compile import jit
from jaxlrr._linalg.basics import finite
from jaxlrr._types import Scalar

#: The sparse graphs that the search tries. Few neighbours follow a curved class, and many are
#: steadier. The first is also what ``graph="neighbours"`` means.
NEIGHBOURS = 6, 20

#: The number of neighbours that stands for the dense graph.
DENSE = 0

# Samples whose cosine is this close to 1 are copies of each other.
_SAME = 2e-6
# A sample whose edges weigh less than this in all is its own neighbour.
_LONELY = 1e-8


class GraphOptions(NamedTuple):
    """What must be known of a graph and its cut to compile them."""

    power: float = 4
    embedding: str = "unit"  # How the rows of the eigenvectors are scaled.
    max_neighbours: int = max(NEIGHBOURS)
    width: int = 64  # The number of eigenvectors that are carried, and so the most clusters.


def width_for(eigenvectors: int) -> int:
    """The width that gives this many eigenvectors. Spare ones speed the iteration."""
    return -(-(eigenvectors + 8) // 32) * 32


def cosines(rows: Array, others: Array, signed: Array | bool) -> Array:
    """The absolute cosines between two sets of unit rows or, if ``signed``, the positive ones.

    In a subspace, ``-x`` is as near to ``x`` as can be. About a centre, it is as far as can be.
    """
    rows, others = (finite(x).astype(jnp.float32) for x in (rows, others))
    products = rows @ others.T
    return jnp.maximum(products, jnp.where(signed, 0, -products))


class Neighbourhood(NamedTuple):
    """How near some samples are to each other: what all the graphs on them have in common.

    In a sparse graph, copies would be one another's only neighbours. So they share one node, and
    are left out of ``strongest`` and ``nearest``.
    """

    cosines: Array
    node_of: Array  # Each sample's own index, or that of the sample of which it is a copy.
    strongest: Array  # Each sample's largest cosines with others, falling.
    nearest: Array  # The indices of those others.


def neighbourhood(rows: Array, signed: Array | bool, options: GraphOptions) -> Neighbourhood:
    """The neighbourhood of the samples that are embedded as these unit rows."""
    C, index = cosines(rows, rows, signed), jnp.arange(len(rows))
    is_copy = jnp.any((C > 1 - _SAME) & (index < index[:, None]), 1)
    node_of = lax.cond(
        is_copy.any(),
        lambda: jnp.where(is_copy, jnp.argmax(C * ~is_copy, 1), index),
        lambda: jnp.where(is_copy, 0, index),  # Just index, in the other branch's sharding.
    )
    others = jnp.where(is_copy | (index == index[:, None]), 0, C)
    return Neighbourhood(C, node_of, *lax.top_k(others, min(options.max_neighbours, len(C))))


def sparse_weights(C: Array, strongest: Array, neighbours: Scalar, power: float) -> Array:
    """Keep the edges to each sample's ``neighbours``, with any ties, and make them sum to 1."""
    weights = jnp.where(strongest[:, neighbours - 1, None] <= C, C**power, 0)
    return weights / jnp.maximum(weights.sum(1, keepdims=True), _LONELY)


@jit
def cut_graph(
    near: Neighbourhood,
    neighbours: Scalar,
    k: Scalar,
    eigenvectors: Scalar,
    *,
    options: GraphOptions,
) -> Cut:
    """Build the graph with this many ``neighbours``, and `cut` it into ``k`` clusters."""
    C, index = near.cosines, jnp.arange(len(near.cosines))

    def sparse_graph() -> Array:
        is_node, is_loop = near.node_of == index, index == index[:, None]
        others = jnp.where(is_node & is_node[:, None] & ~is_loop, C, 0)
        W = sparse_weights(others, near.strongest, neighbours, options.power)
        # A sample with no neighbour gets a loop, so it can be a cluster of its own. But not if Z
        # leaves it out: then its row is nearly zero, and so is its cosine with itself.
        loops = is_node * jnp.diag(C) ** options.power * (1 - W.sum(1))
        return jnp.where(is_loop, loops, (W + W.T) / 2)

    W = lax.cond(neighbours > 0, sparse_graph, lambda: C**options.power)
    # One more eigenvalue shows whether there is a jump after them.
    values, *rows = leading_eigenvectors(W, eigenvectors + 1, options.width)
    node_of = jnp.where(neighbours > 0, near.node_of, index)
    return cut(Spectrum(values, *(x[node_of] for x in rows)), k, eigenvectors, options.embedding)
