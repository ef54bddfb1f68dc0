"""`solve` and its relatives."""

from typing import Any

from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, Numbers, Scalar, ScalarLike
from jaxlrr._boundary import checks
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._lrr.arguments import check_arguments, solve_checked
from jaxlrr._lrr.models import pseudoinverse, useful_range
from jaxlrr._lrr.problem import factorise, reduce
from jaxlrr._lrr.routes.driver import Solver
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.penalty import Penalties, Penalty

_CLEAN = Solver(lambda problem, init, stop: pseudoinverse(problem.data.at_numerical_rank()))


def solve(
    X: Numbers,
    lam: ScalarLike,
    *,
    mask: Numbers | None = None,
    penalty: Penalties | None = None,
    dictionary: Numbers | None = None,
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


def solve_path(X: Numbers, lams: Numbers, **options: Any) -> Solution:
    """Solve for each of ``lams`` in turn, and stack the solutions on a leading axis.

    The dictionary is factorised once, and each solve starts from the one before it, so sorted
    values are fastest. The ``options`` are those of `solve`.

    >>> path = solve_path([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], [0.1, 1.0, 10.0])
    >>> path.Z.shape, path.converged.tolist()
    ((3, 3, 3), [True, True, True])
    """
    return solve_checked(check_arguments(X, lams, None, True, **options))


def solve_clean(X: Numbers, dictionary: Numbers | None = None) -> Solution:
    """Minimise ``||Z||_*`` subject to ``X = A Z``: that is ``Z = pinv(A) X`` (Theorem 4.1).

    With ``A = X`` it is the shape interaction matrix ``V V^T`` (Theorem 5.1). If the dictionary
    does not span ``X``, the status is ``INFEASIBLE`` and ``E`` holds the remainder.

    >>> solve_clean([[1.0, 1.0]]).Z.round(3).tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    return solve_checked(check_arguments(X, 1, _CLEAN, dictionary=dictionary, tol=0))


def lam_range(X: Numbers) -> tuple[Scalar, Scalar]:
    """The values of ``lam`` between which ``solve(X, lam)`` changes.

    ``Z = 0`` exactly when ``lam <= lam_min = 1 / ||X^T Xn||_2``, where ``Xn`` is ``X`` with unit
    columns. ``E = 0`` exactly when ``lam >= lam_max = max_j ||S^-1 v_j||``. Both hold at every
    ``lam`` for an all-zero ``X``, which gives ``(inf, 0)``. The result carries no derivative.

    >>> [round(float(lam), 3) for lam in lam_range([[2.0, 0.0], [0.0, 0.5]])]
    [0.5, 2.0]
    """
    return dispatch(_lam_range, checks.data("X", X, 2))


@jit
def _lam_range(X: Data) -> tuple[Scalar, Scalar]:
    return useful_range(reduce(X, None, factorise(X)))
