"""Lemma 4.1 and the appendix's lemmas, with the nuclear norm as the library computes it."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlrr
from tests.oracles import close, cvx_minimum, nuclear, penalty
from tests.theorems.strategies import few_shapes, generators, matrices, orthonormal

pytestmark = pytest.mark.usefixtures("engine")


def library_nuclear(M):
    """With the identity as dictionary, the only feasible Z is M."""
    return float(jaxlrr.solve_clean(M, np.eye(len(M))).objective)


@given(matrices(few_shapes, st.just(1.0)), st.floats(0.01, 1))
def test_lemma_4_1_column_shrinkage_is_the_minimiser(Q, alpha):
    W = cp.Variable(Q.shape)
    least = cvx_minimum(alpha * cp.sum(cp.norm(W, axis=0)) + cp.sum_squares(W - Q) / 2)
    ours = jaxlrr.prox.l21(Q, alpha)
    assert alpha * penalty(ours, "l21") + penalty(ours - Q, "frobenius") / 2 == pytest.approx(
        least, abs=1e-7
    )


@given(matrices(few_shapes), generators)
def test_lemma_7_1_the_nuclear_norm_ignores_orthonormal_factors(M, rng):
    U, V = orthonormal(rng, 7, M.shape[0]), orthonormal(rng, 7, M.shape[1])
    assert library_nuclear(U @ M @ V.T) == pytest.approx(nuclear(M), rel=1e-9, abs=0)


@pytest.mark.parametrize("is_all", [False, True])
@given(matrices(st.just((7, 7))), st.integers(1, 6), st.integers(1, 6))
def test_lemma_7_2_a_corner_has_a_smaller_nuclear_norm_unless_it_is_all(is_all, M, i, j):
    whole = np.pad(M[:i, :j], ((0, 7 - i), (0, 7 - j))) if is_all else M
    excess = library_nuclear(whole) / nuclear(M[:i, :j]) - 1
    assert abs(excess) < 1e-9 if is_all else excess > 1e-12


@given(matrices(st.just((3, 5))), generators)
def test_lemma_7_3_the_unique_minimiser_under_a_two_sided_constraint(M, rng):
    U, V = orthonormal(rng, 7, 3), orthonormal(rng, 7, 5)
    Z = np.asarray(jaxlrr.solve_clean(M @ V.T, U.T).Z)
    close(Z, U @ M @ V.T, 1e-9)
    H = rng.normal(size=(7, 7)) * np.abs(M).max() / 10
    H -= U @ U.T @ H @ V @ V.T
    close(U.T @ (Z + H) @ V, M, 1e-9)
    assert library_nuclear(Z + H) > library_nuclear(Z) * (1 + 1e-6)


@given(matrices(st.just((7, 7))), st.integers(1, 6), st.integers(1, 6))
def test_lemma_7_4_dropping_the_off_diagonal_blocks_cannot_raise_the_nuclear_norm(M, i, j):
    diagonal = M * ((np.arange(7) < i)[:, None] == (np.arange(7) < j))
    parts = nuclear(M[:i, :j]) + nuclear(M[i:, j:])
    assert library_nuclear(diagonal) == pytest.approx(parts, rel=1e-9, abs=0)
    assert library_nuclear(M) >= parts * (1 - 1e-9)
