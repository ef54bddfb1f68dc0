"""The stages of `jaxlrr.find_outliers`: preprocess, solve along ``lam``, average, and flag."""

import dataclasses
from typing import Annotated, Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import for_each, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Data, PerSample, Scalar, record
from jaxlrr._boundary.progress import Progress, begin_stage
from jaxlrr._clustering.fitted.embedding import weighted_axes
from jaxlrr._clustering.fitted.model import FittedModel, automatic_threshold, model_of_solution
from jaxlrr._clustering.fitted.preprocessing import Preprocessed, preprocess, quantiles
from jaxlrr._clustering.fitted.samples import draw
from jaxlrr._clustering.search.lams import lam_for_rank, lam_in_callers_units
from jaxlrr._linalg.basics import divide, lengths
from jaxlrr._lrr.problem import Factorisation, reduce
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.status import Status

# The values of lam, from 0 where Z = 0 to 1 where E = 0, on a log scale. Few outliers stand out at
# a low lam, and many at a high one.
_POSITIONS = np.arange(1, 9) / 8
# At a high lam an outlier represents itself, and its error can vanish before the inliers' do. So a
# lam's weight is this power of the share of the samples that still have an error.
_VANISHING = 16
# Lengths whose upper and lower deciles differ by more than this would drown the directions.
_SPREAD = 10
# Data whose singular values are this nearly as even as those of noise has no subspaces.
_NOISE = 0.9


@record
class Outliers:
    """The result of `jaxlrr.find_outliers`.

    Attributes:
        scores: The length of each column of ``E``, averaged over ``lam`` unless that was given. If
            ``normalized``, it is the length for a sample of the median length.
        is_outlier: Whether each score is above ``threshold``.
        threshold: Given, or found from the bulk of the scores.
        lam: The weight of the error: given, or that at which the errors differ most.
        normalized: Whether the samples were rescaled to their median length.
        solution: The solution at ``lam``, in the caller's units.
        view_scores: For views, a row for each. Their squares sum to those of ``scores``, and the
            largest is in the view where the sample is most wrong.
    """

    scores: PerSample
    is_outlier: PerSample
    threshold: Scalar
    lam: Scalar
    normalized: Scalar
    solution: Solution
    view_scores: Annotated[Array, "_ n"] | None = None


class Detection(NamedTuple):
    """The outliers, and what gives a new sample a score of the same kind."""

    outliers: Outliers
    is_informative: Scalar  # Whether the scores tell anything.
    models: Any  # A stack of a `FittedModel` for each lam, if they were kept.
    weights: Array  # Of each model's scores.


def detect(
    arguments: Arguments,
    present: PerSample,
    threshold: Scalar | None,
    normalize: Scalar | None,
    seed: Scalar,
    *,
    kinds: tuple[int, ...],
    shorten: bool,
    choose_lam: bool,
    keep_models: bool,
    progress: Progress,
) -> Detection:
    """Score and flag the samples. ``None`` asks for an automatic threshold, or choice.

    Normalised samples take the last of the ``kinds`` of features, and others the first.
    """
    arguments = driver.without_gaps(arguments)
    drawn, kind, normalize = _choose(arguments.X, present, normalize, seed, kinds=kinds)
    possible = kinds if is_traced(kind) else (int(kind),)
    options: Any = {"possible": possible, "shorten": "long" if shorten else None}
    solved, preprocessed = preprocess(arguments, present, drawn, kind, normalize, **options)
    ready = driver.prepare(solved)
    factors = driver.factorise_dictionary(ready)

    def solve(lam: Scalar) -> tuple[Solution, PerSample, FittedModel | None]:
        at_lam = dataclasses.replace(ready, lam=lam)
        sol = driver.solve_prepared(at_lam, factors)
        scores, model = _score(sol, at_lam, preprocessed, present, keep_model=keep_models)
        # Without this wait, all the solutions could be in memory at once.
        return sol, jax.block_until_ready(scores), model

    def summary(sol: Solution, *kept: Any) -> tuple:
        return *kept, sol.status

    if choose_lam:
        grid, when_done = _grid(ready, factors), begin_stage(progress, "Scoring", len(_POSITIONS))
        errors, models, statuses = for_each(lambda lam: when_done(summary(*solve(lam))), grid)
        lam, scores, weights = _averaged(grid, errors, statuses)
        sol = begin_stage(progress, "Solving")(solve(lam)[0])
    else:
        lam, weights = arguments.lam, cast(Array, np.ones(1, arguments.lam.dtype))
        sol, scores, model = begin_stage(progress, "Solving")(solve(lam))
        models = jax.tree.map(lambda x: xp.asarray(x)[None], model)
    flags, threshold, is_informative = _flag(
        scores, solved.X, factors.svd.s, threshold, averaged=choose_lam
    )
    solution = _undo(preprocessed, sol, arguments)
    outliers = Outliers(scores, flags, threshold, lam, normalize, solution)
    return Detection(outliers, is_informative, models, weights)


