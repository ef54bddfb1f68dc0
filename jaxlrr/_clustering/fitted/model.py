"""`FittedModel`: what LRR has learned from the samples, in a form that applies to any others.

``||W||_*`` is the least ``(||P^-1 W||_F^2 + ||P||_F^2) / 2``, reached at the `weighted_axes` ``P``.
With ``P`` held there, the samples separate. Each solves ``min ||u||^2 / 2 + lam g(x - A V P u)``,
which depends on the others only through ``M = (A V P) (A V P)^T``. That gives a fitted sample its
own error back, and a new sample the error that it has against the same subspaces. The problem is a
ridge regression, in which each sample has its own ridge: the weight of ``||u||^2`` beside its
error.
"""

from typing import Annotated, Any

from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import callers_dtype, for_each, fori_loop, xp
from jaxlrr._backend.operations import barrier
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, Numbers, Scalar, record
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._clustering.fitted.preprocessing import Preprocessing
from jaxlrr._linalg.basics import (
    divide,
    eps,
    is_rounding,
    lengths,
    norm,
    power_of_two,
    unit,
    with_height,
)
from jaxlrr._linalg.svd import Axes, plain_svd
from jaxlrr._lrr.problem import times_power
from jaxlrr._lrr.ridges import Structure, smooth_ridges
from jaxlrr._lrr.routes import variational
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.status import Result
from jaxlrr._solver.terms import ErrorNorm

# A sample far from the others has a great leverage, and `_scores` would divide its error away. So
# the leverage is capped, a little above 1, which is the most that a fitted sample has.
_GREATEST_LEVERAGE = 3


@record
class FittedModel(Result):
    """The result of `fit`. It holds O(d r) numbers, however many samples there were.

    Attributes:
        lam: The weight of the error.
        objective: ``||Z||_* + lam ||E||_{2,1}`` over all the samples, or a little more.
        gap: The relative duality gap, with a bound on rounding, as in a `Solution`.
        iterations: The number of steps taken. On long data, each is a pass over it.
        status: A `Status`.
    """

    lam: Scalar
    objective: Scalar
    gap: Scalar
    iterations: Scalar
    status: Scalar
    _preprocessing: Preprocessing
    # The rest is for preprocessed samples divided by this unit, in which no square overflows.
    _unit: Scalar
    _structure: Structure
    # A sample's multiplier is no longer than the radius, which is lam for l21 errors. Its ridge is
    # no less than the least ridge, which is 1 / (2 lam) for squared errors.
    _radius: Scalar
    _least_ridge: Scalar
    # A sample's row of U Sigma^(1/2) is [x^T, 1] times this. Only an affine Z needs the 1.
    _embedding: Array

    def split(self, X: Numbers) -> tuple[Array, Array]:
        """``corrected, E``, which sum to ``X``, for any columns: fitted samples or new ones.

        The fitted samples get their columns of ``X Z`` and ``E``. It works under ``jit`` and
        ``vmap``, and is differentiable in ``X``.
        """
        X = checks.new_samples(X, len(self._structure.R), self.lam.dtype)
        return dispatch(_split, X, self)

    def _errors(self, F: Array, lam_factor: Array | float = 1) -> Array:
        """The error in each of the preprocessed columns ``F``, at ``lam_factor`` times ``lam``."""
        radius, least = self._radius * lam_factor, self._least_ridge / lam_factor
        # Far beyond the fitted samples, the corrected part of a column stops growing with it. So
        # the part is found for a shorter column, whose squares cannot overflow.
        far = self._unit * (1 + self._structure.m[0] * radius) / eps(F)
        size = power_of_two(stop_gradient(xp.abs(F).max(0)))
        shorter = xp.where(size > far, barrier(F / size) * far, F)
        E = self._structure.regress(
            shorter / self._unit, lambda c, m: xp.maximum(smooth_ridges(c, m, radius), least)
        )[1]
        E = E * self._unit + (F - shorter)
        # A clean sample has no error at all, though a change of it can have one.
        return E - stop_gradient(E) * is_rounding(E, F, callers_dtype(F))

    def _embed(self, F: Array) -> Array:
        """The rows of ``U Sigma^(1/2)`` that the preprocessed columns ``F`` would have."""
        return (F / self._unit).T @ self._embedding[:-1] + self._embedding[-1]

    def _scores(self, X: Array) -> Array:
        """Two rows: each sample's score against the model as it is, and had it been fitted too.

        A fit leans towards each of its own samples, which therefore score lower than new ones. As
        in least squares, adding a sample of leverage ``h`` divides its residual by ``1 + h``.
        """
        F, sizes = self._preprocessing(X)
        leverage = xp.fmin(norm(self._embed(F), 1) ** 2, _GREATEST_LEVERAGE)

        def scores(factor: Array) -> Array:
            found = self._preprocessing.scores(self._errors(F, factor) / factor, sizes)
            # A sample so far out that the arithmetic fails is an outlier for certain.
            has_failed = ~xp.isfinite(found) | ((sizes > 0) & ~xp.any(F, 0))
            return xp.where(xp.isfinite(X).all(0), xp.where(has_failed, xp.inf, found), xp.nan)

        return for_each(scores, xp.stack([xp.ones_like(leverage), 1 + leverage]))


