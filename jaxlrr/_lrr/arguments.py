"""The checks on the arguments of `solve`, which every model of the data shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Numbers, ScalarLike
from jaxlrr._boundary import checks, views
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._boundary.views import MASK_ADVICE, without_gaps
from jaxlrr._lrr.algorithm_1 import algorithm_1
from jaxlrr._lrr.models import lrr
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments, Solver
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.custom import Customs
from jaxlrr._solver.loop import checked_stop
from jaxlrr._solver.penalty import Penalties, Penalty, checked_penalties, checked_term
from jaxlrr._solver.terms import ERROR_NORMS
from jaxlrr.penalties import groups

T = TypeVar("T")

_METHODS = "admm", "inexact_alm"
_STOPS_EARLY = (
    "method='inexact_alm' has no derivative, because its early stop is no optimum: "
    "use method='admm'"
)
_NOT_CONVEX = Solver(
    lrr,
    no_derivative="with rank=, the result is no certified optimum and has no implicit derivative: "
    "differentiate through the steps of jaxlrr.alm",
)

_GAPS = "mask with a dictionary"
# The options that cannot be combined, and what to do instead.
_CLASHES = {
    ("rank", "penalty"): "a penalty acts on all of Z, and needs the nuclear norm",
    ("affine", "penalty"): "put the constraint in the penalty's prox",
    ("affine", "noise"): "use error='frobenius' or penalties.huber for the dense error",
    ("error=Penalty", _GAPS): "let the error's value and prox ignore the gaps",
}


def check_arguments(
    X: Numbers,
    lam: Numbers,
    solver: Solver | None = None,
    path: bool = False,
    /,
    *,
    mask: Numbers | None = None,
    penalty: Penalties | None = None,
    dictionary: Numbers | None = None,
    error: str | Penalty = "l21",
    rank: Penalty | None = None,
    affine: bool = False,
    method: str = "admm",
    noise: ScalarLike | None = None,
    tol: ScalarLike | None = None,
    max_iter: Any = None,
    init: Solution | None = None,
) -> Arguments:
    """The options of `jaxlrr.solve`, checked and with their defaults, for ``solver`` or for LRR."""
    if solver is None:
        X, mask, sizes = views.stacked(X, mask)
        dictionary = views.stacked(dictionary, name="dictionary").X
        if sizes and len(sizes) > 1 and error == "l21":
            error = groups(sizes)
    X, A, missing = _checked_data(X, dictionary, mask, solver)
    (d, n), m = X.shape, (X if A is None else A).shape[1]
    dtype = jax.dtypes.canonicalize_dtype(X.dtype)
    lam = checks.positive("lams" if path else "lam", lam, dtype, ndim=int(path))
    papers = checks.option("method", method, _METHODS) == "inexact_alm"
    own_error = solver is None and (callable(error) or isinstance(error, list))
    # A caller's error is treated as l1 is, wherever only its kind matters.
    g = ERROR_NORMS["l1" if own_error else checks.option("error", error, ERROR_NORMS)]
    directions = min(d + checks.boolean("affine", affine), m, n)
    terms = Customs(
        checked_penalties(penalty, (m, n), dtype),
        checked_term("error", error, (d, n), dtype) if own_error else None,
        None if rank is None else checked_term("rank", rank, (directions,), dtype),
    )
    extras = {
        "noise": noise is not None,
        "penalty": bool(terms.penalties),
        _GAPS: missing is not None and A is not None,
        "error=Penalty": own_error,
        "rank": rank is not None,
        "affine": affine,
    }
    _check_combination([name for name, is_given in extras.items() if is_given], papers)
    if noise is not None:
        noise = checks.positive("noise", noise, dtype, or_zero=True)
    if init is not None:
        _check_init(init, d, n, m)

    if papers and tol is None:  # The paper's epsilon, or what float32 can reach.
        tol = 1e-8 if dtype == np.float64 else 1e-5
    quick = papers or (solver is None and error != "l1" and not any(extras.values()))
    most_steps = 1_000 if quick else 5_000 if terms.penalties else 20_000
    stop = checked_stop(tol, max_iter, dtype, most_steps)
    solver = solver or (solver_for(method, lrr, algorithm_1) if rank is None else _NOT_CONVEX)
    rest: Any = {"lam": lam, "noise": noise, "init": init, "stop": stop, "missing": missing}
    if not isinstance(X, Array) and not is_traced(rest):
        rest = jax.device_get(rest)  # Only the data decides where a call runs. These follow it.
    low = checks.lost_in_cast(X if A is None else A)
    return Arguments(X, A, low, solver=solver, error=g, terms=terms, affine=bool(affine), **rest)


def solver_for(method: str, by_admm: Callable, by_inexact_alm: Callable) -> Solver:
    """One of a model's two solvers."""
    return Solver(by_admm) if method == "admm" else Solver(by_inexact_alm, 0, _STOPS_EARLY)


def solve_checked(
    checked: Arguments, solve: Callable[..., Any] = driver.solve, **options: Any
) -> Any:
    """The solution for checked arguments. Data that is a JAX array asks for a compiled solver."""
    return dispatch_checked(solve, checked, compiled=isinstance(checked.X, Array), **options)


def dispatch_checked(
    function: Callable[..., T],
    checked: Arguments,
    *others: Any,
    entries: int = 0,
    compiled: bool = False,
    **static: Any,
) -> T:
    """`dispatch` a function that solves a problem, allowing for the terms and the unknowns."""
    (d, n), m = checked.X.shape, (checked.X if checked.A is None else checked.A).shape[1]
    entries = max(entries, checked.lam.size * max(d, m if checked.terms.penalties else 0) * n)
    compiled = compiled or any(term.needs_jax for term in checked.terms.each)
    return dispatch(function, checked, *others, entries=entries, compiled=compiled, **static)


def _checked_data(
    X: Numbers, dictionary: Numbers | None, mask: Numbers | None, solver: Solver | None
) -> tuple[Any, ...]:
    """The data, any dictionary, and where the gaps are. To JAX, the first two have one dtype."""
    missing, advice = None, ""
    if solver is None or not solver.uses_dictionary_svd:
        (X, missing), advice = without_gaps(X, mask), MASK_ADVICE
    X = checks.data("X", X, 2, if_nan=advice)
    checks.no_fill_value("X", X)
    if dictionary is None:
        return X, None, missing
    A = checks.data("dictionary", dictionary, 2)
    if len(A) != len(X):
        raise ValueError(
            f"dictionary must have as many rows as X, but their shapes are {A.shape} and {X.shape}"
        )
    if jax.dtypes.canonicalize_dtype(X.dtype) != jax.dtypes.canonicalize_dtype(A.dtype):
        X, A = checks.matrix("X", X, float), checks.matrix("dictionary", A, float)
    return X, A, missing


def _check_combination(given: list[str], papers: bool) -> None:
    if papers and given:
        raise ValueError(f"{given[0]} needs method='admm': Algorithm 1 has no such term")
    for (one, other), advice in _CLASHES.items():
        if one in given and other in given:
            raise ValueError(f"{one} and {other} cannot be combined: {advice}")


def _check_init(init: object, d: int, n: int, m: int) -> None:
    if type(init) is not Solution:
        raise TypeError(f"init must be a Solution from solve, but got {type(init).__name__}")
    if init.E.shape != (d, n) or init.V.shape[:-1] != (m,):
        raise ValueError(
            f"init has the wrong shape: it solves data of shape {init.E.shape} with "
            f"{init.V.shape[-2]} atoms, but X has shape {(d, n)} and the dictionary {m} atoms"
        )
