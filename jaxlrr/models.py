"""The paper's other models and its baselines.

Each returns a `jaxlrr.Solution` for `jaxlrr.affinity` and `jaxlrr.outlier_scores`, checks its
input as `jaxlrr.solve` does, and works under ``jit`` and ``vmap``. The convex ones, all but `pca`
and `lrsc`, are differentiable in ``X`` and ``lam``.
"""

from typing import cast

from jaxlrr._api.arguments import check_arguments, solve_checked
from jaxlrr._boundary import checks
from jaxlrr._models import low_rank, lrr
from jaxlrr._models.driver import Solver
from jaxlrr._solution import LatentSolution, Solution
from jaxlrr._tracing import is_traced
from jaxlrr._types import DataLike, Numbers, ScalarLike

__all__ = ["LatentSolution", "latent_lrr", "lrsc", "pca", "rpca", "sparse_representation"]

_NOT_CONVEX = "jaxlrr.models offers no derivatives for pca and lrsc, which are not convex"


def pca(X: DataLike, rank: int) -> Solution:
    """The shape interaction matrix ``V_r V_r^T`` of the best rank-``rank`` approximation.

    ``E`` is what the approximation leaves, and ``objective`` is ``||E||_F^2``.

    >>> pca([[1.0, 1.0, 0.0], [0.0, 0.0, 0.1]], rank=1).Z[0].round(3).tolist()
    [0.5, 0.5, 0.0]
    """
    X = checks.matrix("X", X)
    if not is_traced(rank):
        checks.integer("rank", rank, 1, min(X.shape))
    return solve_checked(
        check_arguments(X, rank, Solver(low_rank.pca, 2, _NOT_CONVEX), error="frobenius", tol=0)
    )


def rpca(
    X: DataLike,
    lam: ScalarLike,
    *,
    mask: Numbers | None = None,
    error: str = "l1",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Robust PCA: minimise ``||D||_* + lam ||E||`` subject to ``X = D + E``.

    ``corrected`` is ``D``. The paper compares ``error="l1"`` and ``error="l21"``. With a
    ``mask``, only the observed entries have an error, and ``D`` fills the gaps.

    ``Z`` projects on all the rows of ``D``. Cluster on the solution and not on ``Z``: its
    `jaxlrr.affinity` takes a direction for noise if it is weaker than both ``||E||_F`` and 1e-4 of
    the strongest.

    >>> E = rpca([[1.0, 1.0, 1.0], [1.0, 1.0, 1.0], [1.0, 1.0, 9.0]], lam=0.5).E
    >>> E[2].round(1).tolist() == [0.0, 0.0, 8.0]
    True
    """
    model = Solver(low_rank.rpca, degree=1, has_dictionary=False)
    return solve_checked(
        check_arguments(X, lam, model, mask=mask, error=error, tol=tol, max_iter=max_iter)
    )


def lrsc(
    X: DataLike,
    lam: ScalarLike,
    *,
    error: str = "l1",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Seek a low ``||Z||_* + lam ||E||`` subject to ``X = D + E`` and ``D = D Z``.

    ``corrected`` is ``D``. By Theorem 5.1, ``||Z||_*`` is the rank of ``D``, so the problem is
    not convex and has no certificate: ``gap`` is infinite, and ``tol`` bounds the relative
    residual of an augmented Lagrangian method.

    >>> round(float(lrsc([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0]], lam=10.0).Z.trace()))
    1
    """
    model = Solver(low_rank.lrsc, no_derivative=_NOT_CONVEX)
    return solve_checked(check_arguments(X, lam, model, error=error, tol=tol, max_iter=max_iter))


def latent_lrr(
    X: DataLike,
    lam: ScalarLike,
    *,
    error: str = "l1",
    tol: float | None = None,
    max_iter: int | None = None,
) -> LatentSolution:
    """Minimise ``||Z||_* + ||L||_* + lam ||E||`` subject to ``X = X Z + L X + E``.

    The minimiser is not unique, since ``Z`` and ``L`` can trade any direction of the data. The
    iteration treats the two alike, and so shares each direction between them.

    >>> round(float(latent_lrr([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], lam=10.0).objective), 3)
    2.0
    """
    checked = check_arguments(
        X, lam, Solver(lrr.latent_lrr), error=error, tol=tol, max_iter=max_iter
    )
    return cast(LatentSolution, solve_checked(checked))


def sparse_representation(
    X: DataLike,
    lam: ScalarLike,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    max_entries: float = checks.MAX_DENSE_ENTRIES / 16,
) -> Solution:
    """Minimise ``||Z||_1 + lam ||E||_{2,1}`` subject to ``X = X Z + E`` and ``diag(Z) = 0``.

    `jaxlrr.affinity` of the result is ``|Z| + |Z^T|``. This ``Z`` has no factors, and the solver
    holds some twenty n x n matrices, so it refuses when one has more than ``max_entries`` entries.

    >>> sparse_representation([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]], lam=10.0).Z[0].round(2).tolist()
    [0.0, 1.0, 0.0]
    """
    checked = check_arguments(X, lam, Solver(lrr.sparse_representation), tol=tol, max_iter=max_iter)
    instead = "Use jaxlrr.solve, which is linear in the number of samples, or raise max_entries."
    checks.dense_size("Z", (checked.X.shape[1],) * 2, max_entries, instead)
    return solve_checked(checked)
