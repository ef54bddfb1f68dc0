"""Functions of the singular values in place of the nuclear norm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlrr
from jaxlrr import Penalty
from jaxlrr.penalties import log_det, schatten, truncated_nuclear
from tests.oracles import close, penalty, projector, subspaces
from tests.theorems.strategies import generators

pytestmark = pytest.mark.usefixtures("engine")

X = subspaces(d=8, each=4, noise=0.1)[0]
RANKS = {"schatten": schatten(0.5), "log_det": log_det(0.1), "truncated": truncated_nuclear(2)}


@pytest.mark.parametrize("name", RANKS)
@given(generators, st.integers(1, 2))
def test_clean_independent_subspaces_give_the_shape_interaction_matrix(name, rng, dim):
    clean = subspaces(rng, d=8, dim=dim, each=4)[0]
    sol = jaxlrr.solve(clean, 100 * jaxlrr.lam_range(clean)[1], rank=RANKS[name])
    assert sol.converged
    close(sol.Z, projector(clean.T), 1e-5)


@pytest.mark.parametrize("name", RANKS)
def test_it_beats_the_convex_solution_at_its_own_objective_and_claims_no_gap(name):
    def objective(Z):
        s = np.linalg.svd(Z)[1]
        return RANKS[name].value(s * (s > 1e-7)) + 1.5 * penalty(X - X @ Z, "l21")

    sol = jaxlrr.solve(X, 1.5, rank=RANKS[name])
    assert sol.converged
    assert sol.gap == np.inf
    assert sol.objective == pytest.approx(float(objective(sol.Z)), rel=1e-5)
    assert sol.objective < 0.999 * objective(jaxlrr.solve(X, 1.5).Z)
    assert not jaxlrr.solve(X, 1.5, rank=RANKS[name], max_iter=2).converged


@pytest.mark.parametrize("rank", [schatten(1.0), truncated_nuclear(0)])
def test_the_nuclear_norm_as_a_rank_gives_the_optimum(rank):
    close(jaxlrr.solve(X, 0.7, rank=rank).objective, jaxlrr.solve(X, 0.7).objective, 1e-5)


def test_the_rank_knows_z_in_the_callers_units():
    squares = Penalty(lambda s: jnp.sum(s**2), lambda s, t: s / (1 + 2 * t))
    A = 100 * X[:, :9]
    sol = jaxlrr.solve(X, 1e-4, dictionary=A, rank=squares, error="frobenius")
    close(sol.Z, np.linalg.solve(A.T @ A + 1e4 * np.eye(9), A.T @ X), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (Penalty(jnp.sum, lambda s, t: jnp.maximum(s - 0.9 * t, 0)), "rank's prox does not match"),
        (Penalty(lambda s: jnp.sum(s > 0), lambda s, t: s * (s * s > t)), "does not match"),
        (Penalty(schatten(0.5).value, schatten(0.6).prox), "does not match"),
        (Penalty(jnp.sum, lambda s, t: s), "does not match"),
        ("nuclear", "rank must be one Penalty"),
        (lambda: schatten(1.5), "p must be at most 1"),
        (lambda: truncated_nuclear(-1), "r must be between"),
    ],
)
def test_what_is_wrong_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlrr.solve(X, 1.0, rank=call) if isinstance(call, Penalty | str) else call()


def test_a_gradient_is_refused_with_the_way_to_get_one():
    with pytest.raises(NotImplementedError, match=r"jaxlrr\.alm"):
        jax.grad(lambda lam: jaxlrr.solve(X, lam, rank=schatten(0.5)).objective)(1.0)
