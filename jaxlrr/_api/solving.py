"""`solve` and its relatives, and the checks on their arguments, which every model shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlrr._api.penalty import Penalties, Penalty, checked_penalties, checked_term
from jaxlrr._boundary import checks, views
from jaxlrr._boundary.checks import as_array
from jaxlrr._boundary.dispatch import padded
from jaxlrr._boundary.views import MASK_ADVICE, without_gaps
from jaxlrr._fitted.preprocessing import FEATURES, LINEAR
from jaxlrr._models import driver
from jaxlrr._models.algorithm_1 import algorithm_1
from jaxlrr._models.driver import Arguments, Solver
from jaxlrr._models.lrr import lrr, pseudoinverse, useful_range
from jaxlrr._models.problem import Row, factorise, reduce
from jaxlrr._solution import AffineSolution, DenseSolution, RobustSolution, Solution
from jaxlrr._solver.custom import Customs
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.terms import ERROR_NORMS
from jaxlrr._tracing import constant, is_traced, jit
from jaxlrr._types import Data, DataLike, DictionaryLike, Numbers, Scalar, ScalarLike
from jaxlrr.penalties import groups

_CLEAN = Solver(lambda problem, init, stop: pseudoinverse(problem.data.at_numerical_rank()))


def solve(
    X: DataLike,
    lam: ScalarLike,
    *,
    mask: Numbers | None = None,
    penalty: Penalties | None = None,
    dictionary: DictionaryLike | None = None,
    error: str | Penalty = "l21",
    rank: Penalty | None = None,
    affine: bool = False,
    method: str = "admm",
    noise: ScalarLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
) -> Solution:
    """Minimise ``||Z||_* + lam ||E||`` subject to ``X = A Z + E`` (problem 7 of the paper).

    The result is differentiable in ``X``, ``lam``, ``dictionary``, ``noise``, and the parameters
    of a ``penalty`` or an ``error``. `jaxlrr.alm` takes the same steps one at a time.

    Args:
        X: The d x n data. Samples are columns. Or a list of views of the same samples, which share
            ``Z``. Each then has its own l21 error, and ``E`` and ``corrected`` are stacked.
        lam: The weight of the error. `lam_range` gives the useful values.
        mask: d x n booleans, true where an entry of ``X`` is observed. A NumPy masked array brings
            its own. With a ``dictionary``, only the observed entries have an error. Without one,
            ``X`` is completed first, and the gap certifies the problem on that completion.
            Views take a list of masks, in which n booleans say which samples a view has.
        penalty: A `Penalty` ``h(Z)`` to add to the objective, or a sum or a list of them. ``Z`` is
            then dense, and is refused past 50 million entries.
        dictionary: The d x m matrix ``A``; ``X`` itself by default.
        error: ``"l21"`` for outliers and corrupted samples, ``"l1"`` for corrupted entries,
            ``"frobenius"`` (``||E||_F^2``) for Gaussian noise, or any convex `Penalty` ``g(E)``.
        rank: A `Penalty` on the singular values of ``Z``, in place of their sum. It need not be
            convex, so there is no certificate and no derivative: ``gap`` is infinite, and ``tol``
            bounds the relative residual. It must not fall as a singular value grows.
        affine: Make each column of ``Z`` sum to 1, for subspaces that miss the origin.
        method: ``"admm"``, which stops on a duality gap, or ``"inexact_alm"``, the paper's
            Algorithm 1, which stops on feasibility and so short of the optimum.
        noise: Relax the constraint to ``||X - A Z - E||_F <= noise`` (section V-C).
        tol: The relative duality gap to reach: 1e-4 in float32 and 1e-6 in float64 by default.
            For Algorithm 1 it is the paper's epsilon: 1e-5 and 1e-8.
        max_iter: The most steps: 1,000 by default, 5,000 with a ``penalty``, or else 20,000 with
            any other term, ``"l1"``, ``noise``, or a ``mask`` and a ``dictionary``.
        init: An earlier solution of the same shape to start from.

    >>> sol = solve([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], lam=10.0)
    >>> bool(sol.converged), round(float(sol.objective), 3)
    (True, 2.0)
    """
    return solve_checked(
        check_arguments(
            X,
            lam,
            mask=mask,
            penalty=penalty,
            dictionary=dictionary,
            error=error,
            rank=rank,
            affine=affine,
            method=method,
            noise=noise,
            tol=tol,
            max_iter=max_iter,
            init=init,
        )
    )


def solve_path(
    X: DataLike,
    lams: Numbers,
    *,
    mask: Numbers | None = None,
    penalty: Penalties | None = None,
    dictionary: DictionaryLike | None = None,
    error: str | Penalty = "l21",
    rank: Penalty | None = None,
    affine: bool = False,
    method: str = "admm",
    noise: ScalarLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
) -> Solution:
    """Solve for each of ``lams`` in turn, and stack the solutions on a leading axis.

    The dictionary is factorised once, and each solve starts from the ones before it, so sorted
    values are fastest. The options are those of `solve`.

    >>> path = solve_path([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], [0.1, 1.0, 10.0])
    >>> path.Z.shape, path.converged.tolist()
    ((3, 3, 3), [True, True, True])
    """
    return solve_checked(
        check_arguments(
            X,
            lams,
            None,
            True,
            mask=mask,
            penalty=penalty,
            dictionary=dictionary,
            error=error,
            rank=rank,
            affine=affine,
            method=method,
            noise=noise,
            tol=tol,
            max_iter=max_iter,
            init=init,
        )
    )


def solve_clean(X: DataLike, dictionary: DictionaryLike | None = None) -> Solution:
    """Minimise ``||Z||_*`` subject to ``X = A Z``: that is ``Z = pinv(A) X`` (Theorem 4.1).

    With ``A = X`` it is the shape interaction matrix ``V V^T`` (Theorem 5.1). If the dictionary
    does not span ``X``, the status is ``INFEASIBLE`` and ``E`` holds the remainder.

    >>> solve_clean([[1.0, 1.0]]).Z.round(3).tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    return solve_checked(check_arguments(X, 1, _CLEAN, dictionary=dictionary, tol=0))


