"""A small sample of the data, on which a value of ``lam`` can be tried at little cost.

It has at most 1,024 samples, in their 256 strongest directions, and one of a few shapes. So only
`subsample` depends on the shape of the data, and the rest of the search is compiled once for many
data sets. A problem about single entries, such as one with l1 errors, keeps all its features.

The values of ``lam`` that are worth a try follow from the singular values of the data. With squared
errors, ``min ||Z||_* + ||E||_F^2 / (2 t)`` has a closed form: ``Z`` keeps the singular directions
with ``s_i^2 > t``. As in ridge regression, ``t`` is called the ridge. With l21 errors each sample
has a ridge of its own, ``||E_j|| / lam``, but they are alike enough to serve as a guide. The
``degree`` of an error norm is 2 if it is squared, and otherwise 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._backend.tracing import jit, jit_unoptimised
from jaxlrr._backend.types import PerSample, Scalar, static, structure
from jaxlrr._clustering.fitted.embedding import unit_rows, weigh_axes
from jaxlrr._clustering.fitted.model import automatic_threshold
from jaxlrr._clustering.fitted.preprocessing import (
    CENTRED,
    GAUSSIAN,
    LINEAR,
    fit_features,
    fit_rescaling,
    robust_mean,
)
from jaxlrr._clustering.fitted.samples import take
from jaxlrr._clustering.graph import (
    NEIGHBOURS,
    GraphOptions,
    Neighbourhood,
    neighbourhood,
    width_for,
)
from jaxlrr._linalg.basics import directions, divide, eps, finite, lengths, norm, with_height
from jaxlrr._linalg.decompositions import gram_eigh, qr
from jaxlrr._linalg.svd import SVD, plain_svd
from jaxlrr._lrr.constraints.columnwise import compressed_lrr
from jaxlrr._lrr.models import lrr_model
from jaxlrr._lrr.problem import Problem, Reduction
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._solver import admm
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.terms import ERROR_NORMS, ErrorNorm


class Plan(NamedTuple):
    """The caller's options that are fixed in a program. ``None`` leaves a choice to the search."""

    power: float
    embedding: str
    max_dense: int
    flags_outliers: bool  # By their scores.
    kinds: tuple[int, ...]  # Of features, to choose from.
    neighbours: int | None  # 0 for the dense graph.
    normalize: bool | None
    eigenvectors: int | None
    views: tuple[int, ...]  # Their heights, if the data is several views that were joined.

    def graph_options(self, k: int = 1) -> GraphOptions:
        """The options of the graphs for up to ``k`` clusters. To extend a cut, any will do."""
        most = max(self.neighbours or 0, *NEIGHBOURS)
        return GraphOptions(self.power, self.embedding, most, width_for(self.eigenvectors or k))


class Given(NamedTuple):
    """The arrays that `jaxlrr.cluster` takes beyond those of a solve."""

    present: PerSample  # False for padding, and where nothing was observed.
    flagged: PerSample  # As outliers, in advance.
    threshold: Scalar | None  # None for the automatic one.
    subspace_dim: Scalar  # 0 if it is not known.
    seed: Scalar


class Choice(NamedTuple):
    """One way to cluster."""

    lam: Array
    kind: Array  # Of features.
    normalize: Array
    neighbours: Array
    eigenvectors: Array


# --- The sketch -----------------------------------------------------------------------------------

# A candidate costs the square of the number of directions, and the weak ones are left as error.
_MOST_DIRECTIONS = 256
# To judge a cut, principal directions past these cost time, and hold mostly noise.
_PRINCIPAL = 96
# From the solver's start, this many steps settle the labels.
_STEPS = 2
# Once lam times its length reaches 1, an outlier is cheaper to represent than to leave as error.
_CEILING = 0.9


@structure
class Subsample:
    """The searched samples, or their kernel features, and the problem that is posed on them."""

    F: Array  # Their strongest directions. The last row is the length of what those leave out.
    longest: Scalar  # The greatest length among all the samples if outliers are flagged, or 0.
    present: Array  # False where the draw was filled up.
    kept: Array  # Not flagged in advance.
    share: Scalar  # The fraction of all the samples that these are.
    noise: Scalar | None
    error: ErrorNorm = static()
    flags_outliers: bool = static()


