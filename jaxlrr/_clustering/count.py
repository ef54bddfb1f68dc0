"""Estimate the number of subspaces.

The sparse graphs propose the ``k`` after which their eigenvalues fall most. That copes with dozens
of classes, but cuts a curved or thinly sampled subspace into pieces. So the proposal and each small
``k`` are also clustered. If any of those is clear-cut, the largest that is about as clear wins.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._clustering import subspaces
from jaxlrr._clustering.cut import seeded_cut
from jaxlrr._clustering.eigenvectors import Spectrum
from jaxlrr._clustering.graph import Shape, block_width, spectrum
from jaxlrr._clustering.loops import Progress, each, each_later, ticker
from jaxlrr._clustering.plan import NEIGHBOURS, Plan
from jaxlrr._clustering.score import CLEAR, Ambiguity, judge
from jaxlrr._clustering.sketch import Sketch, Sketcher, preview
from jaxlrr._compile import jit_unoptimised
from jaxlrr._tracing import constant
from jaxlrr._types import Scalar

# The small k, for which the eigenvalues of a sparse graph are least to be trusted.
_FEW = np.arange(2, 7, dtype=np.int32)
# Gaps are measured against the fall over this many eigenvalues.
_SEEN = 50
# A cut is about as clear as the best if it keeps this share of the best's distance from a toss-up.
_AS_CLEAR = 0.8
# If every cut is a toss-up, there is one subspace. Less ambiguity makes a toss-up if the noise is
# far below the signal, since separate subspaces would then be clear-cut.
_TOSS_UP, _TOSS_UP_IF_CLEAN = 0.46, 0.36


def count_subspaces(sketch: Sketcher, max_k: int, plan: Plan, progress: Progress) -> Scalar:
    """The estimate, from 1 to ``max_k``."""
    shape = Shape(plan.power, max(NEIGHBOURS), block_width(max(max_k, _SEEN) + 1))
    normalised, signed = sketch(0, True), constant(plan.features[0] != "linear", bool)
    as_given = normalised if plan.drop_outliers else sketch(0, False)
    whitened, dtype = _whitened(normalised), normalised.share.dtype
    sparse_places, dense_places = (np.linspace(0, x, 7, dtype=dtype) for x in (1, 0.9))
    tick = ticker(progress, "Counting", len(sparse_places) + len(dense_places))

    def sparse_graphs(place: Scalar) -> tuple[Spectrum, Scalar, Array]:
        found = preview(normalised, constant([4, 200], "int32"), place, signed)
        spectra = each_later(
            lambda count: spectrum(found.cosines, count, constant(20, "int32"), shape=shape),
            np.array(NEIGHBOURS, np.int32),
        )
        return spectra, found.rank, found.inliers

    def ambiguities(vectors: Spectrum, inliers: Array) -> Ambiguity:
        def at(k: Scalar) -> Ambiguity:
            labels = seeded_cut(vectors, k, k, embedding="unit").labels
            return judge(whitened, labels, inliers, k, width=shape.width)[1]

        return each_later(at, ks)

    def dense_graph(place: Scalar) -> Ambiguity:
        found = preview(as_given, constant([3, 128], "int32"), place, signed)
        vectors = spectrum(found.cosines, constant(0, "int32"), constant(8, "int32"), shape=shape)
        return ambiguities(vectors, found.inliers)

    spectra, ranks, inliers = each(sparse_graphs, sparse_places, tick)
    ks = _proposals(spectra.values, ranks, inliers, max_k)
    sparse = each(
        lambda i: ambiguities(Spectrum(*(x[i, 0] for x in spectra)), inliers[i]),
        np.arange(2, len(sparse_places), 2),
    )
    return _decide(ks, [each(dense_graph, dense_places, tick), sparse], whitened.clean, max_k)


@jit_unoptimised
def _whitened(sketch: Sketch) -> subspaces.Whitened:
    return subspaces.whitened(sketch.data.X, sketch.data.svd, None)


@jit_unoptimised
def _proposals(values: Array, ranks: Array, inliers: Array, max_k: int) -> Array:
    """The small ``k``, and last the one with the most votes."""
    falls = 1 - jnp.clip(values, 0, 1)
    falls = jnp.pad(falls, ((0, 0), (0, 0), (0, 2)), constant_values=1)
    ks = jnp.arange(2, falls.shape[2], dtype=jnp.int32)
    gaps = jnp.diff(falls)[..., 1:] / (falls[..., min(_SEEN, len(ks)), None] + 0.03)
    # A Z of low rank has no vote, because the kernel's own harmonics make its gaps.
    able = ranks[:, None, None] > jnp.minimum(1.5 * ks.astype(ranks.dtype), ranks.max()) - 0.5
    able &= (falls[..., 1:-1] < 0.35) & (4 * ks <= inliers.sum(1).max()) & (ks <= max_k)
    # Gaps shrink as k grows.
    votes = jnp.sum(gaps * able, (0, 1)) * ks.astype(gaps.dtype) ** 0.25
    return jnp.append(_FEW, ks[jnp.argmax(votes)])


@jit_unoptimised
def _decide(ks: Array, cuts: list[Ambiguity], clean: Scalar, max_k: int) -> Scalar:
    worst = jnp.vstack([x.worst for x in cuts]).min(0)
    worst = jnp.where(ks <= max_k, worst, 1)
    mean = jnp.where(ks <= max_k, jnp.vstack([x.of_samples for x in cuts]).min(0), 1)
    as_clear = 0.5 - worst >= _AS_CLEAR * (0.5 - worst.min())
    k = jnp.where(
        worst.min() < jnp.where(clean, _TOSS_UP_IF_CLEAN, CLEAR), jnp.max(ks * as_clear), ks[-1]
    )
    return jnp.where(mean.min() < jnp.where(clean, _TOSS_UP_IF_CLEAN, _TOSS_UP), k, 1)
