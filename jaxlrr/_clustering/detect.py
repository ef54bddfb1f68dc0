"""The stages of `jaxlrr.find_outliers`: solve along the range of ``lam``, average, and flag."""

import dataclasses
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._clustering import lams
from jaxlrr._clustering.eigenvectors import MAX_DENSE
from jaxlrr._clustering.embedding import structure_of
from jaxlrr._clustering.features import (
    fitted,
    with_height,
)
from jaxlrr._clustering.fit import Preparation, in_callers_units, on_features
from jaxlrr._clustering.loops import Progress, each, in_stage, ticker
from jaxlrr._clustering.outliers import automatic_threshold
from jaxlrr._clustering.samples import ordered
from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg.basics import divide, lengths
from jaxlrr._models import driver
from jaxlrr._models.driver import Arguments
from jaxlrr._records import record
from jaxlrr._solution import Solution
from jaxlrr._solver.problem import Factorisation, reduce
from jaxlrr._solver.ridges import Structure, smooth_ridges
from jaxlrr._tracing import constant
from jaxlrr._types import Data, PerSample, Scalar

# Few outliers stand out at a low lam, and many at a high one.
_PLACES = np.arange(1, 9) / 8
# A lam weighs as this power of the share of errors that are left: outliers' can vanish first.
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

    scores: PerSample = dataclasses.field(repr=False)
    is_outlier: PerSample = dataclasses.field(repr=False)
    threshold: Scalar
    lam: Scalar
    normalized: Scalar
    solution: Solution
    view_scores: Annotated[Array, "_ n"] | None = dataclasses.field(default=None, repr=False)


class Scorer(NamedTuple):
    """All that gives a new sample the score that a fitted one has."""

    preparation: Preparation
    models: tuple[Scalar, Scalar, Structure]  # Stacked: each lam, its data's unit and its M.
    weights: Array  # Of those.


class Detection(NamedTuple):
    """The outliers, and whether the scores tell anything."""

    outliers: Outliers
    tells: Scalar
    scorer: Any  # It keeps any padding.


def detect(
    arguments: Arguments,
    present: PerSample,
    threshold: Scalar | None,
    equal: Scalar | None,
    key: Array,
    *,
    kinds: tuple[str, ...],
    shorten: bool,
    choose_lam: bool,
    keep_models: bool,
    progress: Progress,
) -> Detection:
    """Score and flag the samples. ``None`` asks for an automatic threshold, or choice.

    Samples of ``equal`` lengths take the last of ``kinds``, and others the first.
    """
    arguments = driver.without_gaps(arguments)
    equal = jax.device_get(_spread_widely(arguments.X)) if equal is None else equal
    index: Any = equal.astype(np.int32) * (len(kinds) - 1)
    drawn: Any = "gaussian" in kinds and ordered(arguments.X, present, key, max_dense=MAX_DENSE)
    features = fitted(arguments.X, present, drawn and drawn.searched, index, kinds)
    solved, scales, scaling = on_features(arguments, features, present, equal, shorten)
    preparation, ready = Preparation(features, scaling), driver.prepared(solved)
    factors = driver.factorised(ready)

    def solve(lam: Scalar) -> tuple[Solution, PerSample, Any]:
        sol = driver.solve_prepared(dataclasses.replace(ready, lam=lam), factors)
        errors = _errors(sol.E, solved.X, present, scales, preparation)
        jax.block_until_ready(errors)  # Or else all the solutions could be in memory at once.
        return sol, errors, (lam, *structure_of(sol)) if keep_models else None

    if choose_lam:
        grid, tick = _grid(ready, factors), ticker(progress, "Scoring", len(_PLACES))
        errors, models = each(lambda lam: solve(lam)[1:], grid, tick)
        lam, scores, weights = _averaged(grid, errors)
        sol = in_stage(progress, "Solving", lambda: solve(lam)[0])
    else:
        lam, weights = arguments.lam, constant([1], arguments.lam.dtype)
        sol, scores, model = in_stage(progress, "Solving", lambda: solve(lam))
        models = jax.tree.map(lambda x: x[None], model)
    flags, threshold, tells = _flag(scores, solved.X, factors.svd.s, threshold, averaged=choose_lam)
    solution = in_callers_units(sol, arguments, scales, features)
    scorer = Scorer(preparation, models, weights)
    return Detection(Outliers(scores, flags, threshold, lam, equal, solution), tells, scorer)


@jit
def new_scores(X: Annotated[Array, "_ q"], scorer: Any) -> Annotated[Array, "q"]:
    """The scores of any samples, for l21 errors."""
    preparation, models, weights = scorer
    F, scales = preparation.columns(X, jnp.ones(X.shape[1], bool))
    F = with_height(F, models[2].R.shape[1])  # The fit may have been padded.

    def errors(model: tuple[Scalar, Scalar, Structure]) -> PerSample:
        lam, unit, structure = model
        E = structure.regress(F / unit, partial(smooth_ridges, lam=lam * unit))[1] * unit
        return preparation.scores(E, F, scales)

    return weights @ lax.map(errors, models)


@jit_unoptimised
def _spread_widely(X: Data) -> Scalar:
    sizes = jnp.where(jnp.any(X, 0), lengths(X), jnp.nan)
    low, high = jnp.nanquantile(sizes, jnp.array([0.1, 0.9], X.dtype))
    return high > _SPREAD * low


@jit_unoptimised
def _grid(arguments: Arguments, factors: Factorisation) -> Array:
    """From where ``Z`` keeps no direction to where it keeps them all."""
    data = lax.stop_gradient(reduce(arguments.X, None, factors).at_numerical_rank())
    low, high = (lams.keeping(data, arguments.error, rank) for rank in (0, len(data.svd.s)))
    grid = low * jnp.maximum(high / low, 2) ** _PLACES.astype(low.dtype)
    return lams.in_callers_units(grid, data, arguments.error)


@jit_unoptimised
def _errors(
    E: Array, F: Array, present: PerSample, scales: PerSample, preparation: Preparation
) -> PerSample:
    return preparation.scores(E, F, scales) * present


@jit_unoptimised
def _averaged(grid: Array, errors: Array) -> tuple[Scalar, PerSample, Array]:
    """The ``lam`` at which the errors differ most, their mean at one size, and its weights."""
    totals, left = errors.sum(1), jnp.sum(errors > 0, 1, errors.dtype)
    weights = divide(left, left.max()) ** _VANISHING
    scales = divide(weights * (weights @ totals), totals * weights.sum())
    scales = divide(scales, weights.sum())
    return grid[jnp.argmax(lengths(errors.T) * scales)], scales @ errors, scales


@jit_unoptimised
def _flag(
    scores: PerSample, F: Array, s: Array, threshold: Scalar | None, *, averaged: bool
) -> tuple[PerSample, Scalar, Scalar]:
    """The flags, the threshold, and whether the scores tell anything."""
    scores, sizes = lax.stop_gradient((scores, lengths(F)))
    threshold = automatic_threshold(scores, sizes, averaged) if threshold is None else threshold
    d, n = (jnp.any(F, axis).sum(dtype=s.dtype) for axis in (1, 0))
    directions = divide(jnp.sum(s**2) ** 2, jnp.sum(s**4))  # For noise, d n / (d + n).
    is_noise = (directions > _NOISE * d * n / (d + n)) & (scores.max() < 2 * threshold)
    is_flat = ~jnp.any(scores) | jnp.allclose(scores, sizes, 1e-3, 0)
    return scores > threshold, threshold, ~(is_noise | is_flat)
