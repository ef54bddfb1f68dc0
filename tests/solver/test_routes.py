"""Every route gives the same answer to the same problem, and a true gap at the extremes."""

import functools

import jax
import numpy as np
import pytest

import jaxlrr
from experiments.benchmarks import soak
from jaxlrr import Status
from jaxlrr._lrr.routes.driver import Route, choose_route
from jaxlrr.datasets import union_of_subspaces
from tests.oracles import by_route, close, nuclear, penalty, subspaces

pytestmark = pytest.mark.usefixtures("engine")

SHAPE = {"d": 48, "k": 2, "each": 60}
NOISY = subspaces(**SHAPE, noise=0.2)[0]
PROBLEMS = {
    "clean": (subspaces(**SHAPE)[0], 0.3),
    "noisy": (NOISY, 0.1),
    "outliers": (subspaces(d=48, k=2, each=58, outliers=4)[0], 0.2),
    "ill-conditioned": (np.geomspace(1, 1e-6, 48)[:, None] * NOISY, 0.5),
}


@functools.cache
def reference(name):
    """A float64 solution, whose optimality NumPy confirms."""
    X, lam = PROBLEMS[name]
    sol = jaxlrr.solve(X, lam, tol=1e-9)
    Z, Y = np.asarray(sol.Z), np.asarray(sol.dual)
    excess = max(np.linalg.norm(X.T @ Y, 2), np.linalg.norm(Y, axis=0).max() / lam)
    close(np.sum(X * Y) / excess, nuclear(Z) + lam * penalty(X - X @ Z, "l21"), 1e-8)
    return sol


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("route", Route, ids=lambda route: route.name)
def test_each_route_gives_the_same_answer(route, name, dtype):
    (X, lam), expected = PROBLEMS[name], reference(name)
    sol = by_route(route, X.astype(dtype), lam)
    assert sol.converged
    assert abs(float(expected.objective) / float(sol.objective) - 1) <= float(sol.gap)
    close(sol.Z, expected.Z, 3e-2)
    close(sol.corrected + sol.E, X, 1e-5)
    assert np.any(sol.E, 0).tolist() == np.any(expected.E, 0).tolist()


def test_the_problems_have_the_supports_that_their_names_promise():
    counts = [np.any(reference(name).E, 0).sum() for name in ("clean", "noisy", "outliers")]
    assert counts == [0, 120, 4]


@pytest.mark.parametrize(
    ("shape", "route"),
    [((59, 459), Route.WHOLE), ((64, 500_000), Route.PASSES), ((600, 640), Route.RESTRICTED)],
)
def test_the_shape_picks_the_route_of_plain_lrr(shape, route):
    assert choose_route(shape) is route
    assert choose_route(shape, is_plain=False) is Route.WHOLE


@pytest.mark.parametrize("fill", [1e10, 1e12, 1e15, 1e20, -1e30])
@pytest.mark.parametrize("route", Route, ids=lambda route: route.name)
def test_one_huge_entry_leaves_the_gap_true(route, fill):
    X = NOISY.astype(np.float32)
    X[3, 4] = fill
    sol, exact = by_route(route, X, 0.1, max_iter=50), jaxlrr.solve(X.astype(float), 0.1)
    assert exact.converged
    assert not abs(float(exact.objective) / float(sol.objective) - 1) > float(sol.gap)
    assert not np.isnan(sol.gap)


@pytest.mark.parametrize(
    ("large", "dtype"), [(1e12, "f4"), (1e25, "f4"), (1e100, "f8"), (1e200, "f8")]
)
def test_directions_whose_squares_underflow_are_not_forgotten(large, dtype):
    sol = jaxlrr.solve(np.diag([large, 1, 1]).astype(dtype), 10.0)
    assert abs(3 / float(sol.objective) - 1) <= float(sol.gap)


@pytest.mark.parametrize("fill", [9.97e36, -3.4e38])
@pytest.mark.parametrize("call", [jaxlrr.solve, jaxlrr.fit, jaxlrr.find_outliers])
def test_the_fill_value_of_a_file_is_named(call, fill):
    X = NOISY.astype(np.float32)
    X[3, 4] = fill
    with pytest.raises(ValueError, match=r"\[3, 4\] is .*e\+3.*mask it"):
        call(X, 0.1)


@pytest.mark.slow
def test_a_slice_of_the_soak_with_fill_values(engine):
    settings = [{"error": "l21"}, {"error": "frobenius"}, {"error": "l21", "dictionary": True}]
    problems = [soak.generate(seed, [(12, 30)], settings, soak.FILLS) for seed in range(30)]
    problems += [soak.generate(seed, soak.LONG[:1], settings[:1], soak.FILLS) for seed in range(4)]
    counts = soak.tally(problems, engine)["all"]
    assert counts["false"] == 0
    assert counts["bracketed to 1e-5"] > 0


@pytest.mark.slow
def test_large_clean_data_has_errors_only_in_its_outliers():
    X, labels = union_of_subspaces(k=4, ambient_dim=600, samples_per_subspace=155, outliers=20)[:2]
    X = np.asarray(X, np.float32)
    sol = jaxlrr.solve(X, 0.1)
    assert not np.any(sol.V[:, 150:])  # It was solved in few directions.
    for E in (sol.E, jaxlrr.fit(X, 0.1).split(X)[1]):
        assert np.any(E, 0).tolist() == (labels == -1).tolist()


@pytest.mark.slow
def test_fit_does_not_stall_on_the_papers_own_case():
    with jax.enable_x64(False):
        options = {"subspace_dim": 2, "ambient_dim": 20, "samples_per_subspace": 3960}
        X = union_of_subspaces(k=3, outliers=120, **options).X
        model, sol = jaxlrr.fit(X, 0.05, tol=3e-3), jaxlrr.solve(X, 0.05)
    assert model.converged
    assert sol.converged
    assert abs(sol.objective / model.objective - 1) <= model.gap


def test_a_fit_that_did_not_converge_warns():
    with pytest.warns(RuntimeWarning, match="fit ended at a gap of .* ran out of iterations"):
        assert jaxlrr.fit(NOISY, 0.1, max_iter=1).status == int(Status.MAX_ITER)
