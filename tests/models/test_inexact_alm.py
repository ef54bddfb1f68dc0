"""``method="inexact_alm"`` takes the steps of the authors' solvers, written here in full."""

import jax
import numpy as np
import pytest

from jaxlrr import models
from tests.oracles import close, nuclear, penalty, subspaces

pytestmark = pytest.mark.usefixtures("engine")

X = subspaces(d=8, each=4, noise=0.2, outliers=2)[0]
MUS = np.minimum(1e-6 * 1.1 ** np.arange(1000), 1e6)


def threshold(M, t):
    U, s, Vt = np.linalg.svd(M, full_matrices=False)
    return (U * np.maximum(s - t, 0)) @ Vt


def shrink(M, t):
    return M - np.clip(M, -t, t)


def test_rpca():
    E, Y = np.zeros((2, *X.shape))
    for mu in MUS:
        D = threshold(X - E + Y / mu, 1 / mu)
        E = shrink(X - D + Y / mu, 0.3 / mu)
        Y += mu * (X - D - E)
        if np.abs(X - D - E).max() <= 1e-8:
            break

    sol, optimum = models.rpca(X, 0.3, method="inexact_alm"), models.rpca(X, 0.3).objective
    assert sol.converged
    close(sol.corrected, D, 1e-8)
    assert sol.objective == pytest.approx(nuclear(D) + 0.3 * penalty(X - D, "l1"))
    assert 0 < 1 - optimum / sol.objective <= sol.gap


def test_latent_lrr():
    d, n = X.shape
    (Z, Y2), (L, Y3), (E, Y1) = (np.zeros((2, *shape)) for shape in [(n, n), (d, d), (d, n)])
    for mu in MUS:
        J, S = threshold(Z + Y2 / mu, 1 / mu), threshold(L + Y3 / mu, 1 / mu)
        Z = np.linalg.solve(np.eye(n) + X.T @ X, X.T @ (X - L @ X - E + Y1 / mu) + J - Y2 / mu)
        L = ((X - X @ Z - E + Y1 / mu) @ X.T + S - Y3 / mu) @ np.linalg.inv(np.eye(d) + X @ X.T)
        E = shrink(X - X @ Z - L @ X + Y1 / mu, 0.3 / mu)
        residuals = X - X @ Z - L @ X - E, Z - J, L - S
        for Y, residual in zip((Y1, Y2, Y3), residuals, strict=True):
            Y += mu * residual
        if max(np.abs(residual).max() for residual in residuals) <= 1e-8:
            break

    sol = models.latent_lrr(X, 0.3, method="inexact_alm")
    assert sol.converged
    close(sol.Z, Z, 1e-6)
    close(sol.L, L, 1e-6)
    assert 0 < 1 - models.latent_lrr(X, 0.3).objective / sol.objective <= sol.gap


def test_rpca_fills_gaps_in_any_unit():
    clean = subspaces(d=20, k=1, each=20)[0] * 1e9
    seen = np.random.default_rng(0).random(clean.shape) > 0.1
    close(models.rpca(clean * seen, 1.0, mask=seen, method="inexact_alm").corrected, clean, 1e-4)


@pytest.mark.parametrize("model", [models.rpca, models.latent_lrr])
def test_it_has_no_derivative_and_an_unknown_method_is_refused(model):
    with pytest.raises(NotImplementedError, match="method='admm'"):
        jax.make_jaxpr(jax.grad(lambda lam: model(X, lam, method="inexact_alm").objective))(0.3)
    with pytest.raises(ValueError, match="unknown method 'alm'"):
        model(X, 0.3, method="alm")
