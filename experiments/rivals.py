"""The rivals of the speed benchmarks, in plain NumPy and written to be fast.

They factorise the data once and use economy SVDs, taken of the tall
orientation, which LAPACK factorises sooner.
"""

import time

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]


def _row_space(X: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    V, s, Ut = np.linalg.svd(X.T, full_matrices=False)
    kept = s > s[0] * max(X.shape) * np.finfo(X.dtype).eps
    return Ut[kept].T, s[kept], V[:, kept].T


def _threshold(M: Matrix, t: float) -> tuple[Matrix, float]:
    """Singular value thresholding, and the nuclear norm of the result."""
    V, sigma, Ut = np.linalg.svd(M.T, full_matrices=False)
    shrunk = sigma[sigma > t] - t
    return (Ut[: len(shrunk)].T * shrunk) @ V[:, : len(shrunk)].T, shrunk.sum()


def algorithm_1(X: Matrix, lam: float) -> tuple[Matrix, Matrix, int]:
    """The paper's Algorithm 1. Returns the two factors of ``Z`` and the number of steps."""
    U, s, Vt = _row_space(X)
    B, inverse = U * s, 1 / (1 + s[:, None] ** 2)
    Z, Y2, E, Y1 = np.zeros_like(Vt), np.zeros_like(Vt), np.zeros_like(X), np.zeros_like(X)
    mu = 1e-6
    for steps in range(1, 1001):
        J, _ = _threshold(Z + Y2 / mu, 1 / mu)
        Z = inverse * (B.T @ (X - E + Y1 / mu) + J - Y2 / mu)
        misfit = X - B @ Z
        Q = misfit + Y1 / mu
        E = Q * (1 - lam / mu / np.maximum(np.linalg.norm(Q, axis=0), lam / mu))
        first, second = misfit - E, Z - J
        Y1 += mu * first
        Y2 += mu * second
        mu = min(1.1 * mu, 1e6)
        if max(np.abs(first).max(), np.abs(second).max()) < 1e-8:
            return Vt.T, Z, steps
    raise RuntimeError("Algorithm 1 did not become feasible")


def two_block(X: Matrix, lam: float, target: float, growth: float = 1.1) -> int:
    """The two-block method with a growing penalty. Returns its steps to the objective ``target``.

    It is told the target, so unlike jaxlrr it pays nothing to know when to stop.
    """
    _, s, Vt = _row_space(X)
    s = s[:, None]
    W, G, ridge, penalty = np.zeros_like(Vt), np.zeros_like(Vt), np.zeros(X.shape[1]), 1.0
    for steps in range(1, 1001):
        T = W - G / penalty
        c = s * (Vt - T)
        for _ in range(3):
            inverse = 1 / (s**2 / penalty + ridge)
            squares = (c * inverse) ** 2
            total = squares.sum(0)
            ridge += total / (squares * inverse).sum(0) * (np.sqrt(total) / lam - 1)
            ridge = np.maximum(ridge, 0)
        first = T + s * c / (s**2 + penalty * ridge)
        M = 1.6 * first - 0.6 * W + G / penalty
        W, nuclear = _threshold(M, 1 / penalty)
        G = penalty * (M - W)
        if nuclear + lam * np.linalg.norm(s * (Vt - W), axis=0).sum() <= target:
            return steps
        penalty = min(growth * penalty, 8.0)
    raise RuntimeError("the two-block method did not reach the target")


def sparse_nonnegative_alm(X: Matrix, lam: float, weight: float) -> list[tuple[float, float]]:
    """Inexact ALM for ``||Z||_* + weight ||Z||_1 + lam ||E||_{2,1}`` with ``Z >= 0``.

    It follows Algorithm 1, with a second copy of ``Z``, but skips the idle steps at a tiny penalty.
    Returns the seconds and the objective every five steps. Those objectives are not timed.
    """
    start, n, trace = time.perf_counter(), X.shape[1], []
    U, s, Vt = _row_space(X)
    B, damping = U * s, s[:, None] ** 2 / (2 + s[:, None] ** 2)
    (Z, Y2, Y3), (E, Y1), mu = np.zeros((3, n, n)), np.zeros((2, *X.shape)), 1e-2
    for step in range(1, 1001):
        J, _ = _threshold(Z + Y2 / mu, 1 / mu)
        K = np.maximum(Z + (Y3 - weight) / mu, 0)
        right = X.T @ (X - E + Y1 / mu) + J + K - (Y2 + Y3) / mu
        Z = (right - Vt.T @ (damping * (Vt @ right))) / 2
        misfit = X - B @ (Vt @ Z)
        Q = misfit + Y1 / mu
        E = Q * (1 - lam / mu / np.maximum(np.linalg.norm(Q, axis=0), lam / mu))
        residuals = misfit - E, Z - J, Z - K
        for Y, residual in zip((Y1, Y2, Y3), residuals, strict=True):
            Y += mu * residual
        mu = min(1.1 * mu, 1e6)
        feasible = max(np.abs(x).max() for x in residuals) < 1e-7
        if feasible or step % 5 == 0:
            seconds, errors = time.perf_counter() - start, np.linalg.norm(X - X @ K, axis=0)
            trace.append(
                (seconds, np.linalg.norm(K, "nuc") + weight * K.sum() + lam * errors.sum())
            )
            start = time.perf_counter() - seconds
        if feasible:
            break
    return trace


def tensor_rpca_alm(X: Matrix, lam: float) -> tuple[Matrix, int]:
    """The field's inexact ALM for tensor robust PCA, on half of the spectrum, and its steps."""
    (D, E, Y), mu = np.zeros((3, *X.shape)), 1e-4
    for steps in range(1, 501):
        slices = np.fft.rfft(X - E + Y / mu).transpose(2, 1, 0)
        # The first slice is real, and costs less.
        U, s, Vt = zip(
            *(np.linalg.svd(M, False) for M in (slices[0].real, *slices[1:])), strict=True
        )
        shrunk = (np.array(U) * np.maximum(np.array(s) - 1 / mu, 0)[:, None]) @ np.array(Vt)
        last, D = (D, E), np.fft.irfft(shrunk.transpose(2, 1, 0), X.shape[2])
        M = X - D + Y / mu
        E = M - np.clip(M, -lam / mu, lam / mu)
        if max(np.abs(change).max() for change in (X - D - E, D - last[0], E - last[1])) < 1e-5:
            return D, steps
        Y += mu * (X - D - E)
        mu *= 1.1
    raise RuntimeError("the inexact ALM did not become feasible")
