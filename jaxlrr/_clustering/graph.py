"""The normalised cut (Algorithm 2): a graph, its leading eigenvectors, and k-means on their rows.

Each edge of the graph weighs a power of the cosine between two embedded samples. The dense graph,
``neighbours = 0``, is the paper's affinity. A sparse one keeps each sample's strongest edges,
scales them to sum to 1, and is then made symmetric. Labels need no more than float32.

The eigenvectors are those of ``D^(-1/2) W D^(-1/2)``. They come from subspace iteration: a block of
vectors is multiplied by a polynomial of the matrix that damps the unwanted eigenvalues, and is then
rotated to the best approximations in its span.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxlrr._backend.engine import cond, fori_loop, size_or, while_loop, xp
from jaxlrr._backend.operations import sparse_matrix, top_k, updated
from jaxlrr._backend.types import Scalar, static, structure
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
# A lighter edge changes nothing, and its products would be subnormal numbers, which are slow.
_NEGLIGIBLE = 1e-20

T = TypeVar("T")


class GraphOptions(NamedTuple):
    """What must be known of a `Graph` to compile it."""

    power: float
    embedding: str  # How the rows of the eigenvectors are scaled.
    neighbours: int  # These two bound the graph's own numbers, which a search under jit hides.
    eigenvectors: int


@structure
class Graph:
    """Which graph to build on some samples, and how to cut it into ``k`` clusters."""

    k: Any
    neighbours: Any
    eigenvectors: Any
    signed: Any  # As in `cosines`.
    options: GraphOptions = static()

    def either(self, if_sparse: Callable[[], T], if_dense: Callable[[], T]) -> T:
        """The result of the function for this kind of graph."""
        if self.options.neighbours == DENSE:
            return if_dense()
        return cond(self.neighbours > 0, if_sparse, if_dense)

    def cut(self, rows: Array) -> "Cut":
        """Cut the graph on the samples that are embedded as these unit rows."""
        power, embedding, most_neighbours, most_eigenvectors = self.options
        C = cosines(rows, rows, self.signed)
        how = power, self.eigenvectors + 1, width_for(most_eigenvectors)
        spectrum = self.either(
            lambda: sparse_spectrum(neighbourhood(C, most_neighbours), self.neighbours, *how),
            lambda: dense_spectrum(C, *how),
        )
        return cut(spectrum, self.k, self.eigenvectors, embedding)


def cosines(rows: Array, others: Array, signed: Array | bool) -> Array:
    """The absolute cosines between two sets of unit rows or, if ``signed``, the positive ones.

    In a subspace, ``-x`` is as near to ``x`` as can be. About a centre, it is as far as can be.
    """
    rows, others = (finite(x).astype(xp.float32) for x in (rows, others))
    return cond(signed, lambda C: xp.maximum(C, 0), xp.abs, rows @ others.T)


def edge_weights(C: Array, power: float) -> Array:
    """``C^power``. NumPy squares far faster than it takes other powers."""
    if power % 2 == 0:
        return edge_weights(C * C, power // 2)
    weights = C if power == 1 else C**power
    return weights * (weights > _NEGLIGIBLE)


class Neighbourhood(NamedTuple):
    """Each sample's nearest others: what all the sparse graphs on some samples have in common.

    Copies would be one another's only neighbours. So they share one node, and are left out of
    ``strongest`` and ``nearest``.
    """

    node_of: Array  # Each sample's own index, or that of the sample of which it is a copy.
    own: Array  # Each sample's cosine with itself. It is nearly zero if Z leaves that sample out.
    strongest: Array  # Each sample's largest cosines with others, falling.
    nearest: Array  # The indices of those others.


def neighbourhood(C: Array, count: int) -> Neighbourhood:
    """The ``count`` nearest others, for samples with the cosines ``C``."""
    index, first = xp.arange(len(C)), xp.argmax(C > 1 - _SAME, 1)
    is_copy = (first < index) & (C[index, first] > 1 - _SAME)
    node_of = xp.where(is_copy, xp.argmax(C * ~is_copy, 1), index)
    others = updated(C * ~is_copy, (index, index), 0)
    return Neighbourhood(node_of, xp.diag(C), *top_k(others, min(count, len(C))))


def sparse_weights(strongest: Array, neighbours: Any, power: float) -> Array:
    """The weights of the edges to each sample's ``neighbours``, which sum to 1."""
    weights = edge_weights(strongest, power) * (xp.arange(strongest.shape[1]) < neighbours)
    return weights / xp.maximum(weights.sum(1, keepdims=True), _LONELY)


