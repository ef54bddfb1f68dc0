"""The paper's other models, its baselines, and their successors for tensors.

Each checks its input as `jaxlrr.solve` does, and works under ``jit`` and ``vmap``. The convex ones,
all but `pca` and `lrsc`, are differentiable in ``X`` and ``lam``. Those of a matrix return a
`jaxlrr.Solution`, for `jaxlrr.affinity` and `jaxlrr.outlier_scores`.
"""

from typing import Any

from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Numbers, ScalarLike
from jaxlrr._boundary import checks
from jaxlrr._boundary.views import MASK_ADVICE, without_gaps
from jaxlrr._linalg.tensors import unfold
from jaxlrr._lrr import algorithm_1
from jaxlrr._lrr import models as lrr
from jaxlrr._lrr.arguments import check_arguments, solve_checked, solver_for
from jaxlrr._lrr.routes.driver import Solver
from jaxlrr._lrr.solution import LatentSolution, Solution, TensorRepresentation, TensorSolution
from jaxlrr._models import low_rank, tensors

__all__ = [
    "LatentSolution",
    "TensorRepresentation",
    "TensorSolution",
    "latent_lrr",
    "lrsc",
    "pca",
    "rpca",
    "sparse_representation",
    "tensor_lrr",
    "tensor_rpca",
]

_NOT_CONVEX = "jaxlrr.models offers no derivatives for pca and lrsc, which are not convex"


def pca(X: Numbers, rank: int) -> Solution:
    """The shape interaction matrix ``V_r V_r^T`` of the best rank-``rank`` approximation.

    ``E`` is what the approximation leaves, and ``objective`` is ``||E||_F^2``.

    >>> pca([[1.0, 1.0, 0.0], [0.0, 0.0, 0.1]], rank=1).Z[0].round(3).tolist()
    [0.5, 0.5, 0.0]
    """
    X = checks.data("X", X, 2)
    if not is_traced(rank):
        checks.integer("rank", rank, 1, min(X.shape))
    return solve_checked(
        check_arguments(X, rank, Solver(low_rank.pca, 2, _NOT_CONVEX), error="frobenius", tol=0)
    )