def lam_range(X: DataLike) -> tuple[Scalar, Scalar]:
    """The values of ``lam`` between which ``solve(X, lam)`` changes.

    ``Z = 0`` exactly when ``lam <= lam_min = 1 / ||X^T Xn||_2``, where ``Xn`` is ``X`` with unit
    columns. ``E = 0`` exactly when ``lam >= lam_max = max_j ||S^-1 v_j||``. Both hold at every
    ``lam`` for an all-zero ``X``, which gives ``(inf, 0)``. The result carries no derivative.

    >>> [round(float(lam), 3) for lam in lam_range([[2.0, 0.0], [0.0, 0.5]])]
    [0.5, 2.0]
    """
    return _lam_range(checks.matrix("X", X))


@padded
@jit
def _lam_range(X: Data) -> tuple[Scalar, Scalar]:
    return useful_range(reduce(X, None, factorise(X)))


# --- Checking the arguments -----------------------------------------------------------------------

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
    X: DataLike,
    lam: Numbers,
    solver: Solver | None = None,
    path: bool = False,
    /,
    *,
    mask: Numbers | None = None,
    penalty: Penalties | None = None,
    dictionary: DictionaryLike | None = None,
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
    X, A, low, missing = _checked_data(X, dictionary, mask, solver)
    (d, n), m = X.shape, (X if A is None else A).shape[1]
    lam = checks.positive("lams" if path else "lam", lam, X.dtype, ndim=int(path))
    papers = checks.option("method", method, _METHODS) == "inexact_alm"
    own_error = solver is None and (callable(error) or isinstance(error, list))
    # A caller's error is treated as l1 is, wherever only its kind matters.
    g = ERROR_NORMS["l1" if own_error else checks.option("error", error, ERROR_NORMS)]
    directions = min(d + checks.boolean("affine", affine), m, n)
    terms = Customs(
        checked_penalties(penalty, (m, n), X.dtype),
        checked_term("error", error, (d, n), X.dtype) if own_error else None,
        None if rank is None else checked_term("rank", rank, (directions,), X.dtype),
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
        noise = checks.positive("noise", noise, X.dtype, or_zero=True)
    if init is not None:
        _check_init(init, d, n, m)

    if papers and tol is None:  # The paper's epsilon, or what float32 can reach.
        tol = 1e-8 if X.dtype == np.float64 else 1e-5
    quick = papers or (solver is None and error != "l1" and not any(extras.values()))
    most_steps = 1_000 if quick else 5_000 if terms.penalties else 20_000
    stop = checked_stop(tol, max_iter, X.dtype, most_steps)
    solver = solver or (solver_for(method, lrr, algorithm_1) if rank is None else _NOT_CONVEX)
    row = Row(*(constant(np.ones(size), X.dtype) for size in (n, m))) if affine else None
    return Arguments(X, A, low, lam, noise, init, stop, solver, g, missing, terms, row)


def solver_for(method: str, by_admm: Callable, by_inexact_alm: Callable) -> Solver:
    """One of a model's two solvers."""
    return Solver(by_admm) if method == "admm" else Solver(by_inexact_alm, 0, _STOPS_EARLY)


def checked_stop(tol: Any, max_iter: Any, dtype: DTypeLike, most_steps: int) -> Stop:
    """``tol`` and ``max_iter``, checked and with their defaults."""
    tol = (1e-6 if dtype == np.float64 else 1e-4) if tol is None else tol
    max_iter = most_steps if max_iter is None else max_iter
    if not is_traced(max_iter):
        max_iter = np.int32(checks.integer("max_iter", max_iter, 1))
    return Stop(checks.positive("tol", tol, dtype, or_zero=True), max_iter)


def feature_kinds(
    features: str | None, arguments: Arguments, by_default: tuple[int, ...]
) -> tuple[int, ...]:
    """The kinds of features to choose from. Options that speak of ``X`` itself keep them linear."""
    fixed = any(x is not None for x in (arguments.A, arguments.init, arguments.affine))
    fixed |= bool(arguments.terms.each)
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
    return checks.matrix("X", stack.X)


def check_searchable(arguments: Arguments, needed: str) -> None:
    """The range of ``lam`` is known only for the built-in norms, and for ``A = X``."""
    if arguments.A is not None or arguments.terms.error:
        option = "error=Penalty" if arguments.A is None else "a dictionary"
        raise ValueError(f"with {option}, give {needed}")


#: The solution for checked arguments.
solve_checked = padded(driver.solve)


def _checked_data(
    X: DataLike, dictionary: DictionaryLike | None, mask: Numbers | None, solver: Solver | None
) -> tuple[Any, ...]:
    """The data and any dictionary in one dtype, what that cast lost, and where the gaps are."""
    if solver is None or not solver.uses_dictionary_svd:
        (given, missing), advice = without_gaps(X, mask), MASK_ADVICE
    else:
        given, missing, advice = as_array("X", X), None, ""
    X = checks.real("X", given, 2, if_nan=advice)
    checks.no_fill_value("X", X)
    if dictionary is None:
        return X, None, checks.lost_in_cast(given, X), missing
    dictionary = as_array("dictionary", dictionary)
    A = checks.matrix("dictionary", dictionary)
    if len(A) != len(X):
        raise ValueError(
            f"dictionary must have as many rows as X, but their shapes are {A.shape} and {X.shape}"
        )
    dtype = max(X.dtype, A.dtype)
    X, A = checks.matrix("X", X, dtype), checks.matrix("dictionary", A, dtype)
    return X, A, checks.lost_in_cast(dictionary, A), missing


def _check_combination(given: list[str], papers: bool) -> None:
    if papers and given:
        raise ValueError(f"{given[0]} needs method='admm': Algorithm 1 has no such term")
    for (one, other), advice in _CLASHES.items():
        if one in given and other in given:
            raise ValueError(f"{one} and {other} cannot be combined: {advice}")


def _check_init(init: object, d: int, n: int, m: int) -> None:
    usable = Solution, AffineSolution, DenseSolution, RobustSolution
    if not isinstance(init, Solution) or type(init) not in usable:
        raise TypeError(f"init must be a Solution from solve, but got {type(init).__name__}")
    if init.E.shape != (d, n) or init.V.shape[:-1] != (m,):
        raise ValueError(
            f"init has the wrong shape: it solves data of shape {init.E.shape} with "
            f"{init.V.shape[-2]} atoms, but X has shape {(d, n)} and the dictionary {m} atoms"
        )
