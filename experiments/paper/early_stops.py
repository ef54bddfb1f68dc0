"""Two solvers of the paper's time that `jaxlrr.models` does not offer, in NumPy.

They follow Algorithm 1: each block is updated once, ``mu`` grows by ``rho``, and the iteration
stops as soon as the constraints hold.
"""

from collections.abc import Iterator

import numpy as np


def l1(M: np.ndarray, t: float) -> np.ndarray:
    """Shrink each entry by ``t``."""
    return M - np.clip(M, -t, t)


def l21(M: np.ndarray, t: float) -> np.ndarray:
    """Shrink each column by ``t``."""
    return M * (1 - t / np.maximum(np.linalg.norm(M, axis=0), t))


def semidefinite(M: np.ndarray, t: float) -> np.ndarray:
    """Singular value thresholding, for a result that must be positive semidefinite."""
    if np.linalg.norm(M) <= t:
        return np.zeros_like(M)
    values, V = np.linalg.eigh((M + M.T) / 2)
    return (V[:, values > t] * (values[values > t] - t)) @ V[:, values > t].T


def semidefinite_rpca(X: np.ndarray, lam: float, rho: float, tol: float) -> np.ndarray:
    """``D``, for ``min tr D + lam ||E||_1`` subject to ``X = D + E``, with ``D`` semidefinite."""
    E, Y = np.zeros((2, *X.shape))
    for mu in _growing(rho):
        D = semidefinite(X - E + Y / mu, 1 / mu)
        E = l1(X - D + Y / mu, lam / mu)
        if _updated([Y], [X - D - E], mu) < tol:
            break
    return D


def sparse_representation(X: np.ndarray, lam: float, rho: float, tol: float) -> np.ndarray:
    """``Z``, for ``min ||Z||_1 + lam ||E||_{2,1}`` subject to ``X = X Z + E``, ``diag(Z) = 0``."""
    n = X.shape[1]
    gain = X.T @ np.linalg.inv(np.eye(len(X)) + X @ X.T)
    (Z, Y2), (E, Y1) = np.zeros((2, n, n)), np.zeros((2, *X.shape))
    for mu in _growing(rho):
        J = l1(Z + Y2 / mu, 1 / mu)
        np.fill_diagonal(J, 0)
        Z = J - Y2 / mu
        Z += gain @ (X - E + Y1 / mu - X @ Z)
        misfit = X - X @ Z
        E = l21(misfit + Y1 / mu, lam / mu)
        if _updated([Y1, Y2], [misfit - E, Z - J], mu) < tol:
            break
    return J


def _growing(rho: float) -> Iterator[float]:
    """Algorithm 1's values of ``mu``, for at most a thousand steps."""
    mu = 1e-6
    for _ in range(1000):
        yield mu
        mu = min(rho * mu, 1e10)


def _updated(multipliers: list[np.ndarray], residuals: list[np.ndarray], mu: float) -> float:
    """Update the multipliers in place, and give the largest entry of the residuals."""
    for Y, residual in zip(multipliers, residuals, strict=True):
        Y += mu * residual
    return max(np.abs(residual).max() for residual in residuals)