def rpca(
    X: Numbers,
    lam: ScalarLike,
    *,
    mask: Numbers | None = None,
    error: str = "l1",
    method: str = "admm",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Robust PCA: minimise ``||D||_* + lam ||E||`` subject to ``X = D + E``.

    ``corrected`` is ``D``. The paper compares ``error="l1"`` and ``error="l21"``. With a
    ``mask``, only the observed entries have an error, and ``D`` fills the gaps.

    ``Z`` projects on all the rows of ``D``. Cluster on the solution and not on ``Z``: its
    `jaxlrr.affinity` takes a direction for noise if it is weaker than both ``||E||_F`` and 1e-4 of
    the strongest.

    ``method="inexact_alm"`` is the solver of the paper's time, with the constants and the ``tol``
    of Algorithm 1. It stops as soon as ``X = D + E``, a little short of the optimum, and has no
    derivative.

    >>> E = rpca([[1.0, 1.0, 1.0], [1.0, 1.0, 1.0], [1.0, 1.0, 9.0]], lam=0.5).E
    >>> E[2].round(1).tolist() == [0.0, 0.0, 8.0]
    True
    """
    model = solver_for(method, low_rank.rpca, low_rank.rpca_by_inexact_alm)
    model = model._replace(degree=1, uses_dictionary_svd=False)
    return solve_checked(
        check_arguments(
            X, lam, model, mask=mask, error=error, method=method, tol=tol, max_iter=max_iter
        )
    )


def lrsc(
    X: Numbers,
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
    X: Numbers,
    lam: ScalarLike,
    *,
    error: str = "l1",
    method: str = "admm",
    tol: float | None = None,
    max_iter: int | None = None,
) -> LatentSolution:
    """Minimise ``||Z||_* + ||L||_* + lam ||E||`` subject to ``X = X Z + L X + E``.

    The minimiser is not unique, since ``Z`` and ``L`` can trade any direction of the data. The
    default method treats the two alike, and so splits the data evenly between ``X Z`` and ``L X``.

    **To use those parts apart, as image fusion does, pass** ``method="inexact_alm"``. That is the
    authors' solver, which leaves most of an image in ``X Z`` and only its salient features in
    ``L X``. With the even split, the published recipe for fusion comes out far too bright. That
    method takes the constants and the ``tol`` of Algorithm 1, stops short of the optimum, and has
    no derivative.

    >>> round(float(latent_lrr([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], lam=10.0).objective), 3)
    2.0
    """
    model = solver_for(method, lrr.latent_lrr, algorithm_1.latent_lrr_by_inexact_alm)
    checked = check_arguments(X, lam, model, error=error, method=method, tol=tol, max_iter=max_iter)
    return solve_checked(checked)


def sparse_representation(
    X: Numbers,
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
    n = checked.X.shape[1]
    checks.dense_size("Z", (n, n), max_entries, instead)
    return solve_checked(checked, entries=n * n)


def tensor_rpca(
    X: Numbers,
    lam: ScalarLike | None = None,
    *,
    mask: Numbers | None = None,
    error: str = "l1",
    tol: float | None = None,
    max_iter: int | None = None,
) -> TensorSolution:
    """Tensor robust PCA: minimise ``||D||_tnn + lam ||E||`` subject to ``X = D + E``.

    The norm of ``D`` is `jaxlrr.penalties.tensor_nuclear`, and ``corrected`` is ``D`` (Lu et al.
    2016). With one slice, this is `rpca`.

    Args:
        X: An n1 x n2 x n3 tensor, such as a colour image. The FFT runs along its last axis.
        lam: The weight of the error. By default it is the published ``1 / sqrt(max(n1, n2) n3)``,
            which is meant for ``error="l1"``.
        mask: Booleans in the shape of ``X``, true where an entry is observed. Only those have an
            error, and ``D`` fills the gaps. If they are all right, raise ``lam`` to 1.
        error: ``"l1"`` for corrupted entries, ``"l21"`` for corrupted slices ``X[:, j]``, or
            ``"frobenius"``.
        tol: The relative duality gap to reach, as in `jaxlrr.solve`.
        max_iter: The most steps: 20,000 by default.

    >>> import jax.numpy as jnp
    >>> E = tensor_rpca(jnp.ones((6, 6, 3)).at[0, 0, 0].add(5)).E
    >>> round(float(E[0, 0, 0]), 2), round(float(abs(E).sum()), 2)
    (5.0, 5.0)
    """
    X, missing = without_gaps(X, mask)
    mask = None if missing is None else ~missing
    return _solve_tensors(X, lam, False, mask=mask, error=error, tol=tol, max_iter=max_iter)


def tensor_lrr(
    X: Numbers,
    lam: ScalarLike | None = None,
    *,
    dictionary: Numbers | None = None,
    error: str = "l1",
    tol: float | None = None,
    max_iter: int | None = None,
) -> TensorRepresentation:
    """Tensor LRR: minimise ``||Z||_tnn + lam ||E||`` subject to ``X = A * Z + E``.

    The product is the t-product, and the samples are the slices ``X[:, j]`` (Zhou et al. 2021).
    With one slice, this is `jaxlrr.solve`. It is differentiable in the ``dictionary`` too.

    In float32, data with only a trace of noise, such as 0.1%, stalls at a gap of 1e-3 or more, and
    ends in ``MAX_ITER``. Use float64 for that, or raise ``tol``.

    Args:
        X: An n1 x n2 x n3 tensor of n2 samples.
        lam: The weight of the error. By default it is the published ``1 / sqrt(max(n1, n2) n3)``,
            which is meant for ``error="l1"`` and for pixels from 0 to 1. For any other unit, it is
            divided by twice the mean absolute entry of the dictionary.
        dictionary: The n1 x m x n3 tensor ``A``; ``X`` itself by default. If many entries are
            corrupted, pass ``tensor_rpca(X).corrected``, as its authors do.
        error: As in `tensor_rpca`.
        tol: The relative duality gap to reach, as in `jaxlrr.solve`.
        max_iter: The most steps: 20,000 by default.

    >>> import jax.numpy as jnp
    >>> sol = tensor_lrr(jnp.ones((4, 2, 3)), lam=1.0)
    >>> sol.Z.shape, round(float(sol.objective), 3)
    ((2, 2, 3), 0.333)
    """
    return _solve_tensors(
        X, lam, True, dictionary=dictionary, error=error, tol=tol, max_iter=max_iter
    )


def _solve_tensors(X: Numbers, lam: ScalarLike | None, is_lrr: bool, **options: Any) -> Any:
    """Check that the tensors fit together, and solve the problem on their unfolded matrices."""
    X = checks.data("X", X, 3, if_nan="" if is_lrr else MASK_ADVICE)
    n1, n2, n3 = X.shape
    if options.get("dictionary") is not None:
        options["dictionary"] = A = checks.data("dictionary", options["dictionary"], 3)
        if A.shape[::2] != (n1, n3):
            raise ValueError(f"dictionary must be {n1} x m x {n3}, but its shape is {A.shape}")
    options = {name: unfold(x) if getattr(x, "ndim", 0) == 3 else x for name, x in options.items()}
    given = (max(n1, n2) * n3) ** -0.5 if lam is None else lam
    checked = check_arguments(unfold(X), given, tensors.solver(n3, is_lrr), **options)
    return solve_checked(checked, tensors.solve, n3=n3, scales_lam=is_lrr and lam is None)
