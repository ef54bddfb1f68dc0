import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlrr
from tests.oracles import ERRORS, close, lrr_objective
from tests.theorems.strategies import generators, matrices, orthonormal, scales

pytestmark = pytest.mark.usefixtures("engine")

errors = st.sampled_from(ERRORS)
strengths = st.floats(-0.5, 2).map(lambda exponent: 10**exponent)
data = matrices(max_condition=100)


def weight(X, error, strength):
    return strength / np.linalg.norm(X, 2) ** (2 if error == "frobenius" else 1)


@pytest.mark.parametrize("steps", [1, 2, 5, 30])  # Most of these problems converge within ten.
@pytest.mark.parametrize("error", ERRORS)
@given(data, strengths)
def test_weak_duality_certifies_every_iterate(error, steps, X, strength):
    lam = weight(X, error, strength)
    sol = jaxlrr.solve(X, lam, error=error, max_iter=steps)
    Y = np.asarray(sol.dual)
    assert np.linalg.norm(X.T @ Y, 2) <= 1 + 1e-9
    if error != "frobenius":
        assert np.linalg.norm(Y, {"l21": 2, "l1": np.inf}[error], axis=0).max() <= lam * (1 + 1e-9)
    lower = np.sum(X * Y) - (np.sum(Y**2) / (4 * lam) if error == "frobenius" else 0)
    upper = lrr_objective(X, sol.Z, lam, error)
    assert lower <= upper * (1 + 1e-9)
    assert 1 - lower / upper <= sol.gap + 1e-9


def check_equivariance(X, error, strength, left, order, scale):
    lam = weight(X, error, strength)
    moved = scale * left @ X[:, order]
    first = jaxlrr.solve(X, lam, error=error, tol=1e-9)
    second = jaxlrr.solve(moved, weight(moved, error, strength), error=error, tol=1e-9)
    assert second.objective == pytest.approx(float(first.objective), rel=1e-7)
    close(1 + second.Z, 1 + np.asarray(first.Z)[np.ix_(order, order)], 1e-4)


@given(data, errors, strengths, generators)
def test_equivariance_under_permutation(X, error, strength, rng):
    check_equivariance(X, error, strength, np.eye(len(X)), rng.permutation(X.shape[1]), 1)


@given(data, st.sampled_from(["l21", "frobenius"]), strengths, generators)
def test_equivariance_under_rotation(X, error, strength, rng):
    check_equivariance(X, error, strength, orthonormal(rng, 12, len(X)), np.arange(X.shape[1]), 1)


@given(data, errors, strengths, scales)
def test_equivariance_under_scale(X, error, strength, scale):
    check_equivariance(X, error, strength, np.eye(len(X)), np.arange(X.shape[1]), scale)
