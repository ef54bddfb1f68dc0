"""The solver finds the optimum, and its certificate is true."""

from functools import partial

import numpy as np
import pytest

import jaxlrr
from experiments.rivals import algorithm_1
from jaxlrr import models
from tests.oracles import ERRORS, close, cvx_lrr, lrr_objective, nuclear, penalty, subspaces

pytestmark = pytest.mark.usefixtures("engine")

rng = np.random.default_rng(0)
WIDE = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
PROBLEMS = {
    "wide": (WIDE, None),
    "tall": (subspaces(d=20, each=3, noise=0.1)[0], None),
    "rank-deficient": (subspaces(d=12, each=4, outliers=1)[0], None),
    "wide dictionary": (WIDE, rng.normal(size=(8, 11))),
    "dictionary that misses X": (WIDE, 5 * rng.normal(size=(8, 3)) @ rng.normal(size=(3, 5))),
}


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_objective_and_gap_against_cvxpy(name, error):
    (X, A), lam = PROBLEMS[name], 0.6
    optimum, _ = cvx_lrr(X, lam, error, A)
    sol = jaxlrr.solve(X, lam, dictionary=A, error=error)
    assert sol.converged
    assert sol.gap <= 1e-6
    assert sol.objective == pytest.approx(optimum, rel=1e-5)
    close(sol.corrected + sol.E, X, 1e-10)
    close(sol.corrected, (X if A is None else A) @ sol.Z, 1e-10)
    for steps in (1, 3, 10, 100):
        early = jaxlrr.solve(X, lam, dictionary=A, error=error, max_iter=steps)
        true = lrr_objective(X, early.Z, lam, error, A)
        assert true <= early.objective * (1 + 1e-12)
        assert (true - optimum) / true <= early.gap + 1e-8


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_relaxed_constraint_against_cvxpy(error, noise):
    sol = jaxlrr.solve(WIDE, 0.6, error=error, noise=noise)
    assert sol.converged
    assert np.linalg.norm(WIDE - sol.corrected - sol.E) <= noise + 1e-10
    optimum = cvx_lrr(WIDE, 0.6, error, noise=noise or None)[0]
    assert nuclear(sol.Z) + 0.6 * penalty(sol.E, error) == pytest.approx(optimum, rel=1e-5)


def test_noise_as_large_as_the_data_explains_all_of_it():
    sol = jaxlrr.solve(WIDE, 0.6, noise=1.01 * np.linalg.norm(WIDE))
    assert sol.converged
    assert sol.objective == 0


@pytest.mark.parametrize("error", ERRORS)
def test_float32_is_certified_too(error):
    sol = jaxlrr.solve(WIDE.astype(np.float32), np.float64(0.6), error=error)
    assert sol.converged
    assert sol.Z.dtype == sol.E.dtype == sol.gap.dtype == np.float32
    true = lrr_objective(WIDE, sol.Z, 0.6, error)
    assert 1 - cvx_lrr(WIDE, 0.6, error)[0] / true <= float(sol.gap) <= 1e-4


HARD = {
    "clean": subspaces(d=20, each=10)[0],
    "outliers": subspaces(d=20, each=8, outliers=5)[0],
    "ill-conditioned": np.geomspace(1, 1e-5, 20)[:, None] * subspaces(d=20, each=10, noise=0.02)[0],
    "uneven columns": subspaces(d=20, each=10, noise=0.02)[0] * np.geomspace(1, 1e-4, 30),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", HARD)
def test_defaults_converge_over_the_whole_range_of_lam(name, dtype):
    X = HARD[name].astype(dtype)
    low, high = map(float, jaxlrr.lam_range(X))
    for lam in [low * 1e-6, *np.geomspace(low / 2, high * 2, 25), low, high, high * 1e6]:
        assert jaxlrr.solve(X, lam).converged, lam


def test_lam_range_is_sharp():
    low, high = map(float, jaxlrr.lam_range(WIDE))
    assert not jaxlrr.solve(WIDE, 0.99 * low).Z.any()
    assert np.abs(jaxlrr.solve(WIDE, 1.01 * low).Z).max() > 1e-4
    assert np.abs(jaxlrr.solve(WIDE, 1.01 * high).E).max() < 1e-9
    assert np.abs(jaxlrr.solve(WIDE, 0.9 * high).E).max() > 1e-4


@pytest.mark.parametrize("error", ["l21", "l1"])
def test_warm_start_at_the_solution_stops_at_once(error):
    cold = jaxlrr.solve(WIDE, 0.6, error=error, tol=1e-9)
    warm = jaxlrr.solve(WIDE, 0.6, error=error, init=cold)
    assert warm.converged
    assert warm.iterations <= 2 < cold.iterations


def test_path_matches_separate_solves_and_saves_steps():
    lams = np.geomspace(0.4, 1.2, 16)
    path, each = jaxlrr.solve_path(WIDE, lams), [jaxlrr.solve(WIDE, lam) for lam in lams]
    assert path.converged.all()
    close(path.objective, [sol.objective for sol in each], 2e-6)
    close(path.Z, [sol.Z for sol in each], 1e-3)
    assert path.iterations.sum() < sum(int(sol.iterations) for sol in each)


def test_algorithm_1_is_the_papers_and_reports_a_true_gap():
    sol = jaxlrr.solve(WIDE, 0.6, method="inexact_alm")
    V, W, steps = algorithm_1(WIDE, 0.6)
    assert sol.converged
    assert sol.iterations == steps
    close(sol.Z, V @ W, 1e-8)
    assert 1 - cvx_lrr(WIDE, 0.6)[0] / sol.objective <= sol.gap


@pytest.mark.parametrize("error", ["l1", "frobenius"])
def test_algorithm_1_with_other_norms_and_a_dictionary(error):
    X, A = PROBLEMS["wide dictionary"]
    sol = jaxlrr.solve(X, 0.6, dictionary=A, error=error, method="inexact_alm")
    assert sol.converged
    assert sol.objective == pytest.approx(cvx_lrr(X, 0.6, error, A)[0], rel=1e-2)


def test_clean_solution_reports_data_outside_the_dictionary():
    X, A = PROBLEMS["dictionary that misses X"]
    sol = jaxlrr.solve_clean(X, A)
    assert sol.status == int(jaxlrr.Status.INFEASIBLE)
    close(sol.Z, np.linalg.pinv(A, rcond=1e-10) @ X, 1e-10)


def test_float32_rank_keeps_weak_directions_and_drops_rounding():
    U, V = (np.linalg.qr(np.random.default_rng(1).normal(size=(n, 3)))[0] for n in (8, 14))
    X = ((U * [1, 1e-3, 3e-6]) @ V.T).astype(np.float32)
    assert jaxlrr.solve_clean(X).objective == 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "model", [partial(jaxlrr.solve, error="l1"), models.rpca, models.latent_lrr]
)
def test_a_lam_past_the_last_error_gives_the_closed_form(model, dtype):
    data = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
    sol = model(data.astype(dtype), 1e6)
    assert sol.converged
    assert sol.iterations == 1
    assert not sol.E.any()
    close(sol.corrected, data, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_never_prefers_an_iterate_to_the_closed_form(dtype):
    problems = np.random.default_rng(0).normal(size=(100, 8, 14)).astype(dtype)
    assert not any(models.latent_lrr(data, 1e6).E.any() for data in problems)
