"""The normalised cut (Algorithm 2): a graph, its leading eigenvectors, and k-means on their rows.

Each edge of the graph weighs a power of the cosine between two embedded samples. The dense graph,
``neighbours = 0``, is the paper's affinity. A sparse one keeps each sample's strongest edges,
scales them to sum to 1, and is then made symmetric. Both are held as matrices, whose products are
as quick as sparse ones at these sizes. Labels need no more than float32.

The eigenvectors are those of ``D^(-1/2) W D^(-1/2)``. They come from subspace iteration: a block of
vectors is multiplied by a polynomial of the matrix that damps the unwanted eigenvalues, and is then
rotated to the best approximations in its span.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._backend.tracing import jit, varying_alike, while_loop
from jaxlrr._backend.types import Scalar
from jaxlrr._linalg.basics import divide, eps, finite, norm, pseudorandom, root
from jaxlrr._linalg.decompositions import eigh, qr, thin_svd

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


# --- The eigenvectors -----------------------------------------------------------------------------

# Eigenvalues too close to settle in this many rounds give no clear cut anyway.
_ROUNDS = 6
# A vector has settled at a residual of this fraction of its eigenvalue's lead over the block's
# last.
_SETTLED = 0.03


class Spectrum(NamedTuple):
    """Falling eigenvalues, their vectors, and the degrees. An isolated sample has a zero row."""

    values: Array
    vectors: Array
    images: Array  # The matrix times the vectors. They are nearly the vectors times the values.
    degrees: Array


class _Block(NamedTuple):
    """What one round hands to the next."""

    values: Array
    vectors: Array
    images: Array
    is_settled: Array
    rounds: Array


def inverse_root(degrees: Array) -> Array:
    """The diagonal of ``D^(-1/2)``, with zero for an isolated sample."""
    return divide(1, root(degrees * (degrees > eps(degrees) * degrees.max())))


def normalise_affinity(W: Array) -> Array:
    """``D^(-1/2) W D^(-1/2)``."""
    scale = inverse_root(W.sum(1))
    return scale[:, None] * W * scale


def jumps(values: Array, tiny: Array | float) -> Array:
    """For k = 1, 2, ..., the ratio of the Laplacian's eigenvalue k + 1 to its eigenvalue k.

    Those are 1 minus the ``values``. A graph of k parts that are nearly disconnected has k small
    ones, and then a jump. Each is first raised by ``tiny``.
    """
    rising = jnp.maximum(1 - values, 0) + tiny
    return rising[..., 1:] / rising[..., :-1]


def leading_eigenvectors(W: Array, wanted: Array, width: int) -> Spectrum:
    """``width`` eigenpairs for the affinity ``W``, of which the first ``wanted`` are accurate."""
    degrees = W.sum(1)
    is_connected = inverse_root(degrees)[:, None] > 0
    matrix, is_wanted = normalise_affinity(W), jnp.arange(min(width, len(W))) < wanted

    def one_round(block: _Block) -> _Block:
        Q = qr(_chebyshev(matrix, block.vectors, jnp.clip(block.values[-1], 0.01, 0.99)))[0]
        image = matrix @ Q
        values, rotation = (x[..., ::-1] for x in eigh(Q.T @ image))
        vectors, images = Q @ rotation, image @ rotation
        residuals = norm(images - vectors * values, 0)
        is_loose = residuals > _SETTLED * (values - values[-1]) + 1e-4
        return _Block(values, vectors, images, ~jnp.any(is_loose & is_wanted), block.rounds + 1)

    vectors = pseudorandom(jnp.arange(len(W)), len(is_wanted)) * is_connected
    start = _Block(jnp.full_like(vectors[0], 0.5), vectors, vectors, jnp.array(False), jnp.int32(0))
    found = while_loop(lambda x: ~x.is_settled & (x.rounds < _ROUNDS), one_round, start)
    return Spectrum(found.values, found.vectors * is_connected, found.images, degrees)


def _chebyshev(matrix: Array, vectors: Array, highest: Array) -> Array:
    """Multiply by the polynomial that is small from -1 to ``highest``, and then rises fastest."""
    centre, radius = (highest - 1) / 2, (highest + 1) / 2
    # The top eigenvalue, 1, may outgrow the rest by exp(11), which leaves them some of float32's
    # digits. A higher degree than 24 would only delay the test of whether they have settled.
    degree = jnp.clip(11 / jnp.arccosh((1 - centre) / radius), 2, 24).astype(jnp.int32)

    def raise_degree(i: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        before, last = last_two
        image = (matrix @ last - centre * last) / radius
        return last, jnp.where(i == 0, image, 2 * image - before)

    start = varying_alike((vectors, vectors))
    return lax.fori_loop(jnp.zeros_like(degree), degree, raise_degree, start)[1]


# --- The cut --------------------------------------------------------------------------------------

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
