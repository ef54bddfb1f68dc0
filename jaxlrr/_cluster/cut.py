"""The normalised cut (Algorithm 2): k-means on the rows of the leading eigenvectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._cluster.eigenvectors import Spectrum, inverse_root
from jaxlrr._linalg.basics import divide, eps, norm
from jaxlrr._linalg.decompositions import thin_svd
from jaxlrr._tracing import while_loop
from jaxlrr._types import Scalar

EMBEDDINGS = ("unit", "paper")

# Rounding can make the steps of k-means cycle.
_MAX_STEPS = 100


class Cut(NamedTuple):
    """The labels of a graph's nodes, and what it takes to label any other sample."""

    labels: Array
    centres: Array  # Of k-means. Only the first k count.
    k: Scalar
    # An eigenvector v satisfies v = D^(-1/2) W (D^(-1/2) v / value). These are the brackets, which
    # give v a value at a new sample from its edges alone (Nystrom's method).
    extension: Array
    values: Array  # The eigenvalues of the graph, falling.


def cut(spectrum: Spectrum, k: Scalar, eigenvectors: Scalar, embedding: str) -> Cut:
    """Make a cluster for each of a graph's first ``eigenvectors``, and merge those to ``k``.

    More eigenvectors than ``k`` help when some are spent on small pieces, or on parts of a class.
    """
    values, vectors, images, degrees = spectrum
    # The eigenvectors of a zero eigenvalue are arbitrary, and so would be their clusters.
    is_used = (jnp.arange(len(values)) < eigenvectors) & (jnp.abs(values) > 64 * eps(values))
    vectors = vectors * is_used
    # The nodes get their points as any other sample would: from their edges.
    points = points_of(divide(images * is_used, values), degrees, embedding)
    centres, k = _merged_centres(points, _first_labels(vectors, is_used.sum(dtype=k.dtype)), k)
    centres = _k_means(points, centres, k)
    extension = inverse_root(degrees)[:, None] * divide(vectors, values)
    return Cut(nearest_centre(points, centres, k), centres, k, extension, values)


def points_of(vectors: Array, degrees: Array, embedding: str) -> Array:
    """The points for k-means: the rows of the eigenvectors, at unit length or as in the paper."""
    lengths = norm(vectors, 1) if embedding == "unit" else jnp.sqrt(degrees)
    return divide(vectors, lengths[:, None])


def nearest_centre(points: Array, centres: Array, k: Scalar) -> Array:
    """The nearest of the first ``k`` centres to each point."""
    distances = jnp.sum(centres**2, 1) - 2 * points @ centres.T  # Less the point's own square.
    distances = jnp.where(jnp.arange(len(centres)) < k, distances, jnp.inf)
    return jnp.argmin(distances, 1).astype(jnp.int32)


def _first_labels(vectors: Array, count: Scalar) -> Array:
    """A cluster for each of ``count`` eigenvectors, with no luck (Damle, Minden and Ying 2019).

    Pivoted QR picks the most nearly orthogonal samples. Each sample then joins the nearest axis of
    the rotation that fits those best.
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


def _members(points: Array, labels: Array) -> Array:
    """A row for each cluster, with a 1 for each of its points. Zero points belong to none."""
    is_member = labels == jnp.arange(points.shape[1])[:, None]
    return (is_member & jnp.any(points, 1)).astype(points.dtype)


def _merged_centres(points: Array, labels: Array, k: Scalar) -> tuple[Array, Scalar]:
    """Merge the two clusters whose union costs k-means least (Ward's rule), until ``k`` are left.

    Gives their centres, as the first rows of a square matrix, and their number.
    """
    index, members = jnp.arange(points.shape[1]), _members(points, labels)

    def merge(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, sizes = state
        centres, pairs = divide(sums, sizes[:, None]), sizes[:, None] * sizes
        costs = jnp.sum((centres[:, None] - centres) ** 2, 2) * pairs / (sizes[:, None] + sizes)
        costs = jnp.where((pairs > 0) & (index[:, None] < index), costs, jnp.inf)
        kept, removed = jnp.divmod(jnp.argmin(costs), len(index))
        moves = (index[:, None] == jnp.where(index == removed, kept, index)).astype(sums.dtype)
        return moves @ sums, moves @ sizes

    count = jnp.sum(members.any(1), dtype=k.dtype)
    sums, sizes = lax.fori_loop(k, count, merge, (members @ points, members.sum(1)))
    to_the_top = (index[:, None] == jnp.cumsum(sizes > 0) - 1) & (sizes > 0)
    return to_the_top.astype(sums.dtype) @ divide(sums, sizes[:, None]), jnp.minimum(k, count)


def _k_means(points: Array, centres: Array, k: Scalar) -> Array:
    """Move the first ``k`` centres to the means of their points, until they rest."""

    def move(state: tuple) -> tuple:
        centres, _, steps = state
        members = _members(points, nearest_centre(points, centres, k))
        sizes = members.sum(1, keepdims=True)
        moved = jnp.where(sizes > 0, divide(members @ points, sizes), centres)
        return moved, jnp.any(moved != centres), steps + 1

    def is_moving(state: tuple) -> Array:
        _, has_moved, steps = state
        return has_moved & (steps < _MAX_STEPS)

    return while_loop(is_moving, move, (centres, jnp.array(True), 0))[0]


def by_first_appearance(labels: Array, width: int) -> Array:
    """The new number of each label, so that equal partitions get equal labels. -1 stays -1."""
    first = jnp.full(width + 1, len(labels)).at[labels].min(jnp.arange(len(labels)))[:-1]
    return jnp.append(jnp.sum(first[:, None] > first, 1), -1).astype(jnp.int32)
