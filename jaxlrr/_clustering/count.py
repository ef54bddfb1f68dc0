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
from jaxlrr._clustering.plan import NEIGHBOURS, Plan, Report, ticker
from jaxlrr._clustering.score import CLEAR, TOSS_UP, Verdict, judge
from jaxlrr._clustering.sketch import Sketch, preview
from jaxlrr._math.mapping import each
from jaxlrr._math.programs import compiled_lightly
from jaxlrr._math.tracing import constant
from jaxlrr._types import Scalar

_FEW = constant([2, 3, 4, 5, 6], np.int32)
# Gaps are measured against the fall over this many eigenvalues.
_SEEN = 50
# A cut is about as clear as the best if it keeps this share of the best's distance from a toss-up.
_AS_CLEAR = 0.8
# If every cut is a toss-up, there is one subspace. This much doubt is enough if the noise is far
# below the signal, since separate subspaces would then be clear-cut.
_TOSS_UP_IF_CLEAN = 0.36


def count_subspaces(sketch: Sketch, max_k: int, plan: Plan, report: Report) -> Scalar:
    """The estimate, from 1 to ``max_k``."""
    shape = Shape(plan.power, max(NEIGHBOURS), block_width(max(max_k, _SEEN) + 1))
    frame, dtype = _frame(sketch), sketch.unit.dtype
    sparse_places = np.linspace(0, 1, 7, dtype=dtype)
    dense_places = np.linspace(0, 0.7, 8 if sketch.is_small else 3, dtype=dtype)
    tick = ticker(report, "Counting", len(sparse_places) + len(dense_places))

    def sparse_spectra(place: Scalar) -> tuple[Spectrum, Scalar, Array]:
        found = preview(sketch, constant(True, bool), constant([4, 200], np.float32), place)
        spectra = each(
            lambda count: spectrum(found.cosines, count, constant(20, np.int32), shape=shape),
            constant(NEIGHBOURS, np.int32),
        )
        return spectra, found.rank, found.inliers

    def verdicts(vectors: Spectrum, inliers: Array) -> Verdict:
        def at(k: Scalar) -> Verdict:
            labels = seeded_cut(vectors, k, k, embedding="unit").labels
            return judge(frame, labels, inliers, k, width=shape.width)

        return each(at, ks)

    def dense_verdicts(place: Scalar) -> Verdict:
        found = preview(sketch, constant(False, bool), constant([3, 128], np.float32), place)
        vectors = spectrum(found.cosines, constant(0, np.int32), constant(8, np.int32), shape=shape)
        return verdicts(vectors, found.inliers)

    spectra, ranks, inliers = each(sparse_spectra, sparse_places, tick)
    ks = _proposals(spectra.values, ranks, inliers, max_k)
    sparse = each(
        lambda i: verdicts(Spectrum(*(x[i, 0] for x in spectra)), inliers[i]),
        np.arange(2, len(sparse_places), 2),
    )
    return _decide(ks, [each(dense_verdicts, dense_places, tick), sparse], frame.clean, max_k)


@compiled_lightly()
def _frame(sketch: Sketch) -> subspaces.Frame:
    data = sketch.view(True)
    return subspaces.frame(data.X, data.svd, None)


@compiled_lightly()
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


@compiled_lightly()
def _decide(ks: Array, verdicts: list[Verdict], clean: Scalar, max_k: int) -> Scalar:
    worst = jnp.vstack([x.worst for x in verdicts]).min(0)
    worst = jnp.where(ks <= max_k, worst, 1)
    doubt = jnp.where(ks <= max_k, jnp.vstack([x.doubt for x in verdicts]).min(0), 1)
    as_clear = 0.5 - worst >= _AS_CLEAR * (0.5 - worst.min())
    k = jnp.where(
        worst.min() < jnp.where(clean, _TOSS_UP_IF_CLEAN, CLEAR), jnp.max(ks * as_clear), ks[-1]
    )
    return jnp.where(doubt.min() < jnp.where(clean, _TOSS_UP_IF_CLEAN, TOSS_UP), k, 1)