def dense_spectrum(C: Array, power: float, wanted: Any, width: int) -> "Spectrum":
    """The `leading_eigenvectors` of the paper's graph."""
    return leading_eigenvectors(edge_weights(C, power), wanted, width)


def sparse_spectrum(
    near: Neighbourhood, neighbours: Any, power: float, wanted: Any, width: int
) -> "Spectrum":
    """The `leading_eigenvectors` of the graph that ties each sample to its ``neighbours``."""
    index, kept = xp.arange(len(near.own)), size_or(neighbours, len(near.own))
    weights = sparse_weights(near.strongest[:, :kept], neighbours, power)
    # A sample with no neighbour gets a loop, so that it can be a cluster of its own.
    loops = edge_weights(near.own, power) * (1 - weights.sum(1))
    weights = xp.column_stack([weights, loops]) * (near.node_of == index)[:, None]
    W = sparse_matrix(weights / 2, xp.column_stack([near.nearest[:, :kept], index]), len(index))
    values, *rows = leading_eigenvectors(W + W.T, wanted, width)
    return Spectrum(values, *(x[near.node_of] for x in rows))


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


def width_for(eigenvectors: int) -> int:
    """How many vectors to carry, to find this many. The spare ones speed the iteration."""
    return eigenvectors + 8


def leading_eigenvectors(W: Any, wanted: Any, width: int) -> Spectrum:
    """``width`` eigenpairs for the affinity ``W``, of which the first ``wanted`` are accurate."""
    degrees = W.sum(1)
    scale, is_wanted = inverse_root(degrees)[:, None], xp.arange(min(width, len(degrees))) < wanted

    def product(vectors: Array) -> Array:
        return scale * (W @ (scale * vectors))

    def one_round(block: _Block) -> _Block:
        Q = qr(_chebyshev(product, block.vectors, xp.clip(block.values[-1], 0.01, 0.99)))[0]
        image = product(Q)
        values, rotation = (x[..., ::-1] for x in eigh(Q.T @ image))
        vectors, images = Q @ rotation, image @ rotation
        residuals = norm(images - vectors * values, 0)
        is_loose = residuals > _SETTLED * (values - values[-1]) + 1e-4
        return _Block(values, vectors, images, ~xp.any(is_loose & is_wanted), block.rounds + 1)

    vectors = pseudorandom(xp.arange(len(degrees)), len(is_wanted)) * (scale > 0)
    start = _Block(xp.full_like(vectors[0], 0.5), vectors, vectors, xp.array(False), xp.int32(0))
    found = while_loop(lambda x: ~x.is_settled & (x.rounds < _ROUNDS), one_round, start)
    return Spectrum(found.values, found.vectors * (scale > 0), found.images, degrees)


