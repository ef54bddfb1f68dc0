"""Long data is solved in passes. The ADMM, which a warm start selects, is the oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from experiments.benchmarks import soak
from jaxlrr import Status
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg import blocks
from jaxlrr._linalg.basics import gram_excess
from jaxlrr._linalg.decompositions import gram
from jaxlrr._lrr.routes import variational
from jaxlrr._lrr.routes.variational import InMemory, in_passes
from jaxlrr._solver.loop import Stop
from tests.oracles import close, cvx_lrr, subspaces

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("engine")]

X = subspaces(each=2990, noise=0.1, outliers=30)[0]
LAM = 2e-3


def by_admm(X, lam, init):
    return jaxlrr.solve(X, lam, init=jax.tree.map(jnp.zeros_like, init))


def test_the_passes_reach_the_optimum_of_cvxpy():
    small = subspaces(noise=0.1, outliers=2)[0]
    sol = in_passes(small, np.float64(0.5), Stop(np.float64(1e-7), np.int32(24)))[0]
    optimum, Z = cvx_lrr(small, 0.5)
    assert sol.converged
    assert float(sol.objective) == pytest.approx(optimum, rel=1e-6)
    close(sol.Z, Z, 1e-3)


def test_the_two_methods_agree_within_their_gaps():
    sol = jaxlrr.solve(X, LAM)
    other = by_admm(X, LAM, sol)
    assert sol.converged
    assert sol.iterations <= 12
    assert abs(sol.objective / other.objective - 1) <= sol.gap + other.gap
    close(sol.E, other.E, 1e-4)
    close(sol.corrected + sol.E, X, 1e-12)
    close(sol.V.T @ sol.V, np.eye(len(X)), 1e-12)


@pytest.mark.parametrize(("rank", "lam", "has_room"), [(6, 1e-4, True), (30, 1e-3, False)])
def test_passes_on_the_strong_axes_leave_few_for_all_of_them(rank, lam, has_room, monkeypatch):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, rank)) @ rng.normal(size=(rank, 4000))
    data += 0.3 * rng.normal(size=data.shape)

    def passes(many):
        monkeypatch.setattr(variational, "_MANY", many)
        stop = Stop(jnp.array(1e-4), jnp.int32(24))

        def solve(X):
            axes, Q = variational.starting_point(InMemory(X, 1.0), jnp.array(lam), stop)
            return variational.minimise(InMemory(X, 1.0), axes, jnp.array(lam), Q, stop)

        return jax.jit(precise(solve))(data).report

    quick, plain = passes(60), passes(61)
    assert quick.status == plain.status == int(Status.CONVERGED)
    assert abs(quick.objective / plain.objective - 1) <= quick.gap + plain.gap
    assert np.sign(quick.iterations - plain.iterations) == (-1 if has_room else 0)


def test_a_mirrored_gram_matrix_is_the_plain_one():
    M = np.random.default_rng(0).normal(size=(801, 5))
    close(jax.jit(gram)(M), M @ M.T, 1e-14)


def test_the_ends_of_the_range_have_exact_zeros():
    low, high = map(float, jaxlrr.lam_range(X))
    assert not np.any(jaxlrr.solve(X, 0.999 * low).W)
    for factor in (1.00001, 1.0001, 1.01):
        sol = jaxlrr.solve(X, factor * low)
        assert np.any(sol.W)
        assert sol.iterations <= 12
    assert not np.any(jaxlrr.solve(X, 1.01 * high).E)


def test_a_lam_whose_square_underflows_is_not_certified():
    stop = Stop(np.float32(1e-4), np.int32(1000))
    sol, _ = in_passes(X.astype(np.float32), np.float32(1e-30), stop)
    assert sol.status == int(Status.IMPRECISE)


def test_max_iter_counts_passes():
    sol = jaxlrr.solve(X, LAM, max_iter=2)
    assert (int(sol.status), int(sol.iterations)) == (Status.MAX_ITER, 2)
    assert 0 < sol.objective / jaxlrr.solve(X, LAM).objective - 1 <= sol.gap


def test_the_admm_finishes_what_rounding_stops():
    data = (X * np.geomspace(1, 1e-6, len(X))[:, None]).astype(np.float32) + np.float32(1)
    lam, stop = np.float32(300), Stop(np.float32(1e-4), np.int32(1000))
    stalled, is_unfinished = in_passes(data, lam, stop)
    assert is_unfinished
    assert not stalled.converged
    sol = jaxlrr.solve(data, lam)
    assert sol.converged
    close(sol.objective, jaxlrr.solve(data.astype(float), 300).objective, 1e-4)


def test_jit_vmap_and_grad_with_an_invalid_lane():
    def loss(lams):
        sols = jax.vmap(lambda lam: jaxlrr.solve(X, lam))(lams)
        return jnp.sum(sols.E[0] ** 2), sols.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([LAM, -1]))
    assert status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    above, below = (np.sum(jaxlrr.solve(X, LAM + h, tol=1e-11).E ** 2) for h in (1e-6, -1e-6))
    close(gradient[0], (above - below) / 2e-6, 1e-3)


def test_a_path_has_each_solution():
    path = jaxlrr.solve_path(X, [LAM / 2, LAM])
    assert path.converged.all()
    close(path.E[1], jaxlrr.solve(X, LAM).E, 1e-9)


def test_a_slice_of_the_soak(engine):
    problems = (soak.generate(seed, soak.LONG[:1], soak.SETTINGS[:1]) for seed in range(16))
    counts = soak.tally(problems, engine)["all"]
    assert counts["false"] == 0
    assert counts["converged inside"] >= 0.85 * counts["inside"] > 0


def test_a_sum_over_blocks_does_not_drift():
    tenths = jnp.full((1, 8000 * 1000 + 7), 0.1, jnp.float32)
    total = blocks.sum_over(lambda block: block[0, -1], tenths)
    assert float(total) == pytest.approx(1001 * float(tenths[0, 0]), rel=1e-7)


@pytest.mark.parametrize("largest", [0.5, 1, 1 + 1e-6, 1 + 1e-3, 3, 1e30])
def test_the_excess_is_a_close_upper_bound(largest):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    values = np.r_[largest, np.minimum(np.linspace(0, 2, 19), min(largest, 1))]
    found, exact = float(jax.jit(gram_excess)((Q * values) @ Q.T)), max(largest, 1) ** 0.5
    assert exact * (1 - 1e-14) <= found <= exact + 0.05 * (exact - 1) + 1e-14
