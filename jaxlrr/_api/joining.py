"""Views on their way into `jaxlrr.cluster` and `jaxlrr.find_outliers`, and back."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlrr._clustering.views import agreement_weights, apart, joined, view_lengths, view_spreads
from jaxlrr._inputs import checks
from jaxlrr._inputs.views import Sizes, Stacked
from jaxlrr._solution import Solution
from jaxlrr._tracing import constant
from jaxlrr._types import Numbers


class Joining(NamedTuple):
    """The joined views, and what they were divided and multiplied by."""

    X: Array
    units: Array
    weights: Array
    sizes: Sizes

    def restored(self, sol: Solution) -> Solution:
        """In the views' own units."""
        return apart(sol, self.units, self.weights, sizes=self.sizes)


def to_cluster(stack: Stacked, weights: Numbers | None, key: Any, options: dict) -> Joining:
    """Each sample gets the length of the view's weight, which is chosen unless it is given."""
    X, sizes = _checked(stack, options)
    units = view_lengths(X, stack.mask, sizes=sizes)
    if weights is None:
        weights = agreement_weights(X, units, key, sizes=sizes)
    weights = checks.positive("weights", weights, X.dtype, ndim=1)
    if len(weights) != len(sizes):
        raise ValueError(f"weights must have one entry for each of the {len(sizes)} views")
    return Joining(joined(X, units, weights, sizes=sizes), units, weights, sizes)


def to_detect(stack: Stacked, options: dict) -> Joining:
    """Each view gets the same spread. A sample keeps its length, which may give it away."""
    X, sizes = _checked(stack, options)
    units, weights = (
        view_spreads(X, stack.mask, sizes=sizes),
        constant(np.ones(len(sizes)), X.dtype),
    )
    return Joining(joined(X, units, weights, sizes=sizes), units, weights, sizes)


def _checked(stack: Stacked, options: dict) -> tuple[Array, Sizes]:
    if stack.sizes is None:
        raise ValueError("weights are for views, but X is one matrix and not a list of them")
    if options.get("dictionary") is not None:
        raise ValueError("views with a dictionary keep their units: give lam, and no weights")
    return checks.matrix("X", stack.X), stack.sizes
