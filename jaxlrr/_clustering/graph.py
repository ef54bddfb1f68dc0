"""The graphs on embedded samples, and their leading eigenvectors by filtered subspace iteration.

Both graphs weigh an edge by a power of the cosine. The dense one, ``neighbours = 0``, is the
paper's. The sparse one keeps each sample's strongest edges, scales them to sum to 1, and is then
made symmetric. Labels need no more than float32, where selecting the neighbours is also fast.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering.eigenvectors import Spectrum, inverse_root
from jaxlrr._compile import jit
from jaxlrr._linalg.basics import divide, finite, norm, scattered
from jaxlrr._linalg.decompositions import eigh, qr
from jaxlrr._tracing import varying_alike, while_loop

# Samples whose cosine is this close to 1 are one node: a clique of copies is no cluster.
_SAME = 2e-6
# A sample whose edges weigh less than this in all is its own neighbour.
_LONELY = 1e-8
# Eigenvalues too close to settle in this many rounds give no clear cut anyway.
_ROUNDS = 6
# The vectors are good enough at a residual of this fraction of the gap to the unwanted ones.
_SETTLED = 0.03


class Shape(NamedTuple):
    """What must be known of a graph to compile it."""

    power: float
    most: int  # The most neighbours.
    width: int  # The number of vectors to carry.


def block_width(vectors: int) -> int:
    """A few spare vectors speed the iteration, and few widths mean few programs."""
    return max(16, -(-(vectors + 5) // 8) * 8)


def cosines(rows: Array, others: Array, signed: Array) -> Array:
    """The absolute cosines between two sets of embedded samples, or the positive ones.

    In a subspace ``-x`` is as near to ``x`` as can be. About a centre it is as far: ``signed``.
    """
    rows, others = (finite(x).astype(jnp.float32) for x in (rows, others))
    products = rows @ others.T
    return jnp.maximum(products, jnp.where(signed, 0, -products))


def strongest(cosines: Array, neighbours: Array, shape: Shape) -> tuple[Array, Array]:
    """Each row's first ``neighbours`` weights, which sum to 1, and their columns."""
    values, columns = lax.top_k(cosines, min(shape.most, cosines.shape[1]))
    weights = values**shape.power * (jnp.arange(values.shape[1]) < neighbours)
    return weights / jnp.maximum(weights.sum(1, keepdims=True), _LONELY), columns


def averaged(cosines: Array, values: Array, neighbours: Array, shape: Shape) -> Array:
    """For new samples, the mean of the graph's ``values`` over the edges that they would have."""

    def dense() -> Array:
        weights = cosines**shape.power
        return divide(weights @ values, weights.sum(1, keepdims=True))

    def sparse() -> Array:
        weights, columns = strongest(cosines, neighbours, shape)
        return jnp.einsum("nm,nmw->nw", weights, values[columns])

    return lax.cond(neighbours == 0, dense, sparse)


@jit
def spectrum(C: Array, neighbours: Array, wanted: Array, *, shape: Shape) -> Spectrum:
    """The top ``wanted`` eigenpairs of the normalised graph on samples with cosines ``C``."""
    index, own = jnp.arange(len(C)), jnp.diag(C)
    node = (own > 0) & ~jnp.any((C > 1 - _SAME) & (index < index[:, None]), 1)
    node_of = lax.cond(
        jnp.any(node != (own > 0)),
        lambda: jnp.where(node, index, jnp.argmax(C * node, 1)),
        lambda: varying_alike((index, C))[0],
    )
    others = C * (node[:, None] & node & (index != index[:, None]))
    others = jnp.where(neighbours == 0, others**shape.power, others)
    empty = jnp.zeros_like(C, shape=(len(C), min(shape.most, len(C))))
    weights, columns = lax.cond(
        neighbours == 0,
        lambda: (empty, empty.astype(jnp.int32)),
        lambda: tuple(strongest(others, neighbours, shape)),
    )
    # A sample that Z leaves out has a nearly zero row, and must not become a cluster of its own.
    loops = node * own**shape.power * jnp.where(neighbours == 0, 1, 1 - weights.sum(1))
    weights, columns = weights.T / 2, columns.T

    def sparse_product(M: Array) -> Array:
        def add_edges(i: Array, total: Array) -> Array:
            w, j = weights[i][:, None], columns[i]
            return (total + w * M[j]).at[j].add(w * M)

        count = jnp.minimum(neighbours, len(weights))
        return lax.fori_loop(jnp.zeros_like(count), count, add_edges, jnp.zeros_like(M))

    def product(M: Array) -> Array:
        return loops[:, None] * M + lax.cond(neighbours == 0, others.__matmul__, sparse_product, M)

    out = weights.sum(0) + jnp.zeros_like(own).at[columns].add(weights)
    degrees = loops + jnp.where(neighbours == 0, others.sum(1), out)
    scale = inverse_root(degrees)[:, None]
    start = scattered(jnp.cumsum(node), min(shape.width, len(C))) * (scale > 0)
    # A dense graph has many tiny eigenvalues and none far below 0. A sparse one spreads to -1.
    floor = jnp.where(neighbours == 0, 0, -1).astype(C.dtype)
    values, vectors = _leading(lambda M: scale * product(scale * M), start, floor, wanted)
    return Spectrum(values, (vectors * (scale > 0))[node_of] * (own > 0)[:, None], degrees[node_of])


def _leading(
    product: Callable[[Array], Array], start: Array, floor: Array, wanted: Array
) -> tuple[Array, Array]:
    """Damp the unwanted eigenvalues with a Chebyshev polynomial, then rotate to Ritz vectors."""

    def improve(state: tuple) -> tuple:
        values, vectors, _, count = state
        high = jnp.clip(values[-1], 0.01, 0.99)
        low = jnp.minimum(floor, -high / 2)
        centre, radius = (high + low) / 2, (high - low) / 2
        # The top eigenvalue, 1, may outgrow the rest by no more than float32 can hold.
        degree = jnp.clip(11 / jnp.arccosh((1 - centre) / radius), 2, 24).astype(jnp.int32)

        def raise_degree(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            before, last = pair
            image = (product(last) - centre * last) / radius
            return last, jnp.where(i == 0, image, 2 * image - before)

        filtered = lax.fori_loop(jnp.zeros_like(degree), degree, raise_degree, (vectors, vectors))
        Q = qr(filtered[1])[0]
        image = product(Q)
        values, rotation = (x[..., ::-1] for x in eigh(Q.T @ image))
        vectors = Q @ rotation
        residuals = norm(image @ rotation - vectors * values, 0)
        loose = residuals > _SETTLED * (values - values[-1]) + 1e-4
        return values, vectors, jnp.any(loose & (jnp.arange(len(values)) < wanted)), count + 1

    guess = jnp.full(start.shape[1], 0.05 - 0.6 * floor)
    state = varying_alike((guess, start, jnp.array(True), 0))
    return while_loop(lambda state: state[2] & (state[3] < _ROUNDS), improve, state)[:2]
