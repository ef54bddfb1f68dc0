"""A small stand-in for the data, on which a candidate's embedding costs little."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._clustering.embedding import Factors, embedding
from jaxlrr._clustering.graph import cosines
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.samples import Samples
from jaxlrr._engine import admm
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.task import Reduction, Task
from jaxlrr._math.linalg import directions, divide, finite, norm
from jaxlrr._math.norms import ErrorNorm
from jaxlrr._math.programs import compiled_lightly
from jaxlrr._math.svd import rough_svd
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._problems.frame import Request
from jaxlrr._problems.lrr import splitting_for
from jaxlrr._types import Data, PerSample, Scalar

_DIRECTIONS = 256
# From the solver's starting guess, this many plain steps settle the labels.
_STEPS = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sketch:
    """The chosen samples in units of their median length, as given and then at equal lengths."""

    data: Reduction  # The two, stacked.
    kept: Array  # Not flagged in advance.
    noise: Scalar | None
    unit: Scalar
    share: Scalar  # Of all the samples.
    error: ErrorNorm = dataclasses.field(metadata={"static": True})
    drop_outliers: bool = dataclasses.field(metadata={"static": True})

    @property
    def is_small(self) -> bool:
        """Whether candidates are so cheap that more values of ``lam`` are worth trying."""
        return self.data.A is None and len(self.kept) <= 640

    def view(self, normalize: Array | bool) -> Reduction:
        return jax.tree.map(lambda x: x[jnp.asarray(normalize, jnp.int32)], self.data)


class Preview(NamedTuple):
    """Nearly the solution at one ``lam``."""

    lam: Scalar  # As it applies to the whole data.
    rank: Scalar  # About ||Z||_*.
    errors: Array
    inliers: Array
    cosines: Array


def sketch_of(
    request: Request, samples: Samples, flagged: PerSample, drop_outliers: bool
) -> Sketch:
    """Sketch the data once, for many previews."""
    X, noise, error = request.X, request.noise, request.error
    return _sketch(X, samples, flagged, noise, error=error, drop_outliers=drop_outliers)


@compiled_lightly()
def _sketch(
    X: Data,
    samples: Samples,
    flagged: PerSample,
    noise: Scalar | None,
    *,
    error: ErrorNorm,
    drop_outliers: bool,
) -> Sketch:
    """Factorise the chosen samples, in their strongest directions if the error may rotate."""
    X, samples, noise = lax.stop_gradient((X, samples, noise))
    X = finite(X[:, samples.chosen])
    both = jnp.stack([finite(X / samples.median), directions(X)])
    basis = _strong_basis(both[1]) if len(X) > _DIRECTIONS and not error.entrywise else None

    def factorise(X: Array) -> Reduction:
        A = X if basis is None else basis.T @ X
        svd, one = rough_svd(A), jnp.ones_like(samples.median)
        if basis is None:
            return Reduction(X, None, svd, one, one)
        # What the basis leaves out is one more row, which the dictionary does not span.
        X = jnp.vstack([A, norm(X - basis @ A, 0)])
        svd = svd._replace(U=jnp.pad(svd.U, ((0, 1), (0, 0))))
        return Reduction(X, X.at[-1].set(0), svd, one, one)

    share = jnp.asarray(len(samples.chosen) / len(samples.lengths), X.dtype)
    noise = None if noise is None else noise * share**0.5 / samples.median
    data, kept = lax.map(factorise, both), ~flagged[samples.chosen]
    return Sketch(data, kept, noise, samples.median, share, error, drop_outliers)


def _strong_basis(X: Array) -> Array:
    """Nearly the leading singular vectors: two power steps from evenly spread samples."""
    count = min(_DIRECTIONS, X.shape[1])
    start = X[:, jnp.arange(count) * X.shape[1] // count]
    return lax.fori_loop(
        0, 3, lambda i, Q: jnp.linalg.qr(jnp.where(i == 0, Q, X @ (X.T @ Q)))[0], start
    )


@compiled_lightly(below=2**19)
def preview(
    sketch: Sketch,
    normalize: Array,
    ranks: Array,
    place: Scalar,
    ceiling: float = math.inf,
) -> Preview:
    """The inliers' cosines at ``place``, from 0 to 1, between the ``lam`` of two ranks of ``Z``."""
    data, error = sketch.view(normalize), sketch.error
    low, high = _ends(data, ranks, error)
    high = high if error.degree == 2 else jnp.minimum(high, ceiling)
    lam = high * jnp.minimum(low / high, 0.5) ** (1 - place)
    task = Task(data, lam, sketch.noise, error)
    problem = splitting_for(task)(task)
    if isinstance(problem, Columnwise):
        trial = admm.plain_steps(problem, problem.start(None), _STEPS)
    else:
        stop = Stop(jnp.full_like(lam, 1e-2), jnp.int32(300))
        trial = admm.minimise(problem, problem.start(None), stop)[2]
    W, E = problem.candidates(trial)[-1]
    errors, sizes = norm(E, 0), norm(data.X, 0)
    inliers = sketch.kept & (sizes > 0)
    if sketch.drop_outliers:
        inliers &= errors <= automatic_threshold(errors, sizes)
    rows = embedding(Factors(data.svd.Vt.T, W)) * inliers[:, None]
    # The error term grows with the number of samples, and the nuclear norm does not.
    lam = lam * sketch.share / sketch.unit / sketch.unit ** (error.degree - 1)
    return Preview(lam, norm(W, 1).sum(), errors, inliers, cosines(rows, rows))