def model_of_solution(
    sol: Solution, P: Array, lam: Scalar, error: ErrorNorm, preprocessing: Preprocessing
) -> FittedModel:
    """The model of a solution for preprocessed columns. ``P`` holds its `weighted_axes`."""
    sol = stop_gradient(sol)
    size = unit(sol.AV)[0]
    B = sol.AV / size
    # One sample's problem needs a norm that a rotation leaves alone. For any other, take the l21
    # norm with the least weight that allows the same multipliers.
    weight = lengths(sol.dual).max() if error.entrywise else lam
    weight = times_power(weight, size, error.degree)
    ridges = (weight + xp.inf, 0.5 / weight) if error.degree == 2 else (weight, 0 * size)

    # A sample x has the coordinates v in V for which B v = x. If Z is affine, V v also sums to 1.
    if sol._kind in ("affine", "penalised"):
        sums = sol.V.sum(0) * (sol._kind == "affine")
        U, s, Vt, *_ = plain_svd(xp.vstack([B, sums]))
        inverse = divide(U, s) @ Vt
    else:  # Then the columns of B are orthogonal.
        inverse = with_height(divide(B, norm(B, 0) ** 2), len(B) + 1)
    report = sol.objective, sol.gap, sol.iterations, sol.status
    return FittedModel(lam, *report, preprocessing, size, Structure.of(B @ P), *ridges, inverse @ P)


@jit
def model_of_passes(axes: Axes, state: variational.State, lam: Scalar, size: Scalar) -> FittedModel:
    """The model that the passes have found, for the data divided by ``size``."""
    structure = Structure(axes.U @ state.structure.R, state.structure.m)
    embedding = divide(axes.U, axes.s) @ variational.factor_of(axes, state.structure)
    embedding = with_height(embedding, len(embedding) + 1)
    ridges = lam * size, xp.zeros_like(lam)
    return FittedModel(lam, *state.report, Preprocessing(), size, structure, *ridges, embedding)


@jit
def _split(X: Data, model: Any) -> tuple[Data, Data]:
    E = xp.where(xp.isfinite(X).all(0), model._errors(X), xp.nan)
    return X - E, E


@jit
def scores_against(X: Data, model: Any) -> Annotated[Array, "n"]:
    """`FittedModel._scores`."""
    return model._scores(X)


# --- A threshold on the outlier scores ------------------------------------------------------------

# An outlier lies this many robust standard deviations above the inliers' median, where 1 in 30,000
# normal scores would...
_DEVIATIONS = 4.0
# ...and its error is at least this fraction of a typical length, so rounding is never flagged.
_LEAST_ERROR = 0.05


def automatic_threshold(errors: Array, sizes: Array, averaged: bool = False) -> Array:
    """A fence above the bulk of ``errors``, for samples of lengths ``sizes``.

    It is drawn from the lower half of the inliers' errors, which outliers do not reach, and
    redrawn as outliers leave. More than half of the samples must be inliers. Errors ``averaged``
    over ``lam`` are skewed, so it is their square roots that are taken to be normal.
    """
    count, power = xp.sum(sizes > 0), 0.5 if averaged else 1
    errors, sizes = (xp.sort(xp.where(sizes > 0, x, xp.inf)) for x in (errors**power, sizes))
    least = (_LEAST_ERROR * sizes[count // 2]) ** power

    def redraw(_: int, fence: Array) -> Array:
        inliers = xp.sum(errors < fence)
        lower, median = errors[inliers * 4 // 25], errors[inliers // 2]  # One deviation apart.
        if averaged:  # Those of a few samples can tie.
            lower = lower - median / xp.maximum(inliers, 1)
        return xp.maximum(median + _DEVIATIONS * (median - lower), least)

    fence = fori_loop(0, 8, redraw, errors[count // 2] * 2)
    return xp.where(count > 0, fence ** (1 / power), 0)  # Beside zeros, anything is an outlier.