@jit
def _choose(
    X: Data, present: PerSample, normalize: Scalar | None, seed: Scalar, *, kinds: tuple[int, ...]
) -> tuple[Array, Scalar, Scalar]:
    """The samples to take a kernel's landmarks from, the kind of features, and ``normalize``."""
    if normalize is None:
        low, high = quantiles(lengths(X), 0.1, 0.9)
        normalize = high > _SPREAD * low
    kind = xp.where(normalize, kinds[-1], kinds[0]).astype(xp.int32)
    return draw(X, present, seed).searched, kind, normalize


@jit
def _grid(arguments: Arguments, factors: Factorisation) -> Array:
    """The values of ``lam`` from where ``Z`` keeps no direction to where it keeps them all."""
    data = stop_gradient(reduce(arguments.X, None, factors).at_numerical_rank())
    s = data.svd.s
    low, high = (lam_for_rank(data.X, s, 0, arguments.error, rank) for rank in (0, len(s)))
    grid = low * xp.maximum(high / low, 2) ** _POSITIONS.astype(low.dtype)
    return lam_in_callers_units(grid, data.data_unit, arguments.error)


@jit
def _score(
    sol: Solution, solved: Arguments, preprocessed: Any, present: PerSample, *, keep_model: bool
) -> tuple[PerSample, FittedModel | None]:
    """The samples' scores at one ``lam``, and perhaps the model."""
    preprocessing = preprocessed.preprocessing
    scores = preprocessing.scores(sol.E, preprocessed.sizes) * present
    if not keep_model:
        return scores, None
    P = weighted_axes(sol.W)
    return scores, model_of_solution(sol, P, solved.lam, solved.error, preprocessing)


@jit
def _averaged(grid: Array, errors: Array, statuses: Array) -> tuple[Scalar, PerSample, Array]:
    """The ``lam`` at which the errors differ most, their mean, and the weights in that mean.

    Each row of ``errors`` is for one ``lam``, and is first scaled to the rows' average sum. The
    highest values may be past what the dtype can certify, so only one that converged is chosen.
    """
    totals, left = errors.sum(1), xp.sum(errors > 0, 1, errors.dtype)
    shares = divide(left, left.max()) ** _VANISHING
    shares = divide(shares, shares.sum())
    weights = divide(shares * (shares @ totals), totals)
    weights = xp.where(xp.any(weights), weights, 1 / len(grid))  # There may be no errors at all.
    spreads = xp.where(statuses == int(Status.CONVERGED), lengths(errors.T) * weights, -1)
    return grid[xp.argmax(spreads)], weights @ errors, weights


@jit
def _flag(
    scores: PerSample, F: Array, s: Array, threshold: Scalar | None, *, averaged: bool
) -> tuple[PerSample, Scalar, Scalar]:
    """The flags, the threshold, and whether the scores tell anything.

    ``F`` holds the preprocessed samples, and ``s`` their singular values.
    """
    scores, sizes = stop_gradient((scores, lengths(F)))
    threshold = automatic_threshold(scores, sizes, averaged) if threshold is None else threshold
    d, n = (xp.any(F, axis).sum(dtype=s.dtype) for axis in (1, 0))
    directions = divide(xp.sum(s**2) ** 2, xp.sum(s**4))  # For noise, d n / (d + n).
    is_noise = (directions > _NOISE * d * n / (d + n)) & (scores.max() < 2 * threshold)
    is_flat = ~xp.any(scores) | xp.allclose(scores, sizes, 1e-3, 0)
    return scores > threshold, threshold, ~(is_noise | is_flat)


@jit
def _undo(preprocessed: Preprocessed, sol: Solution, arguments: Arguments) -> Solution:
    return preprocessed.undo(sol, arguments.X, arguments.A is None)
