"""A small stand-in for the data, on which a candidate's embedding costs little."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering import lams
from jaxlrr._clustering.embedding import unit_rows, weighted
from jaxlrr._clustering.graph import cosines
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.samples import median_length
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg.basics import compressed, directions, finite, lengths, norm
from jaxlrr._linalg.decompositions import gram_eigh, qr
from jaxlrr._linalg.svd import plain_svd
from jaxlrr._models.columnwise import Compressed
from jaxlrr._models.lrr import splitting_for
from jaxlrr._solver import admm
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.norms import ErrorNorm
from jaxlrr._solver.problem import Problem, Reduction
from jaxlrr._types import Scalar

# A candidate costs the square of the number of directions, and the weak ones are left as error.
_DIRECTIONS = 256
# Purity is measured on fewer neighbours than any graph has, so that it favours none.
_NEAREST = 3
# From the solver's start, this many steps settle the labels.
_STEPS = 2
# Once lam times its length reaches 1, an outlier is cheaper to represent than to leave as error.
# The length is the median, unless some sample is longer than inliers tend to be.
_CEILING, _LONG = 0.9, 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sketch:
    """The features of the searched samples, in units of their median length."""

    data: Reduction
    kept: Array  # Not flagged in advance.
    noise: Scalar | None
    share: Scalar  # Of all the samples.
    ceiling: Scalar  # On lam.
    error: ErrorNorm = dataclasses.field(metadata={"static": True})
    drop_outliers: bool = dataclasses.field(metadata={"static": True})


#: Gives the sketch of the plan's features with this index, normalised or not.
Sketcher = Callable[[int, bool], Sketch]


class Preview(NamedTuple):
    """Nearly the solution at one ``lam``."""

    lam: Scalar  # As it applies to the whole data.
    rank: Scalar  # About ||Z||_*.
    inliers: Array
    cosines: Array
    nearest: Array  # Each sample's nearest few others.


@jit_unoptimised
def sketch_of(
    F: Array,
    flagged: Array,
    normalize: Scalar,
    noise: Scalar | None,
    longest: Scalar | None,
    *,
    share: float,
    error: ErrorNorm,
    drop_outliers: bool,
) -> Sketch:
    """Factorise the features ``F``, in their strongest directions if the error may rotate.

    ``longest`` is the greatest length among all the samples, if that may be an outlier's.
    """
    F, noise, longest = lax.stop_gradient((finite(F), noise, longest))
    unit = median_length(lengths(F))
    X, A = jnp.where(normalize, directions(F), finite(F / unit)), None
    if error.entrywise:
        svd = plain_svd(X)
    else:
        # What the basis leaves out is one more row, which the dictionary does not span. A sketch
        # that leaves nothing out has that row too, so that sketches of one shape share a program.
        if len(X) > _DIRECTIONS:
            X = compressed(_strong_basis(X), X)
        else:
            X = jnp.pad(X, ((0, 1), (0, 0)))
        A, svd = X.at[-1].set(0), plain_svd(X[:-1])
        svd = svd._replace(U=jnp.pad(svd.U, ((0, 1), (0, 0))))
    data = Reduction(X, A, svd, unit, unit, jnp.array(True))
    noise = None if noise is None else noise * share**0.5 / unit
    longest = jnp.maximum(lengths(F).max(), 0 if longest is None else longest * share)
    length = jnp.where(normalize | (longest < _LONG * unit), 1, longest / unit)
    ceiling = _CEILING / length if drop_outliers else jnp.inf
    fraction, ceiling = jnp.asarray(share, X.dtype), jnp.asarray(ceiling, X.dtype)
    return Sketch(data, ~flagged, noise, fraction, ceiling, error, drop_outliers)


def _strong_basis(X: Array) -> Array:
    """Nearly the leading singular vectors: two power steps from evenly spread samples."""
    count = min(_DIRECTIONS, X.shape[1])
    start = X[:, jnp.arange(count) * X.shape[1] // count]
    # The features can be far more than the samples, so only the last QR is of their side.
    return qr(lax.fori_loop(0, 2, lambda _, M: X @ qr((M.T @ X).T)[0], start))[0]


@partial(jit, optimise_from=2**17)  # On a smaller sketch, a whole search would not repay it.
def preview(sketch: Sketch, ranks: Array, place: Scalar, signed: Scalar) -> Preview:
    """The inliers' cosines at ``place``, from 0 to 1, between the ``lam`` of two ranks of ``Z``."""
    data, error = sketch.data, sketch.error
    lam = lams.between(data, error, ranks, place, sketch.ceiling)
    if not error.entrywise and sketch.noise is None:
        C = data.svd.s[:, None] * data.svd.Vt
        columnwise = Compressed.of(C, data.X[-1], data.svd.s, lam, error)
        T, mu, ridge, _ = columnwise.start(None)
        iterate = admm.plain_steps(columnwise, T, mu, ridge, _STEPS)
        (W,), Q = iterate.second, iterate.vectors
        errors = norm(columnwise.misfit(W), 0)
    else:
        splitting = splitting_for(Problem(data, lam, sketch.noise, error))
        loosely = Stop(jnp.full_like(lam, 1e-2), jnp.int32(300))
        (W,), E, _ = admm.minimise(splitting, splitting.start(None), loosely)[0]
        errors, Q = norm(E, 0), gram_eigh(W)[1]
    sizes = norm(data.X, 0)
    inliers = sketch.kept & (sizes > 0)
    if sketch.drop_outliers:
        inliers &= errors <= automatic_threshold(errors, sizes)
    rows = unit_rows(data.svd.Vt.T @ weighted(Q, norm(Q.T @ W, 1) ** 2)) * inliers[:, None]
    # The error term grows with the number of samples, and the nuclear norm does not.
    lam = lams.in_callers_units(lam * sketch.share, data, error)
    C = cosines(rows, rows, signed)
    nearest = lax.top_k(jnp.where(jnp.eye(len(C), dtype=bool), -1, C), min(_NEAREST, len(C)))[1]
    return Preview(lam, norm(W, 1).sum(), inliers, C, nearest)
