"""From a representation to the affinity between samples (equation 12)."""

from typing import Any

import jax.numpy as jnp

from jaxlrr._api.arguments import check_arguments
from jaxlrr._boundary import checks, padded
from jaxlrr._compile import jit
from jaxlrr._fitted.embedding import Factors, affinity_of, embedding, without_noise
from jaxlrr._models import driver
from jaxlrr._models.driver import Arguments
from jaxlrr._solution import RobustSolution, Solution, SparseSolution
from jaxlrr._tracing import nan_unless
from jaxlrr._types import Affinity, DataLike, Numbers, Scalar, ScalarLike

_INSTEAD = "Use jaxlrr.cluster, which never forms it, or raise max_entries."

_without_noise = padded(jit(without_noise))


def affinity(
    sol: Solution | Numbers, power: ScalarLike = 4, *, max_entries: float = checks.MAX_DENSE_ENTRIES
) -> Affinity:
    """The n x n affinity ``|u_i . u_j|^power``, for the unit rows ``u_i`` of ``U Sigma^(1/2)``.

    Args:
        sol: A `Solution`, or a plain ``Z = U Sigma V^T``. If ``Z`` is not square, its rows
            are not the samples, and ``V`` takes the place of ``U``.
        power: The paper prints 2, but its results come from 4.
        max_entries: Refuse a result with more entries than this.

    >>> affinity([[0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]]).round(3).tolist()
    [[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    V, W = factors(sol)
    power = checks.positive("power", power, W.dtype)
    checks.dense_size("The affinity", (W.shape[1],) * 2, max_entries, _INSTEAD)
    return _symmetrised(W) if isinstance(sol, SparseSolution) else _affinity(Factors(V, W), power)


def relaxed_affinity(
    X: DataLike,
    lam: ScalarLike,
    *,
    mask: Numbers | None = None,
    power: ScalarLike = 4,
    smoothing: ScalarLike = 1e-2,
    max_entries: float = checks.MAX_DENSE_ENTRIES,
    **options: Any,
) -> Affinity:
    """``affinity(solve(X, lam))``, softened so that it can be trained through.

    The embedding's Gram matrix is ``K = (Z Z^T)^(1/2)``. Here each singular value ``s`` of ``Z``
    enters as ``s^4 / (s^2 + smoothing^2)^(3/2)``, which softens both the rank cut and the square
    root, and rows are normalised by ``sqrt(K_ii + smoothing^2 mean(K_ii))``. The result is
    differentiable in ``X``, ``lam`` and ``power``, and tends to `affinity` as ``smoothing`` goes
    to 0. If the solver fails it is NaN. ``mask`` and other ``options`` go to `solve`.

    >>> relaxed_affinity([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]], lam=10.0)[0].round(2).tolist()
    [1.0, 1.0, 0.0]
    """
    checked = check_arguments(X, lam, mask=mask, **options)
    dtype, n = checked.X.dtype, checked.X.shape[1]
    power = checks.positive("power", power, dtype)
    smoothing = checks.positive("smoothing", smoothing, dtype)
    checks.dense_size("The affinity", (n, n), max_entries, _INSTEAD)
    return _relaxed_affinity(checked, power, smoothing, n)


def factors(sol: Solution | Numbers) -> Factors:
    """The checked factors of a single solution, or of a plain ``Z``."""
    if not isinstance(sol, Solution):
        Z = checks.matrix("Z", sol)
        # Z and its transpose swap their singular vectors, and a square Z needs the left ones.
        return Factors(None, Z.T if len(Z) == Z.shape[1] else Z)
    checks.single("sol", sol.status)
    W = _without_noise(sol) if isinstance(sol, RobustSolution) else sol.W
    return Factors(sol.V if len(sol.V) == W.shape[1] else None, W)


@padded
@jit
def _affinity(Z: Factors, power: Scalar) -> Affinity:
    rows = embedding(Z)
    return nan_unless(power > 0, affinity_of(rows, power))


@padded
@jit
def _relaxed_affinity(checked: Arguments, power: Scalar, smoothing: Scalar, n: int) -> Affinity:
    sol = driver.solve(checked)
    rows = embedding(Factors(sol.V if checked.A is None else None, sol.W), smoothing, n)
    return nan_unless((power > 0) & sol.converged, affinity_of(rows, power))


@padded
@jit
def _symmetrised(Z: Affinity) -> Affinity:
    return jnp.abs(Z) + jnp.abs(Z.T)
