"""Centres for k-means that need no luck and no restarts."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, norm
from jaxlrr._linalg.decompositions import thin_svd


def pivoted_labels(vectors: Array, count: Array) -> Array:
    """One cluster for each of the first ``count`` eigenvectors (Damle, Minden and Ying 2019).

    Pivoted QR picks the most nearly orthogonal samples. Each sample joins the nearest axis of the
    rotation that fits those best.
    """

    def pick(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, pivots = state
        best = jnp.argmax(jnp.sum(rest * rest, 1))
        direction = divide(rest[best], norm(rest[best]))
        return rest - (rest @ direction)[:, None] * direction, pivots.at[i].set(vectors[best])

    start = vectors, jnp.zeros_like(vectors[: vectors.shape[1]])
    pivots = lax.fori_loop(jnp.zeros_like(count), count, pick, start)[1]
    left, _, right = thin_svd(pivots)
    return jnp.argmax(jnp.abs(vectors @ (left @ right).T), 1)


def merged_centres(points: Array, labels: Array, k: Array) -> tuple[Array, Array]:
    """Merge the pair of clusters that costs k-means least (Ward's rule), until ``k`` are left.

    Gives their centres, first in a square table, and their number. Zero points carry no weight.
    """
    index = jnp.arange(points.shape[1])
    members = ((labels == index[:, None]) & jnp.any(points, 1)).astype(points.dtype)

    def merge(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, sizes = state
        centres, pairs = divide(sums, sizes[:, None]), sizes[:, None] * sizes
        costs = jnp.sum((centres[:, None] - centres) ** 2, 2) * pairs / (sizes[:, None] + sizes)
        costs = jnp.where((pairs > 0) & (index[:, None] < index), costs, jnp.inf)
        i, j = jnp.divmod(jnp.argmin(costs), len(index))
        moves = (index[:, None] == jnp.where(index == j, i, index)).astype(sums.dtype)
        return moves @ sums, moves @ sizes

    sums, sizes = members @ points, members.sum(1)
    count = jnp.sum(sizes > 0, dtype=k.dtype)
    sums, sizes = lax.fori_loop(k, count, merge, (sums, sizes))
    places = (index[:, None] == jnp.cumsum(sizes > 0) - 1) & (sizes > 0)
    return places.astype(sums.dtype) @ divide(sums, sizes[:, None]), jnp.minimum(k, count)