def _chebyshev(product: Callable[[Array], Array], vectors: Array, highest: Array) -> Array:
    """Multiply by the polynomial that is small from -1 to ``highest``, and then rises fastest."""
    centre, radius = (highest - 1) / 2, (highest + 1) / 2
    # The top eigenvalue, 1, may outgrow the rest by exp(11), which leaves them some of float32's
    # digits. A higher degree than 24 would only delay the test of whether they have settled.
    degree = xp.clip(11 / xp.arccosh((1 - centre) / radius), 2, 24).astype(xp.int32)

    def shifted(vectors: Array) -> Array:
        return (product(vectors) - centre * vectors) / radius

    def raise_degree(_: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        before, last = last_two
        return last, 2 * shifted(last) - before

    return fori_loop(xp.int32(1), degree, raise_degree, (vectors, shifted(vectors)))[1]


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


def cut(spectrum: Spectrum, k: Any, eigenvectors: Any, embedding: str) -> Cut:
    """Make a cluster for each of a graph's first ``eigenvectors``, and merge those to ``k``.

    More eigenvectors than ``k`` help when some are spent on small pieces, or on parts of a class.
    """
    degrees, width = spectrum.degrees, size_or(eigenvectors, len(spectrum.values))
    values, vectors, images = (x[..., :width] for x in spectrum[:3])
    # The eigenvectors of a zero eigenvalue are arbitrary, and so would be their clusters.
    is_used = (xp.arange(len(values)) < eigenvectors) & (xp.abs(values) > 64 * eps(values))
    vectors = vectors * is_used
    # The nodes get their points as any other sample would: from their edges.
    points = points_of(divide(images * is_used, values), degrees, embedding)
    centres, k = _merged_centres(points, _first_labels(vectors, is_used.sum(dtype=xp.int32)), k)
    centres = _k_means(points, centres, k)
    extension = inverse_root(degrees)[:, None] * divide(vectors, values)
    return Cut(nearest_centre(points, centres, k), centres, k, extension)


def points_of(vectors: Array, degrees: Array, embedding: str) -> Array:
    """The points for k-means: the rows of the eigenvectors, at unit length or as in the paper."""
    lengths = norm(vectors, 1) if embedding == "unit" else xp.sqrt(degrees)
    return divide(vectors, lengths[:, None])


def nearest_centre(points: Array, centres: Array, k: Scalar) -> Array:
    """The nearest of the first ``k`` centres to each point."""
    distances = xp.sum(centres**2, 1) - 2 * points @ centres.T  # Less the point's own square.
    distances = xp.where(xp.arange(len(centres)) < k, distances, xp.inf)
    return xp.argmin(distances, 1).astype(xp.int32)


def _first_labels(vectors: Array, count: Scalar) -> Array:
    """A cluster for each of ``count`` eigenvectors, with no luck (Damle, Minden and Ying 2019).

    Pivoted QR picks the most nearly orthogonal samples. Each sample then joins the nearest axis of
    the rotation that fits those best.
    """

    def pick(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, pivots = state
        best = xp.argmax(xp.sum(rest * rest, 1))
        direction = divide(rest[best], norm(rest[best]))
        return rest - (rest @ direction)[:, None] * direction, updated(pivots, i, vectors[best])

    start = vectors, xp.zeros_like(vectors[: vectors.shape[1]])
    pivots = fori_loop(xp.int32(0), count, pick, start)[1]
    left, _, right = thin_svd(pivots)
    return xp.argmax(xp.abs(vectors @ (left @ right).T), 1)


def _members(points: Array, labels: Array) -> Array:
    """A row for each cluster, with a 1 for each of its points. Zero points belong to none."""
    is_member = labels == xp.arange(points.shape[1])[:, None]
    return (is_member & xp.any(points, 1)).astype(points.dtype)


def _merged_centres(points: Array, labels: Array, k: Scalar) -> tuple[Array, Scalar]:
    """Merge the two clusters whose union costs k-means least (Ward's rule), until ``k`` are left.

    Gives their centres, as the first rows of a square matrix, and their number.
    """
    index, members = xp.arange(points.shape[1]), _members(points, labels)

    def merge(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, sizes = state
        centres, pairs = divide(sums, sizes[:, None]), sizes[:, None] * sizes
        costs = xp.sum((centres[:, None] - centres) ** 2, 2) * pairs / (sizes[:, None] + sizes)
        costs = xp.where((pairs > 0) & (index[:, None] < index), costs, xp.inf)
        kept, removed = xp.divmod(xp.argmin(costs), len(index))
        moves = (index[:, None] == xp.where(index == removed, kept, index)).astype(sums.dtype)
        return moves @ sums, moves @ sizes

    count = xp.sum(members.any(1), dtype=xp.int32)
    sums, sizes = fori_loop(k, count, merge, (members @ points, members.sum(1)))
    to_the_top = (index[:, None] == xp.cumsum(sizes > 0) - 1) & (sizes > 0)
    return to_the_top.astype(sums.dtype) @ divide(sums, sizes[:, None]), xp.minimum(k, count)


def _k_means(points: Array, centres: Array, k: Scalar) -> Array:
    """Move the first ``k`` centres to the means of their points, until they rest."""

    def move(state: tuple) -> tuple:
        centres, _, steps = state
        members = _members(points, nearest_centre(points, centres, k))
        sizes = members.sum(1, keepdims=True)
        moved = xp.where(sizes > 0, divide(members @ points, sizes), centres)
        return moved, xp.any(moved != centres), steps + 1

    def is_moving(state: tuple) -> Array:
        _, has_moved, steps = state
        return has_moved & (steps < _MAX_STEPS)

    return while_loop(is_moving, move, (centres, xp.array(True), 0))[0]


def by_first_appearance(labels: Array, width: int) -> Array:
    """The new number of each label, so that equal partitions get equal labels. -1 stays -1."""
    members = labels == xp.arange(width)[:, None]
    first = xp.where(members.any(1), members.argmax(1), len(labels))
    return xp.append(xp.sum(first[:, None] > first, 1), -1).astype(xp.int32)
