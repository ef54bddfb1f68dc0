"""The other models, solved as in the paper's time: by an inexact ALM that stops once feasible.

`jaxlrr.models` goes on to the optimum. These follow Algorithm 1 instead, in NumPy: each block is
updated once, ``mu`` grows by ``rho``, and only the constraints are tested.
"""

from collections.abc import Callable, Iterator

import numpy as np

Prox = Callable[[np.ndarray, float], np.ndarray]


def nuclear(M: np.ndarray, t: float) -> np.ndarray:
    """Singular value thresholding."""
    if np.linalg.norm(M) <= t:
        return np.zeros_like(M)
    V, s, Ut = np.linalg.svd(M.T, full_matrices=False)
    return (Ut[s > t].T * (s[s > t] - t)) @ V[:, s > t].T


def l1(M: np.ndarray, t: float) -> np.ndarray:
    """Shrink each entry by ``t``."""
    return M - np.clip(M, -t, t)


def l21(M: np.ndarray, t: float) -> np.ndarray:
    """Shrink each column by ``t``."""
    return M * (1 - t / np.maximum(np.linalg.norm(M, axis=0), t))


def semidefinite(M: np.ndarray, t: float) -> np.ndarray:
    """`nuclear`, for a result that must be positive semidefinite."""
    if np.linalg.norm(M) <= t:
        return np.zeros_like(M)
    values, V = np.linalg.eigh((M + M.T) / 2)
    return (V[:, values > t] * (values[values > t] - t)) @ V[:, values > t].T


def rpca(
    X: np.ndarray, lam: float, error: Prox, rho: float, tol: float, rank: Prox = nuclear
) -> np.ndarray:
    """``D``, for ``min ||D||_* + lam ||E||`` subject to ``X = D + E``."""
    E, Y = np.zeros((2, *X.shape))
    for mu in _growing(rho):
        D = rank(X - E + Y / mu, 1 / mu)
        E = error(X - D + Y / mu, lam / mu)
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


def latent_lrr(X: np.ndarray, lam: float, error: Prox, rho: float, tol: float) -> np.ndarray:
    """``Z``, for ``min ||Z||_* + ||L||_* + lam ||E||`` subject to ``X = X Z + L X + E``."""
    U, s, Vt = np.linalg.svd(X, full_matrices=False)
    A, B, damping = U * s, s[:, None] * Vt, 1 / (1 + s**2)  # Z = V W, and L = K U^T.
    (W, Y2), (K, Y3), (E, Y1) = (np.zeros((2, *M.shape)) for M in (B, A, X))
    for mu in _growing(rho):
        J, S = nuclear(W + Y2 / mu, 1 / mu), nuclear(K + Y3 / mu, 1 / mu)
        W = damping[:, None] * (A.T @ (X - K @ B - E + Y1 / mu) + J - Y2 / mu)
        K = ((X - A @ W - E + Y1 / mu) @ B.T + S - Y3 / mu) * damping
        misfit = X - A @ W - K @ B
        E = error(misfit + Y1 / mu, lam / mu)
        if _updated([Y1, Y2, Y3], [misfit - E, W - J, K - S], mu) < tol:
            break
    return Vt.T @ W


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
