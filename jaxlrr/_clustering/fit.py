"""Solve on the samples' features, perhaps rescaled, and return to the caller's units."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering.features import Features, features_of, is_kind, with_height
from jaxlrr._clustering.samples import median_length
from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import divide, lengths
from jaxlrr._models.driver import Arguments
from jaxlrr._models.units import rescaled
from jaxlrr._solution import AffineSolution, Solution
from jaxlrr._tracing import constant
from jaxlrr._types import Data, PerSample, Scalar


def on_features(
    arguments: Arguments,
    features: Features | None,
    present: PerSample,
    equal: Scalar,
    shorten: bool = False,
) -> tuple[Arguments, PerSample]:
    """The arguments for the features times their scales, and those scales.

    The samples are given the median length if ``equal``, or just the longer ones if ``shorten``.
    """
    F, low = features_of(arguments.X, present, features), None if features else arguments.low
    given = F, low, arguments.init, equal, constant(shorten, bool)
    X, low, init, scales = _scaled(*given, own_dictionary=arguments.A is None)
    return dataclasses.replace(arguments, X=X, low=low, init=init), scales


@jit_unoptimised
def _scaled(
    X: Array, low: Any, init: Any, equal: Scalar, shorten: Scalar, *, own_dictionary: bool
) -> tuple[Array, Any, Any, PerSample]:
    scales = scales_for(lengths(X), median_length(lengths(X)), equal, shorten)
    low = low * scales if own_dictionary and low is not None else low
    return X * scales, low, init and rescaled(init, scales, own_dictionary), scales


def scales_for(sizes: PerSample, median: Scalar, equal: Scalar, shorten: Scalar) -> PerSample:
    """The factors that give all samples the ``median`` length, or only the longer ones."""
    changed = (equal & (sizes > 0)) | (shorten & (sizes > median))
    return jnp.where(changed, divide(median, sizes), 1)


def in_callers_units(
    sol: Solution, arguments: Arguments, scales: PerSample | None, features: Features | None
) -> Solution:
    """The solution for the caller's own ``arguments``, with ``X = A Z + E``."""
    if scales is not None:
        sol = _unscaled(sol, scales, own_dictionary=arguments.A is None)
    return sol if features is None else _affine(sol, arguments.X, features)


@jit_unoptimised
def _unscaled(sol: Solution, scales: PerSample, *, own_dictionary: bool) -> Solution:
    return rescaled(sol, 1 / scales, own_dictionary)


@jit_unoptimised
def _affine(sol: Solution, X: Data, features: Features) -> Solution:
    """The centre is ``X @ weights``. Where a column of ``Z`` falls short of 1, it adds the rest."""
    weights, index, kinds = features.weights, features.index, features.kinds
    is_linear, is_gaussian = (is_kind(x, index, kinds) for x in ("linear", "gaussian"))
    rest = (1 - sol.V.sum(0) @ sol.W) * (weights > 0) * ~is_linear
    V, W = jnp.column_stack([sol.V, weights]), jnp.vstack([sol.W, rest])
    # The solver's own E has exact zeros, but the kernel's space is not that of X.
    E = jnp.where(is_gaussian, X - (X @ V) @ W, with_height(sol.E, len(X)))
    dual = with_height(sol.dual, len(X)) * ~is_gaussian
    return AffineSolution(V, W, X @ V, E, dual, sol.objective, sol.gap, sol.iterations, sol.status)
