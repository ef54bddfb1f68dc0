"""In float32, JAX's default, the gap covers the caller's own problem."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxlrr
from experiments.benchmarks import gradients, soak
from jaxlrr import Status, models
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg.decompositions import exact_product
from jaxlrr._linalg.svd import skinny_svd
from tests.oracles import close, subspaces

pytestmark = pytest.mark.usefixtures("engine")

X = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
_skinny_svd = jax.jit(precise(skinny_svd))


@pytest.mark.slow
def test_a_slice_of_the_soak(engine):
    settings = [{"error": error} for error in ("l21", "l1", "frobenius")]
    settings += [{"error": "l21", "dictionary": True}, {"error": "l21", "noise": True}]
    problems = (soak.generate(seed, [(12, 30), (24, 32)], settings) for seed in range(100))
    counts = soak.tally(problems, engine)["all"]
    assert counts["false"] == 0
    assert counts["bracketed to 1e-5"] >= 80
    assert counts["converged inside"] >= 0.85 * counts["inside"]


@pytest.mark.parametrize(("lam", "optimum"), [(1, 26.07), (4, 29.53), (10, 29.95)])
def test_features_in_very_different_units(lam, optimum):
    with jax.enable_x64(False):
        sol = jaxlrr.solve(load_breast_cancer().data.T, lam)
    assert sol.converged
    assert float(sol.objective) == pytest.approx(optimum, abs=0.006)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_ends_of_float32(scale):
    sol = jaxlrr.solve((X * scale).astype(np.float32), 0.5 / scale)
    assert sol.converged
    close(sol.Z, jaxlrr.solve(X, 0.5).Z, 1e-2)


def test_data_beyond_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="X underflows float32"):
        jaxlrr.solve(X * 1e-60, 0.5)


def test_a_direction_that_float32_cannot_resolve_is_reported_or_is_solved_in_float64(engine):
    U, _, Vt = np.linalg.svd(X, full_matrices=False)
    data = (U * np.geomspace(1, 1e-13, 8)) @ Vt
    with jax.enable_x64(False):
        sol = jaxlrr.solve(data, 1e14)
    assert abs(8 / float(sol.objective) - 1) <= float(sol.gap)
    if engine == "xla":
        assert sol.status == int(Status.IMPRECISE)
    assert "float64" in Status.IMPRECISE.message


@pytest.mark.parametrize("model", [models.rpca, models.latent_lrr, models.sparse_representation])
@pytest.mark.parametrize("kind", ["features", "offset", "conditioned"])
def test_the_other_models_bracket_their_float64_optimum(model, kind):
    data = soak.data(np.random.default_rng(0), kind, 8, 15).astype(np.float32)
    lam = 0.4 if model is models.rpca else float(1 / np.linalg.svd(data)[1][4])
    single, double = (model(data.astype(t), lam, max_iter=3000) for t in (np.float32, np.float64))
    reach = float(single.gap) * float(single.objective) + float(double.gap * double.objective)
    assert abs(float(single.objective) - float(double.objective)) <= reach < double.objective / 10


@pytest.mark.parametrize("kind", ["offset", "conditioned"])
@pytest.mark.slow
def test_latent_lrr_reaches_the_optimum_of_ill_conditioned_data(kind):
    for seed in range(8):
        data = soak.data(np.random.default_rng(seed), kind, 8, 15).astype(np.float32)
        lam = float(1 / np.linalg.svd(data)[1][4])
        single, double = (
            models.latent_lrr(data.astype(t), lam, max_iter=3000) for t in (np.float32, np.float64)
        )
        assert float(single.objective) == pytest.approx(float(double.objective), rel=3e-4)


@pytest.mark.parametrize("error", ["l21", "l1"])
@pytest.mark.slow
def test_the_gradient_is_right_at_the_default_tol(error):
    assert (gradients.deviations(error, range(6)) <= 0.1).all()
    if error == "l1":  # These have entries of E that are within a few hundred eps of zero.
        assert not (gradients.deviations(error, [1079, 1152]) > 0.1).any()


def test_weak_singular_values_are_accurate_and_know_their_error():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(n, 8)))[0] for n in (8, 40))
    M = ((U * np.geomspace(1, 1e-6, 8)) @ V.T).astype(np.float32)
    svd, exact = _skinny_svd(M), np.linalg.svd(M.astype(float))[1]
    assert (np.abs(np.asarray(svd.s) - exact) <= np.asarray(svd.error)).all()
    assert (np.asarray(svd.error) <= 1e-3 * exact).all()


def test_the_exact_product_survives_cancellation():
    rng = np.random.default_rng(0)
    P = np.linalg.qr(rng.normal(size=(30, 30)))[0].astype(np.float32)
    M = (P[:, :2] @ rng.normal(size=(2, 9))).astype(np.float32)
    close(jax.jit(precise(exact_product))(P, M)[0][2:], P.T[2:].astype(float) @ M, 1e-3)


@pytest.mark.slow
def test_the_gap_covers_the_stretch_of_a_rotation_that_is_not_quite_orthogonal(engine):
    problem = soak.generate(7639)  # A large offset, a dictionary, and a squared error.
    assert not soak.check(problem, engine)["false"]


def test_the_gap_covers_the_rounding_of_a_singular_value_that_is_the_whole_objective(engine):
    problem = soak.generate(1821)  # A large offset, a squared error, and Z = 0.
    assert not soak.check(problem, engine)["false"]


@pytest.mark.parametrize("seed", range(4))
def test_zero_rows_among_the_others_cost_no_weak_direction(seed):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.normal(size=(n, 20)))[0] for n in (20, 40))
    M = ((U * np.geomspace(1, 1e-5, 20)) @ V.T).astype(np.float32)
    svd = _skinny_svd(np.insert(M, [3, 9, 9, 19], 0, axis=0))
    assert np.asarray(svd.s[:20]) == pytest.approx(np.linalg.svd(M.astype(float))[1], rel=1e-3)


@pytest.mark.parametrize("spikes", [1, 10, 100])
def test_l1_errors_on_a_dictionary_that_spans_the_rest_do_not_stall(spikes):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(40, 2))
        clean = A @ rng.normal(size=(2, 60))
        Y = clean + spikes * (rng.random((40, 60)) < 0.05) * rng.uniform(-1, 1, (40, 60))
        with jax.enable_x64(False):
            sol = jaxlrr.solve(Y, 60**-0.5, dictionary=A, error="l1")
        assert sol.converged
        assert sol.iterations < 1000
        close(sol.corrected, clean, 1e-3)
