"""Section V: recovering the row space of clean, contaminated and noisy data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlrr
from tests.oracles import close, lrr_objective, projector, rank, subspaces
from tests.theorems.strategies import generators, matrices, scales, seeds

pytestmark = pytest.mark.usefixtures("engine")


@given(matrices(st.sampled_from([(4, 7), (7, 5)])))
def test_theorem_5_1_clean_data_gives_the_shape_interaction_matrix(X):
    close(jaxlrr.solve_clean(X).Z, projector(X.T, 1e-10), 1e-9)
    close(jaxlrr.solve(X, 2 * jaxlrr.lam_range(X)[1], tol=1e-10).Z, projector(X.T, 1e-10), 1e-7)


@given(seeds, scales, st.integers(1, 2), st.integers(1, 3))
def test_theorem_5_2_outliers_leave_the_row_space_and_are_found_exactly(seed, scale, dim, outliers):
    X, labels = subspaces(seed, d=60, k=2, dim=dim, each=150, outliers=outliers)
    X = scale * X / np.linalg.norm(X, axis=0)
    # The theorem's lam, for a bound on the outlier fraction that these data meet.
    lam = 3 / (7 * np.linalg.norm(X, 2) * np.sqrt(0.01 * len(labels)))
    sol = jaxlrr.solve(X, lam, tol=1e-10)
    close(projector(sol.Z, 1e-5), projector((X * (labels >= 0)).T), 1e-6)
    assert (np.linalg.norm(sol.E, axis=0) > 1e-6 * scale).tolist() == (labels < 0).tolist()


@given(matrices(), generators, st.floats(0, 3), st.floats(-2, 3))
def test_theorem_5_3_the_error_is_bounded_at_any_lam(X0, rng, noise, log_lam):
    X = X0 + noise * np.abs(X0).max() * rng.normal(size=X0.shape)
    lam = 10**log_lam / np.abs(X).max()
    Z = jaxlrr.solve(X, lam).Z
    assert np.linalg.norm(Z - projector(X0.T)) <= min(X.shape) + rank(X0)
    # Even Z = 0 meets that bound. The proof rests on this, which it does not: the minimiser does no
    # worse than the shape interaction matrix of X, whose objective is the rank.
    assert lrr_objective(X, Z, lam) <= rank(X, 1e-14) * (1 + 2e-6)
