"""Check the arguments of any solver, and run it."""

from typing import Any

import numpy as np

from jaxlrr._api.penalty import Penalties, checked_terms
from jaxlrr._clustering.features import FEATURES
from jaxlrr._inputs import checks, masks, padded
from jaxlrr._inputs.containers import as_array
from jaxlrr._models import driver
from jaxlrr._models.algorithm_1 import algorithm_1
from jaxlrr._models.driver import Arguments, Model
from jaxlrr._models.lrr import lrr
from jaxlrr._models.penalised import penalised_lrr
from jaxlrr._solution import AffineSolution, DenseSolution, RobustSolution, Solution
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.norms import ERROR_NORMS
from jaxlrr._tracing import is_traced
from jaxlrr._types import DataLike, DictionaryLike, Numbers, ScalarLike

_METHODS = {
    "admm": Model(lrr),
    "inexact_alm": Model(
        algorithm_1,
        no_derivative="method='inexact_alm' has no derivative, because its early stop is no "
        "optimum: use method='admm'",
    ),
}


def check_arguments(
    X: DataLike,
    lam: Numbers,
    model: Model | None = None,
    path: bool = False,
    /,
    *,
    mask: Numbers | None = None,
    penalty: Penalties | None = None,
    dictionary: DictionaryLike | None = None,
    error: str = "l21",
    method: str = "admm",
    noise: ScalarLike | None = None,
    tol: ScalarLike | None = None,
    max_iter: Any = None,
    init: Solution | None = None,
) -> Arguments:
    """The options of `jaxlrr.solve`, checked and with their defaults, for ``model`` or for LRR."""
    if model is None or not model.has_dictionary:
        (given, missing), advice = masks.without_gaps(X, mask), masks.ADVICE
    else:
        given, missing, advice = as_array("X", X), None, ""
    X, A = checks.real("X", given, 2, if_nan=advice), None
    if dictionary is not None:
        dictionary = as_array("dictionary", dictionary)
        A = checks.matrix("dictionary", dictionary)
        if len(A) != len(X):
            raise ValueError(
                "dictionary must have as many rows as X, "
                f"but their shapes are {A.shape} and {X.shape}"
            )
        dtype = max(X.dtype, A.dtype)
        X, A = checks.matrix("X", X, dtype), checks.matrix("dictionary", A, dtype)
    lam = checks.positive("lams" if path else "lam", lam, X.dtype, ndim=int(path))
    g = ERROR_NORMS[checks.option("error", error, ERROR_NORMS)]
    papers = checks.option("method", method, _METHODS) == "inexact_alm"
    (d, n), m = X.shape, (X if A is None else A).shape[1]
    terms = checked_terms(penalty, (m, n), X.dtype)
    extras = {
        "noise": noise is not None,
        "penalty": bool(terms),
        "mask with a dictionary": missing is not None and A is not None,
    }
    for name, is_given in extras.items():
        if papers and is_given:
            raise ValueError(f"{name} needs method='admm': Algorithm 1 has no such term")
    if noise is not None:
        noise = checks.positive("noise", noise, X.dtype, or_zero=True)
    if init is not None:
        _check_init(init, d, n, m)

    if tol is None:  # Algorithm 1 has the paper's epsilon, or what float32 can reach.
        single, double = (1e-5, 1e-8) if papers else (1e-4, 1e-6)
        tol = double if X.dtype == np.float64 else single
    if max_iter is None:
        quick = papers or (model is None and error != "l1" and not any(extras.values()))
        max_iter = 1_000 if quick else 5_000 if terms else 20_000
    if not is_traced(max_iter):
        max_iter = np.int32(checks.integer("max_iter", max_iter, 1))
    stop = Stop(checks.positive("tol", tol, X.dtype, or_zero=True), max_iter)
    low = checks.lost_in_cast(given, X) if A is None else checks.lost_in_cast(dictionary, A)
    model = model or (Model(penalised_lrr) if terms else _METHODS[method])
    return Arguments(X, A, low, lam, noise, init, stop, model, g, missing=missing, terms=terms)


def feature_kinds(
    features: str | None, arguments: Arguments, by_default: tuple[str, ...]
) -> tuple[str, ...]:
    """The kinds of features to choose from. Options that speak of ``X`` itself keep them linear."""
    fixed = arguments.A is not None or arguments.init is not None or bool(arguments.terms)
    if features is None:
        of_entries = arguments.noise is not None or arguments.error.entrywise
        return ("linear",) if fixed or of_entries or not by_default else by_default
    if checks.option("features", features, FEATURES) != "linear" and fixed:
        raise ValueError(f"features={features!r} takes no dictionary, init or penalty")
    return (features,)


#: The solution for checked arguments.
solve_checked = padded(driver.solve)


def _check_init(init: object, d: int, n: int, m: int) -> None:
    usable = Solution, AffineSolution, DenseSolution, RobustSolution
    if not isinstance(init, Solution) or type(init) not in usable:
        raise TypeError(f"init must be a Solution from solve, but got {type(init).__name__}")
    if init.E.shape != (d, n) or init.V.shape[:-1] != (m,):
        raise ValueError(
            f"init has the wrong shape: it solves data of shape {init.E.shape} with "
            f"{init.V.shape[-2]} atoms, but X has shape {(d, n)} and the dictionary {m} atoms"
        )
