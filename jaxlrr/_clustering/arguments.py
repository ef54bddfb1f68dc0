"""The checks on the arguments that `cluster` and `find_outliers` share."""

from typing import Any

from jax import Array

from jaxlrr._boundary import checks, views
from jaxlrr._clustering.fitted.preprocessing import FEATURES, LINEAR
from jaxlrr._lrr.routes.driver import Arguments


def feature_kinds(
    features: str | None, arguments: Arguments, by_default: tuple[int, ...]
) -> tuple[int, ...]:
    """The kinds of features to choose from. Options that speak of ``X`` itself keep them linear."""
    fixed = arguments.A is not None or arguments.init or arguments.affine or arguments.terms.each
    if features is None:
        of_entries = arguments.noise is not None or arguments.error.entrywise
        return (LINEAR,) if fixed or of_entries or not by_default else by_default
    if checks.option("features", features, FEATURES) != "linear" and fixed:
        raise ValueError(f"features={features!r} takes no dictionary, init, affine or Penalty")
    return (FEATURES.index(features),)


def views_to_join(stack: views.Stacked, options: dict[str, Any]) -> Array:
    """The checked stack of views that are about to be rescaled and joined."""
    if stack.sizes is None:
        raise ValueError("weights are for views, but X is one matrix and not a list of them")
    if options.get("dictionary") is not None:
        raise ValueError("views with a dictionary keep their units: give lam, and no weights")
    return checks.data("X", stack.X, 2)


def check_searchable(arguments: Arguments, needed: str) -> None:
    """The range of ``lam`` is known only for the built-in norms, and for ``A = X``."""
    if arguments.A is not None or arguments.terms.error:
        option = "error=Penalty" if arguments.A is None else "a dictionary"
        raise ValueError(f"with {option}, give {needed}")