class Principal(NamedTuple):
    """Unit samples in their first 96 principal directions, as ``diag(s) Vt``."""

    s: Array
    Vt: Array
    room: Scalar  # How many of those directions the features and the samples could fill.
    is_clean: Scalar  # Whether the data's noise is far below its signal.


def principal_of(svd: SVD) -> Principal:
    """The part of an SVD that `ambiguity` needs, which has one shape for many data sets."""
    s, Vt = svd.s[:_PRINCIPAL], svd.Vt[:_PRINCIPAL]
    room = jnp.minimum(jnp.minimum(jnp.any(svd.U, 1).sum(), jnp.any(Vt, 0).sum()), len(s))
    # The data is clean if the variance falls tenfold from one direction to the next. The first is
    # left out, as it is often the mean, and so are the last, which are often constant features.
    falls = (s[1:-1] ** 2 > 10 * s[2:] ** 2) & (jnp.arange(2, len(s)) <= 3 * room // 4)
    return Principal(s, Vt, room, falls.any())


class Sketch(NamedTuple):
    """One kind of features of a subsample, perhaps normalised, with their SVD."""

    subsample: Subsample
    kind: Scalar
    normalize: Scalar
    unit: Scalar  # The median length, by which X and rest have been divided.
    X: Array
    rest: Array  # The length of what X leaves out of each sample.
    svd: SVD
    principal: Principal
    score_factors: Array  # From the length of a sample's error to its outlier score.
    ceiling: Scalar  # On lam.


#: Gives the sketch of a kind of features, normalised or not. It remembers its results, so under
#: ``jit`` a sketch that is first asked for inside a loop or a branch can be used only there.
Sketches = Callable[[int, bool], Sketch]


class Trial(NamedTuple):
    """Nearly the solution at one ``lam``."""

    lam: Scalar  # As it applies to the whole data.
    inliers: Array
    near: Neighbourhood


def sketch_size(k: int) -> int:
    """How many samples the search for up to ``k`` clusters sees: two dozen each, where it can."""
    return 576 if k <= 24 else 1024


@jit_unoptimised
def subsample(
    arguments: Arguments, given: Given, searched: Array, *, plan: Plan, in_kernel: bool
) -> Subsample:
    """The ``searched`` samples themselves or, ``in_kernel``, their Gaussian features."""
    whole = lax.stop_gradient(driver.prepare(arguments))
    F, present = finite(take(whole.X, searched)), take(given.present, searched)
    if in_kernel:
        features, _ = fit_features(F, present, jnp.arange(len(present)), GAUSSIAN, (GAUSSIAN,))
        F = features(F, present)
    # A caller's error has no known range of lam, so k is estimated with the default one.
    error = ERROR_NORMS["l21"] if whole.terms.error else whole.error
    height = min(_PRINCIPAL if len(F) <= _PRINCIPAL else _MOST_DIRECTIONS, len(present))
    if error.entrywise or whole.noise is not None:  # Such a problem cannot be rotated.
        height = len(F)
    if len(F) > height:
        basis = _strongest_directions(directions(F), height)
        inside = basis.T @ F
        rest = lengths(F - basis @ inside)
        # If the data has no more directions than these, only rounding is left, and is not error.
        F = jnp.vstack([inside, jnp.where(rest > 64 * eps(F) * lengths(F), rest, 0)])
    sees_all = plan.flags_outliers and plan.kinds == (LINEAR,)
    return Subsample(
        F=with_height(F, height + 1),
        longest=lengths(whole.X).max() if sees_all else jnp.zeros_like(whole.lam),
        present=present,
        kept=~take(given.flagged, searched),
        share=divide(present.sum(dtype=F.dtype), given.present.sum(dtype=F.dtype)),
        noise=whole.noise,
        error=error,
        flags_outliers=plan.flags_outliers,
    )


def _strongest_directions(X: Array, count: int) -> Array:
    """The mean, and nearly the leading singular vectors about it, from two power steps.

    A large mean would drown the other directions in rounding, so it is taken out first.
    """
    present = jnp.any(X, 0)
    mean = divide(X.sum(1, keepdims=True), present.sum(dtype=X.dtype))
    X = X - mean * present
    start = X[:, jnp.arange(count - 1) * jnp.maximum(present.sum(), count) // count]
    # The features can be far more than the samples, so only the last QR is of their side.
    strongest = lax.fori_loop(0, 2, lambda _, M: X @ qr((M.T @ X).T)[0], start)
    return qr(jnp.hstack([mean, strongest]))[0]


@jit_unoptimised
def sketch_of(sample: Subsample, kind: Scalar, normalize: Scalar) -> Sketch:
    """Centre a subsample if that is the ``kind``, rescale it, and factorise it."""
    centre = jnp.where(kind == CENTRED, robust_mean(sample.F, sample.present)[0], 0).at[-1].set(0)
    F = sample.F - jnp.where(sample.present, centre[:, None], 0)
    sizes = lengths(F)
    normalize &= kind != GAUSSIAN  # A kernel's samples have one length already.
    unit, _, limit = fit_rescaling(sizes, jnp.array(True), "gross")
    X = finite(divide(F, jnp.where(normalize, sizes, unit)))
    score_factors = jnp.where(normalize, jnp.maximum(sizes / limit, 1), 1)
    # The ceiling is for the median length, unless some sample is longer than inliers tend to be.
    # The whole data's lam is lower by the share, which is as if its samples were that much shorter.
    longest = jnp.maximum(sizes.max(), sample.longest * sample.share)
    ceiling = _CEILING * jnp.where(normalize | (longest <= limit), 1, unit / longest)
    ceiling = ceiling if sample.flags_outliers else ceiling + jnp.inf
    # The range of lam depends on the weakest direction, so that must not be made of rounding. It
    # could be: n centred samples have only n - 1, and were rounded together with their centre.
    rounding = eps(X) * (4 + divide(lengths(centre[:, None])[0], unit))
    svd = plain_svd(X[:-1], floor=rounding * jnp.sqrt(sample.present.sum(dtype=X.dtype)))
    return Sketch(
        subsample=sample,
        kind=kind,
        normalize=normalize,
        unit=unit,
        X=X[:-1],
        rest=X[-1],
        svd=svd,
        principal=principal_of(svd),
        score_factors=score_factors,
        ceiling=ceiling,
    )


@functools.partial(jit, optimise_from=2**17)
def trial(
    sketch: Sketch, ranks: tuple[Scalar, Scalar], position: Scalar, *, options: GraphOptions
) -> Trial:
    """Solve roughly at a ``lam`` between those for two ``ranks`` of ``Z``, and embed the samples.

    ``position`` runs from 0 at the first rank to 1 at the second, on a log scale of ``lam``.
    """
    sample, svd, error = sketch.subsample, sketch.svd, sketch.subsample.error
    low, high = search_range(svd, sketch.rest, error, ranks, sketch.ceiling)
    lam = high * (low / high) ** (1 - position.astype(low.dtype))
    if error.entrywise or sample.noise is not None:
        one = jnp.ones_like(lam)
        noise = None if sample.noise is None else sample.noise * sample.share**0.5 / sketch.unit
        data = Reduction(sketch.X, None, svd, one, one, jnp.array(True))
        loosely = Stop(1e-2 * one, jnp.int32(300))
        (W,), E, _ = admm.Admm(lrr_model(Problem(data, lam, noise, error)), loosely).run()[0]
        Q = gram_eigh(W)[1]
    else:
        # A few steps of the solver, `admm`, in the coordinates of the SVD, where Z = V W.
        model, constraint = compressed_lrr(svd.s[:, None] * svd.Vt, sketch.rest, svd.s, lam, error)
        iterate = admm.plain_steps(model, constraint.start(None), _STEPS)
        (W,), (Q,) = iterate.second, iterate.vectors
        E = constraint.misfit(W)

    sizes = jnp.hypot(norm(sketch.X, 0), sketch.rest)
    inliers = sample.kept & (sizes > 0)
    if sample.flags_outliers:  # A caller's threshold is for errors that have converged.
        scores = norm(E, 0) * sketch.score_factors
        inliers &= scores <= automatic_threshold(scores, sizes)
    rows = unit_rows(svd.Vt.T @ weigh_axes(Q, norm(Q.T @ W, 1) ** 2)) * inliers[:, None]
    lam = lam_for_all_samples(lam, E, sample.share, error)
    lam = lam_in_callers_units(lam, sketch.unit, error)
    return Trial(lam, inliers, neighbourhood(rows, sketch.kind != LINEAR, options))


# --- The values of lam ----------------------------------------------------------------------------


def lam_for_rank(svd: SVD, rest: Array, error: ErrorNorm, rank: Scalar | int) -> Scalar:
    """The ``lam`` at which ``Z`` keeps about ``rank`` directions, or all that there are.

    ``rest`` is what the SVD leaves out of the data. If all samples had the same ridge ``t``, then
    ``Z`` would keep the directions with ``s_i^2 > t``, and row i of the multiplier ``Y`` would have
    the length ``s_i / max(s_i^2, t)``. And ``lam`` is the size of the columns, or entries, of
    ``Y``.
    """
    s = svd.s
    ridge = s[jnp.minimum(rank, jnp.sum(s > 0) - 1)] ** 2
    rows = jnp.append(divide(s, jnp.maximum(s**2, ridge)), divide(norm(rest), ridge))
    count = jnp.any(svd.Vt, 0).sum() * (jnp.any(svd.U, 1).sum() if error.entrywise else 1)
    lam = divide(0.5, ridge) if error.degree == 2 else norm(rows) / jnp.sqrt(count.astype(s.dtype))
    return jnp.where(ridge > 0, lam, 1)


def search_range(
    svd: SVD, rest: PerSample, error: ErrorNorm, ranks: tuple[Scalar, Scalar], ceiling: Scalar
) -> tuple[Scalar, Scalar]:
    """The values of ``lam`` for two ``ranks`` of ``Z``, as far as the data allows them."""
    rank, is_whole = jnp.sum(svd.s > 0), ~jnp.any(rest)
    # The weakest quarter is often nearly constant features, and would stretch the range in vain.
    usable = jnp.where(is_whole, 3 * rank // 4, rank)
    last = jnp.minimum(ranks[1], usable)
    low, high, where_z_is_zero = (
        lam_for_rank(svd, rest, error, x) for x in (jnp.minimum(ranks[0], last // 2), last, 0)
    )
    # If the first directions are equally strong, low is there too, so keep well above it.
    low = jnp.maximum(low, 1.5 * where_z_is_zero)
    # If the directions run out, go on to errors a third as long, which clean data needs.
    high *= jnp.where(last == usable, 3**error.degree, 1)
    if error.degree == 1:  # But noise fills most directions, and must be left some E.
        is_noisy = 4 * rank > 3 * jnp.minimum(jnp.any(svd.U, 1).sum(), jnp.any(svd.Vt, 0).sum())
        where_e_is_zero = norm(divide(svd.Vt, svd.s[:, None]), 0).max()
        high = jnp.where(is_whole & is_noisy, jnp.minimum(high, 0.99 * where_e_is_zero), high)
    high = jnp.minimum(jnp.maximum(high, 2 * low), ceiling if error.degree == 1 else jnp.inf)
    return jnp.minimum(low, high / 2), high


def lam_for_all_samples(lam: Scalar, E: Array, share: Scalar, error: ErrorNorm) -> Scalar:
    """The ``lam`` that keeps as many directions as this one kept on a ``share`` of the samples.

    A direction is kept for the energy in it, which grows with the number of samples, so ``lam``
    must fall as 1 / n. But a part of that energy is only one sample's own noise, and does not grow.
    That part is about the inner product of a sample's error ``E`` with its multiplier.
    """
    lengths = norm(E, 0)
    mean = divide(jnp.sum(lengths**error.degree), jnp.sum(lengths > 0, dtype=E.dtype))
    own = 0 if error.entrywise else jnp.minimum(error.degree * lam * mean, 1)
    return lam * share / (1 - own * (1 - share))


def lam_in_callers_units(lam: Scalar, unit: Scalar, error: ErrorNorm) -> Scalar:
    """``lam`` for data ``unit`` times as large. One factor at a time: its square could overflow."""
    return lam / unit / unit ** (error.degree - 1)
