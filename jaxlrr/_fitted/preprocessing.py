"""From the caller's samples to the columns that are solved for, and back.

Each sample is replaced by its `Features`, and those are rescaled. Several views are `joined` first.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._compile import jit_unoptimised
from jaxlrr._fitted.features import GAUSSIAN, LINEAR, Features, fit_features
from jaxlrr._linalg.basics import divide, eps, lengths, with_height
from jaxlrr._models.driver import Arguments
from jaxlrr._models.units import rescale_samples
from jaxlrr._solution import AffineSolution, Solution
from jaxlrr._types import Data, PerSample, Scalar


class Rescaling(NamedTuple):
    """Gives the ``median`` length to all samples if ``normalize``, and to any past the ``limit``.

    A long outlier is cheaper to represent by itself than to leave as error, which is why it is
    shortened. Its score is multiplied back by the factor by which it passed the limit.
    """

    median: Scalar
    normalize: Scalar
    limit: Scalar

    def factors(self, sizes: PerSample) -> PerSample:
        """What samples of these lengths are multiplied by."""
        is_rescaled = (self.normalize & (sizes > 0)) | (sizes > self.limit)
        return jnp.where(is_rescaled, divide(self.median, sizes), 1)


def fit_rescaling(sizes: PerSample, normalize: Scalar, shorten: str | None) -> Rescaling:
    """The rescaling for samples of these lengths.

    With ``shorten="long"``, every sample that is longer than the median is past the limit. With
    ``"gross"``, normalising does not hide a sample that is far longer than nearly all the others.
    """
    median, upper = quantiles(sizes, 0.5, 0.9)
    limits = {
        None: jnp.inf,
        "long": jnp.where(normalize, jnp.inf, median),
        "gross": jnp.where(normalize, upper * jnp.maximum(2, upper / median), jnp.inf),
    }
    return Rescaling(median, normalize, jnp.asarray(limits[shorten], sizes.dtype))


def quantiles(sizes: PerSample, *levels: float) -> list[Scalar]:
    """The quantiles of the lengths that are not zero. They are 1 if there are none."""
    rising, zeros = jnp.sort(sizes), jnp.sum(sizes == 0)
    found = (rising[zeros + (len(sizes) - zeros - 1) * round(10 * x) // 10] for x in levels)
    return [jnp.where((x > 0) & (x < jnp.inf), x, 1) for x in found]


class Preprocessing(NamedTuple):
    """The map from any sample to the column that is solved for. By default it changes nothing."""

    features: Features = Features()
    rescaling: Rescaling | None = None

    def __call__(self, X: Array, present: PerSample | bool = True) -> tuple[Array, PerSample]:
        """The rescaled features of each column, and their lengths before they were rescaled."""
        F = self.features(X, present)
        sizes = lengths(F)
        return F if self.rescaling is None else F * self.rescaling.factors(sizes), sizes

    def scores(self, E: Array, sizes: PerSample) -> PerSample:
        """The outlier scores, from the errors in the columns and the ``sizes`` that came with them.

        In a kernel's space each sample has length 1, and what its features lack of that is error.
        """
        errors, is_gaussian = lengths(E), self.features.kind == GAUSSIAN
        lacking = jnp.sqrt(jnp.maximum(1 - jnp.where(is_gaussian, sizes, 0) ** 2, eps(sizes)))
        errors = jnp.where(is_gaussian, jnp.hypot(errors, lacking), errors)
        if self.rescaling is None:
            return errors
        limit = self.rescaling.limit
        is_past = sizes > limit
        return errors * jnp.where(is_past, sizes / jnp.where(is_past, limit, 1), 1)


class Preprocessed(NamedTuple):
    """A preprocessing, with what it knows of each sample that it was fitted to."""

    preprocessing: Preprocessing = Preprocessing()
    sizes: PerSample | None = None  # The lengths of the features, before they were rescaled.
    weights: PerSample | None = None  # In the centre, if there is one.

    def undo(self, sol: Solution, X: Data, own_dictionary: bool) -> Solution:
        """The solution for the caller's own ``X``, with ``X = A Z + E``."""
        features, rescaling = self.preprocessing
        if rescaling is not None and self.sizes is not None:
            sol = rescale_samples(sol, 1 / rescaling.factors(self.sizes), own_dictionary)
        if self.weights is None:
            return sol
        # The centre is X @ weights. Where a column of Z sums to less than 1, it adds the rest.
        rest = (1 - sol.V.sum(0) @ sol.W) * (self.weights > 0) * (features.kind != LINEAR)
        V, W = jnp.column_stack([sol.V, self.weights]), jnp.vstack([sol.W, rest])
        # The solver's own E has exact zeros, but a kernel's space is not that of X.
        is_gaussian, AV = features.kind == GAUSSIAN, X @ V
        E = jnp.where(is_gaussian, X - AV @ W, with_height(sol.E, len(X)))
        dual = jnp.where(is_gaussian, 0, with_height(sol.dual, len(X)))
        return AffineSolution(V, W, AV, E, dual, sol.objective, sol.gap, sol.iterations, sol.status)


@jit_unoptimised
def preprocess(
    arguments: Arguments,
    present: PerSample,
    drawn: Array,
    kind: Scalar,
    normalize: Scalar,
    *,
    possible: tuple[int, ...],
    shorten: str | None,
) -> tuple[Arguments, Preprocessed]:
    """Fit a preprocessing to the data, and give the solver's arguments for its columns.

    The other arguments are those of `fit_features` and `fit_rescaling`.
    """
    features, weights = fit_features(arguments.X, present, drawn, kind, possible)
    F = features(arguments.X, present)
    sizes = lengths(F)
    rescaling = fit_rescaling(sizes, normalize, shorten)
    factors, own_dictionary = rescaling.factors(sizes), arguments.A is None
    low = arguments.low if weights is None else None  # It belongs to the caller's own entries.
    if own_dictionary and low is not None:
        low = low * factors
    init = arguments.init and rescale_samples(arguments.init, factors, own_dictionary)
    arguments = dataclasses.replace(arguments, X=F * factors, low=low, init=init)
    return arguments, Preprocessed(Preprocessing(features, rescaling), sizes, weights)
