"""Views on their way into `jaxlrr.cluster` and `jaxlrr.find_outliers`."""

from typing import Any, NamedTuple

from jax import Array

from jaxlrr._boundary import checks
from jaxlrr._boundary.views import Sizes, Stacked
from jaxlrr._clustering.views import agreement_weights, joined, rarities, unit_lengths, unit_spreads
from jaxlrr._tracing import constant
from jaxlrr._types import Numbers


class Joining(NamedTuple):
    """The joined views, and how they were made."""

    X: Array
    scales: Array  # What each entry was multiplied by.
    weights: Array
    rarity: Array | None


def to_cluster(
    stack: Stacked, weights: Numbers | None, key: Any, options: dict, rarity: Array | None = None
) -> Joining:
    """Each sample gets the length of the view's weight, which is chosen unless it is given."""
    X, sizes = _checked(stack, options)
    rarity = rarities(X, stack.mask) if rarity is None else rarity
    factors = unit_lengths(X, stack.mask, rarity, sizes=sizes)
    if weights is None:
        weights = agreement_weights(X, factors, key, sizes=sizes)
    weights = checks.positive("weights", weights, X.dtype, ndim=1)
    if len(weights) != len(sizes):
        raise ValueError(f"weights must have one entry for each of the {len(sizes)} views")
    return Joining(*joined(X, factors, weights, sizes=sizes), weights, rarity)


def to_detect(stack: Stacked, options: dict) -> Joining:
    """Each view gets the same spread. A sample keeps its length, which may give it away."""
    X, sizes = _checked(stack, options)
    factors, alike = unit_spreads(X, stack.mask, sizes=sizes), constant([1] * len(sizes), X.dtype)
    return Joining(*joined(X, factors, alike, sizes=sizes), alike, None)


def _checked(stack: Stacked, options: dict) -> tuple[Array, Sizes]:
    if stack.sizes is None:
        raise ValueError("weights are for views, but X is one matrix and not a list of them")
    if options.get("dictionary") is not None:
        raise ValueError("views with a dictionary keep their units: give lam, and no weights")
    return checks.matrix("X", stack.X), stack.sizes
