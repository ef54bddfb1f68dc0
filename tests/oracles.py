"""Independent answers from CVXPY and NumPy, and seeded data."""

import warnings

import cvxpy as cp
import jax
import numpy as np

from jaxlrr._lrr.arguments import check_arguments, solve_checked
from jaxlrr._lrr.routes.driver import solve_prepared

ERRORS = ("l21", "l1", "frobenius")


def subspaces(seed=0, d=12, k=3, dim=2, each=6, noise=0.0, outliers=0):
    """Data and labels, with the outliers last."""
    rng = np.random.default_rng(seed)
    bases = np.linalg.qr(rng.normal(size=(k, d, dim)))[0]
    X = np.hstack(bases @ rng.normal(size=(k, dim, each)))
    size = (dim / d) ** 0.5
    X = np.hstack(
        [X + noise * size * rng.normal(size=X.shape), size * rng.normal(size=(d, outliers))]
    )
    return X, np.r_[np.repeat(np.arange(k), each), np.full(outliers, -1)]


def by_route(route, X, lam, **options):
    """`jaxlrr.solve` by this route, whatever the shape of the data."""
    checked = check_arguments(X, lam, **options)
    return solve_checked(checked, solve_prepared, route=route)


def nuclear(M):
    return np.linalg.norm(np.asarray(M, float), "nuc")


def penalty(E, error):
    E = np.asarray(E, float)
    values = {"l21": np.linalg.norm(E, axis=0), "l1": np.abs(E), "frobenius": E**2}
    return values[error].sum()


def lrr_objective(X, Z, lam, error="l21", A=None):
    Z = np.asarray(Z, float)
    return nuclear(Z) + lam * penalty(X - (X if A is None else A) @ Z, error)


def cvx_penalty(E, error):
    terms = {"l21": cp.norm(E, axis=0), "l1": cp.abs(E), "frobenius": cp.square(E)}
    return cp.sum(terms[error])


def cvx_minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.SCS, eps=1e-9, max_iters=200_000)
    assert problem.status == cp.OPTIMAL
    return problem.value


def cvx_lrr(X, lam, error="l21", A=None, noise=None):
    """The optimal value and Z of the full problem, with no reduction to the row space."""
    A = X if A is None else A
    Z, E = cp.Variable((A.shape[1], X.shape[1])), cp.Variable(X.shape)
    tie = A @ Z + E == X if noise is None else cp.norm(X - A @ Z - E, "fro") <= noise
    return cvx_minimum(cp.normNuc(Z) + lam * cvx_penalty(E, error), [tie]), Z.value


def projector(M, cut=1e-6):
    """The orthogonal projector onto the column space."""
    U, s, _ = np.linalg.svd(np.asarray(M), full_matrices=False)
    U = U[:, s > cut * s[0]]
    return U @ U.T


def rank(M, cut=1e-8):
    return round(np.trace(projector(M, cut)))


def central_difference(f, x, direction, step=1e-5):
    return (np.asarray(f(x + step * direction)) - np.asarray(f(x - step * direction))) / (2 * step)


def close(actual, expected, tol):
    """Assert agreement relative to the size of the expected value."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tol * np.linalg.norm(expected)


def check_jacobian(outputs, at):
    """Reverse mode agrees with central differences, for two functions of a few numbers."""

    @jax.jit
    def run(x, weights):  # With no weights, the backward solve ends at once.
        values, backward = jax.vjp(outputs, x)
        return values, backward(weights)[0]

    none = np.zeros(2)
    expected = [central_difference(lambda x: run(x, none)[0], at, step) for step in np.eye(len(at))]
    found = np.transpose([run(at, weights)[1] for weights in np.eye(2)])
    np.testing.assert_allclose(found, expected, rtol=1e-4)