def _ends(data: Reduction, ranks: Array, error: ErrorNorm) -> tuple[Scalar, Scalar]:
    """The values of ``lam`` that keep about ``ranks`` directions, or as many as there are."""
    s, rank = data.svd.s, jnp.sum(data.svd.s > 0)
    # The weakest quarter is often nearly constant features, and would stretch the range in vain.
    room = 3 * jnp.minimum(jnp.any(data.X, 0).sum(), jnp.any(data.X, 1).sum()) // 4
    most = jnp.minimum(rank, room) if data.A is None else rank
    last = jnp.minimum(ranks[1], most).astype(jnp.int32)
    first = jnp.minimum(ranks[0].astype(jnp.int32), last // 2)
    low, high = (_lam_at(data, s[jnp.minimum(i, rank - 1)] ** 2, error) for i in (first, last))
    # If the directions run out, go on towards E = 0, which clean data needs.
    high *= jnp.where(last == most, 3**error.degree, 1)
    if error.degree == 1 and data.A is None:
        exact = norm(divide(data.svd.Vt, s[:, None]), 0).max()
        # Where all directions are equally strong, E = 0 begins just where Z = 0 ends.
        ceiling = jnp.maximum(0.95 * exact, 2.5 * _lam_at(data, s[0] ** 2, error))
        high = jnp.where(rank > 0, jnp.minimum(high, ceiling), high)
        if not error.entrywise:  # Data of low rank has no noise, and is best left with no error.
            beyond = 1.1 * exact * jnp.maximum(1.1 * exact / low, 4) ** 0.25  # From place 0.8 on.
            high = jnp.where((last == rank) & (rank > 0), jnp.maximum(high, beyond), high)
    return low, high


def _lam_at(data: Reduction, ridge: Scalar, error: ErrorNorm) -> Scalar:
    """The ``lam`` that keeps the directions with ``s_i^2 > ridge``.

    If all samples had that one ``ridge``, row i of ``Y`` would have the length
    ``s_i / max(s_i^2, ridge)``. And ``lam`` is the size of the entries of ``Y``.
    """
    if error.degree == 2:
        return jnp.where(ridge > 0, divide(0.5, ridge), 1)
    s = data.svd.s
    rows = jnp.append(s, 0 if data.A is None else norm(data.X[-1]))
    floors = jnp.append(jnp.maximum(s**2, ridge), ridge)
    count = jnp.any(data.X, 0).sum() * (jnp.any(data.X, 1).sum() if error.entrywise else 1)
    return jnp.where(ridge > 0, norm(divide(rows, floors)) / jnp.sqrt(count.astype(s.dtype)), 1)
