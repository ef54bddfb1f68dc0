"""Section IV: the closed form, its uniqueness, its blocks and its row space."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlrr
from tests.oracles import ERRORS, close, cvx_lrr, lrr_objective, nuclear, projector, rank
from tests.theorems.strategies import generators, independent_subspaces, matrices

pytestmark = pytest.mark.usefixtures("engine")

# solve_clean is compiled for each shape.
dictionaries = matrices(st.sampled_from([(4, 7), (7, 5)]))


def spanned_by(A, rng):
    inner = rng.integers(1, 5)
    return A @ rng.normal(size=(A.shape[1], inner)) @ rng.normal(size=(inner, 6))


def pinv(A):
    return np.linalg.pinv(A, rcond=1e-10)


@given(dictionaries, generators)
def test_theorem_4_1_the_pseudoinverse_is_the_minimiser(A, rng):
    X = spanned_by(A, rng)
    sol = jaxlrr.solve_clean(X, A)
    assert sol.converged
    close(sol.Z, pinv(A) @ X, 1e-9)
    # Its dual point is feasible and attains the same value, which proves that it is least.
    assert np.linalg.norm(A.T @ sol.dual, 2) <= 1 + 1e-6
    assert np.sum(X * sol.dual) == pytest.approx(nuclear(sol.Z), rel=1e-6)


@given(matrices(st.just((4, 7))), generators, st.floats(1e-2, 10))
def test_theorem_4_1_every_other_feasible_point_is_strictly_worse(A, rng, distance):
    X = spanned_by(A, rng)
    Z = np.asarray(jaxlrr.solve_clean(X, A).Z)
    step = (np.eye(7) - projector(A.T, 1e-10)) @ rng.normal(size=Z.shape)
    other = Z + step * distance * np.linalg.norm(Z) / np.linalg.norm(step)
    close(A @ other, X, 1e-8)
    assert nuclear(other) > nuclear(Z) * (1 + 1e-6)


@given(matrices(max_condition=1e3), generators)
def test_theorem_4_1_the_solver_arrives_from_any_start_once_lam_is_large(A, rng):
    X = spanned_by(A, rng)
    lam = 2 * np.linalg.norm(pinv(A), 2)
    like = jaxlrr.solve(X, lam, dictionary=A, max_iter=1)
    start = jax.tree.map(lambda x: rng.normal(size=x.shape) * np.abs(x).max() * 3, like)
    sol = jaxlrr.solve(X, lam, dictionary=A, init=start, tol=1e-10)
    assert sol.converged
    close(sol.Z, pinv(A) @ X, 1e-6)


@given(dictionaries, generators)
def test_corollary_4_1_the_minimiser_has_the_rank_of_the_data(A, rng):
    X = spanned_by(A, rng)
    assert rank(jaxlrr.solve_clean(X, A).Z, 1e-10) == rank(X, 1e-13)


@given(independent_subspaces())
def test_theorem_4_2_block_diagonal_in_any_order_with_the_rank_of_each_block(union):
    k = len(union.bases)
    (A, atoms), (X, samples) = union.sample([12 // k] * k), union.sample([6 // k] * k)
    Z = np.asarray(jaxlrr.solve_clean(X, A).Z)
    assert np.abs(Z[atoms[:, None] != samples]).max() < 1e-8 * np.abs(Z).max()
    for i in range(k):
        assert rank(Z[np.ix_(atoms == i, samples == i)]) == rank(X[:, samples == i])


@given(matrices(st.just((4, 7)), st.just(1.0), 10), generators, st.sampled_from(ERRORS))
def test_theorem_4_3_an_unreduced_solver_also_lands_in_the_row_space(A, rng, error):
    X = rng.normal(size=(4, 5))
    optimum, Z = cvx_lrr(X, 5.0, error, A)
    np.testing.assert_allclose(projector(A.T) @ Z, Z, atol=1e-5)
    ours = jaxlrr.solve(X, 5.0, dictionary=A, error=error).Z
    assert lrr_objective(X, ours, 5.0, error, A) == pytest.approx(optimum, rel=1e-5)
