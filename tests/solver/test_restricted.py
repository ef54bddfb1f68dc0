"""Large data is first solved in a few directions. The ADMM on all of them is the oracle."""

import jax
import numpy as np
import pytest

import jaxlrr
from experiments.benchmarks import soak
from jaxlrr._backend.tracing import precise
from jaxlrr._clustering.fitted.embedding import weighted_axes
from jaxlrr._lrr.routes import restricted
from jaxlrr._lrr.routes.driver import Route
from tests.oracles import by_route, close, subspaces

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("engine")]

TALL = subspaces(d=600, each=20, noise=0.3)[0]
WIDE = subspaces(d=60, each=200, noise=0.3)[0]


def solve(X, lam):
    return by_route(Route.RESTRICTED, X, lam)


@pytest.mark.parametrize(("X", "lam", "rank"), [(TALL, 0.3, 15), (TALL, 3, 60), (WIDE, 0.05, 15)])
def test_it_reaches_the_optimum_with_or_without_room_for_the_rank(X, lam, rank):
    sol, other = solve(X, lam), by_route(Route.WHOLE, X, lam)
    assert sol.converged
    assert np.any(sol.V, 0).sum() == rank
    assert abs(sol.objective / other.objective - 1) <= sol.gap + other.gap
    close(sol.Z, other.Z, 1e-2)
    close(sol.corrected + sol.E, X, 1e-9)
    assert np.linalg.norm(X.T @ sol.dual, 2) <= 1 + 1e-12
    assert 1 - np.sum(X * sol.dual) / sol.objective <= sol.gap


def test_the_best_solution_in_the_wrong_directions_is_not_certified():
    V = np.linalg.svd(TALL)[2][1:16].T  # Without the strongest.
    sol = jaxlrr.solve(TALL, 0.3, dictionary=TALL @ V, tol=1e-7)
    assert sol.converged
    assert restricted.certify_point(TALL, V, sol, np.float64(1e-6))[1]


def test_the_embedding_of_a_restricted_solution():
    W = np.pad(solve(TALL, 0.3).W, (0, 540))
    for rows in (W, W[::-1]):  # The second has no zero rows to leave out.
        P = jax.jit(precise(weighted_axes))(rows)
        close(P @ P.T @ P @ P.T, rows @ rows.T, 1e-7)


def test_each_lane_of_a_vmap_takes_its_own_route():
    lams = np.array([1e-3, 0.3, 3, np.nan])
    sols = jax.jit(jax.vmap(solve, (None, 0)))(TALL, lams)
    assert sols.converged.tolist() == [True, True, True, False]
    assert sols.status[3] == int(jaxlrr.Status.INVALID_INPUT)
    assert not np.any(sols.W[0])
    assert np.any(sols.V[1:3], 1).sum(1).tolist() == [15, 60]
    close(sols.objective[1:3], [solve(TALL, lam).objective for lam in lams[1:3]], 1e-6)


def test_the_derivative_in_lam_is_the_size_of_the_error():
    slope = jax.grad(lambda lam: solve(TALL, lam).objective)(0.3)
    close(slope, np.linalg.norm(jaxlrr.solve(TALL, 0.3).E, axis=0).sum(), 1e-3)


def test_a_slice_of_the_soak(engine):
    problems = (soak.generate(seed, soak.LARGE[:1], soak.SETTINGS[:1]) for seed in range(8))
    counts = soak.tally(problems, engine)["all"]
    assert counts["false"] == 0
    assert counts["converged inside"] >= 0.85 * counts["inside"] > 0
    assert counts["restricted"] > 0
