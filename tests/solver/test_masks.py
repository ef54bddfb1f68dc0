"""Missing entries."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from jaxlrr import models
from jaxlrr._lrr.completion import complete
from tests.oracles import ERRORS, central_difference, close, cvx_minimum, cvx_penalty, subspaces

pytestmark = pytest.mark.usefixtures("engine")

X = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
A = subspaces(1, d=8, each=2, noise=0.1)[0]
MASK = np.random.default_rng(0).random(X.shape) > 0.2
HOLES = np.where(MASK, X, np.nan)

CLEAN, TRUTH = subspaces(d=20, each=10)
SEEN = np.random.default_rng(0).random(CLEAN.shape) > 0.2


@pytest.mark.parametrize("error", ERRORS)
def test_a_dictionary_against_cvxpy(error):
    Z = cp.Variable((6, 14))
    optimum = cvx_minimum(cp.normNuc(Z) + cvx_penalty(cp.multiply(MASK, X - A @ Z), error))
    sol = jaxlrr.solve(HOLES, 1.0, mask=MASK, dictionary=A, error=error)
    assert sol.converged
    assert sol.objective == pytest.approx(optimum, rel=1e-5)
    close(sol.E, MASK * (X - np.asarray(sol.corrected)), 1e-9)
    assert np.abs(np.asarray(sol.dual)[~MASK]).max() == 0


@pytest.mark.parametrize("error", ERRORS)
def test_rpca_against_cvxpy(error):
    D = cp.Variable(X.shape)
    optimum = cvx_minimum(cp.normNuc(D) + 0.5 * cvx_penalty(cp.multiply(MASK, X - D), error))
    sol = models.rpca(HOLES, 0.5, mask=MASK, error=error)
    assert sol.converged
    assert sol.objective == pytest.approx(optimum, rel=1e-5)
    close(sol.E, MASK * (X - np.asarray(sol.corrected)), 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_corrected_fills_the_gaps_whatever_they_hold(dtype):
    sol = jaxlrr.solve(np.where(SEEN, CLEAN, np.inf).astype(dtype), 10.0, mask=SEEN)
    close(sol.corrected, CLEAN, 1e-2)
    masked = np.ma.masked_array(CLEAN.astype(dtype), ~SEEN)
    np.testing.assert_array_equal(jaxlrr.solve(masked, 10.0).corrected, sol.corrected)


def test_a_full_mask_changes_nothing_and_masks_can_be_vmapped():
    full = np.ones_like(MASK)
    np.testing.assert_array_equal(jaxlrr.solve(X, 0.5, mask=full).Z, jaxlrr.solve(X, 0.5).Z)
    sols = jax.vmap(lambda mask: jaxlrr.solve(X, 0.5, mask=mask))(np.stack([full, MASK]))
    close(sols.Z[0], jaxlrr.solve(X, 0.5).Z, 1e-6)
    close(sols.Z[1], jaxlrr.solve_path(HOLES, [0.5], mask=MASK).Z[0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda X: jaxlrr.solve(X, 0.7, mask=MASK, tol=1e-12),
        lambda X: jaxlrr.solve(X, 0.7, mask=MASK, dictionary=A, tol=1e-12),
        lambda X: models.rpca(X, 0.4, mask=MASK, tol=1e-12),
    ],
    ids=["completed", "dictionary", "rpca"],
)
def test_gradients_against_central_differences(fit):
    @jax.jit
    @jax.value_and_grad
    def loss(X):
        sol = fit(X)
        return sol.objective + jnp.sum(sol.corrected * np.cos(9 * np.nan_to_num(HOLES) + 1))

    gradient, direction = np.asarray(loss(HOLES)[1]), np.random.default_rng(0).normal(size=X.shape)
    assert not gradient[~MASK].any()
    expected = central_difference(lambda X: loss(X)[0], HOLES, direction, 1e-6)
    assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-4)


def test_clustering_and_predicting_with_gaps():
    mask = SEEN & (np.arange(30) < 29)
    holes, expected = np.where(mask, CLEAN, np.nan), [*TRUTH[:29], -1]
    result = jaxlrr.cluster(holes, 3, mask=mask)
    assert result.labels.tolist() == expected
    assert jaxlrr.cluster(holes, **result.settings).labels.tolist() == expected
    assert result.predict(holes, mask=mask)[0].tolist() == expected
    assert not jaxlrr.find_outliers(holes, 10.0, mask=mask).is_outlier.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "mask="),
        ({"mask": np.ones_like(MASK)}, "X must be finite"),
        ({"mask": MASK.T}, r"mask must have the shape of X, \(8, 14\)"),
        ({"mask": MASK * 1.0}, "mask must be boolean"),
        ({"mask": MASK, "dictionary": A, "method": "inexact_alm"}, "needs method='admm'"),
    ],
)
def test_a_bad_mask_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlrr.solve(HOLES, 0.5, **arguments)


def test_the_completion_has_the_same_gradient_in_float32():
    weights = np.cos(np.arange(CLEAN.size)).reshape(CLEAN.shape).astype(np.float32)
    gradient = jax.grad(lambda X: jnp.sum(complete(X, ~SEEN) * weights.astype(X.dtype)))
    data = SEEN * subspaces(d=20, each=10, noise=0.01)[0]
    close(gradient(data.astype(np.float32)), gradient(data), 1e-2)
