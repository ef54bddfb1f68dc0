"""Solve on the samples' features, perhaps rescaled, and return to the caller's units."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._clustering.features import Features, features_of, is_kind, whole_errors, with_height
from jaxlrr._clustering.samples import median_length
from jaxlrr._compile import jit_unoptimised
from jaxlrr._linalg.basics import divide, lengths
from jaxlrr._models.driver import Arguments
from jaxlrr._models.units import rescaled
from jaxlrr._solution import AffineSolution, Solution
from jaxlrr._tracing import constant
from jaxlrr._types import Data, PerSample, Scalar


class Scaling(NamedTuple):
    """All samples are given the ``median`` length if ``equal``, or the longer if ``shorten``."""

    median: Scalar
    equal: Scalar
    shorten: Scalar

    def factors(self, sizes: PerSample) -> PerSample:
        """What samples of these lengths are multiplied by."""
        changed = (self.equal & (sizes > 0)) | (self.shorten & (sizes > self.median))
        return jnp.where(changed, divide(self.median, sizes), 1)


class Preparation(NamedTuple):
    """What takes a sample, old or new, to the column that is solved for."""

    features: Features | None
    scaling: Scaling | None

    def columns(self, X: Array, present: PerSample) -> tuple[Array, PerSample | float]:
        """The features times their scales, and those scales."""
        F = features_of(X, present, self.features)
        scales = 1.0 if self.scaling is None else self.scaling.factors(lengths(F))
        return F * scales, scales

    def scores(self, E: Array, F: Array, scales: PerSample | float) -> PerSample:
        """The lengths of the errors in `columns`. One that was only shortened gets its own back."""
        errors = whole_errors(lengths(E), lengths(F), is_kind(self.features, "gaussian"))
        return errors if self.scaling is None else errors / jnp.where(self.scaling.equal, 1, scales)


def on_features(
    arguments: Arguments,
    features: Features | None,
    present: PerSample,
    equal: Scalar,
    shorten: bool = False,
) -> tuple[Arguments, PerSample, Scaling]:
    """The arguments for the features times their scales, those scales, and their rule."""
    F, low = features_of(arguments.X, present, features), None if features else arguments.low
    given = F, low, arguments.init, equal, constant(shorten, bool)
    X, low, init, scales, scaling = _scaled(*given, own_dictionary=arguments.A is None)
    return dataclasses.replace(arguments, X=X, low=low, init=init), scales, scaling


@jit_unoptimised
def _scaled(
    X: Array, low: Any, init: Any, equal: Scalar, shorten: Scalar, *, own_dictionary: bool
) -> tuple[Array, Any, Any, PerSample, Scaling]:
    sizes = lengths(X)
    scaling = Scaling(median_length(sizes), equal, shorten)
    scales = scaling.factors(sizes)
    low = low * scales if own_dictionary and low is not None else low
    return X * scales, low, init and rescaled(init, scales, own_dictionary), scales, scaling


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
    weights, is_gaussian = features.weights, is_kind(features, "gaussian")
    rest = (1 - sol.V.sum(0) @ sol.W) * (weights > 0) * ~is_kind(features, "linear")
    V, W = jnp.column_stack([sol.V, weights]), jnp.vstack([sol.W, rest])
    # The solver's own E has exact zeros, but the kernel's space is not that of X.
    E = jnp.where(is_gaussian, X - (X @ V) @ W, with_height(sol.E, len(X)))
    dual = with_height(sol.dual, len(X)) * ~is_gaussian
    return AffineSolution(V, W, X @ V, E, dual, sol.objective, sol.gap, sol.iterations, sol.status)
