import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr import models
from tests.oracles import close, cvx_minimum, cvx_penalty, nuclear, penalty, projector, subspaces

pytestmark = pytest.mark.usefixtures("engine")

WIDE = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
TALL = subspaces(d=30, each=3, noise=0.1)[0]
shapes = pytest.mark.parametrize("X", [WIDE, TALL], ids=["wide", "tall"])


@shapes
@pytest.mark.parametrize("error", ["l1", "l21"])
def test_rpca_against_cvxpy(X, error):
    lam, D = {"l1": 0.3, "l21": 0.7}[error], cp.Variable(X.shape)
    optimum = cvx_minimum(cp.normNuc(D) + lam * cvx_penalty(X - D, error))
    sol = models.rpca(X, lam, error=error)
    assert sol.converged
    assert sol.objective == pytest.approx(optimum, rel=1e-5)
    assert nuclear(sol.corrected) + lam * penalty(sol.E, error) == pytest.approx(optimum, rel=1e-5)
    close(sol.corrected + sol.E, X, 1e-10)
    close(sol.Z, projector(sol.corrected.T, 1e-10), 1e-8)


def test_the_affinity_of_rpca_leaves_out_the_noise_that_the_optimum_keeps():
    clean = subspaces(d=20, each=10)[0]
    X = subspaces(d=20, each=10, noise=2e-5)[0]
    X[0, 0] += 1
    sol = models.rpca(X, 0.5, tol=1e-8)
    assert sol.converged
    assert np.trace(sol.Z) > 10
    close(sol.Z, projector(sol.corrected.T, 1e-12), 1e-6)
    close(jaxlrr.affinity(sol), jaxlrr.affinity(projector(clean.T)), 1e-3)


def test_the_affinity_of_rpca_keeps_a_faint_subspace_of_clean_data():
    X, truth = subspaces(d=20, each=10)
    sol = models.rpca(X * np.where(truth == 2, 1e-5, 1), 2.0)
    close(jaxlrr.affinity(sol), jaxlrr.affinity(projector(X.T)), 1e-6)


@shapes
def test_latent_lrr_against_cvxpy(X):
    Z, L = cp.Variable((X.shape[1],) * 2), cp.Variable((len(X),) * 2)
    optimum = cvx_minimum(cp.normNuc(Z) + cp.normNuc(L) + 0.3 * cp.sum(cp.abs(X - X @ Z - L @ X)))
    sol = models.latent_lrr(X, 0.3)
    assert sol.converged
    assert sol.objective == pytest.approx(optimum, rel=1e-5)
    true = nuclear(sol.Z) + nuclear(sol.L) + 0.3 * penalty(X - X @ sol.Z - sol.L @ X, "l1")
    assert true == pytest.approx(optimum, rel=1e-5)
    close(sol.corrected + sol.E, X, 1e-9)


@shapes
def test_sparse_representation_against_cvxpy(X):
    Z = cp.Variable((X.shape[1],) * 2)
    objective = cp.sum(cp.abs(Z)) + 3 * cvx_penalty(X - X @ Z, "l21")
    sol = models.sparse_representation(X, 3.0)
    assert sol.converged
    assert not np.diag(sol.Z).any()
    true = np.abs(sol.Z).sum() + 3 * penalty(X - X @ sol.Z, "l21")
    assert true == pytest.approx(cvx_minimum(objective, [cp.diag(Z) == 0]), rel=1e-5)
    assert sol.objective == pytest.approx(true)
    close(jaxlrr.affinity(sol), np.abs(sol.Z) + np.abs(sol.Z.T), 1e-12)


@shapes
def test_pca_is_the_truncated_svd(X):
    U, s, Vt = np.linalg.svd(X, full_matrices=False)
    sol = models.pca(X, 3)
    close(sol.Z, Vt[:3].T @ Vt[:3], 1e-10)
    close(sol.E, X - (U[:, :3] * s[:3]) @ Vt[:3], 1e-10)
    assert sol.objective == pytest.approx(np.sum(s[3:] ** 2))


def test_lrsc_removes_sparse_corruption():
    clean = subspaces(d=24, k=2, each=16)[0]
    X = clean + (np.random.default_rng(0).random(clean.shape) < 0.02)
    sol = models.lrsc(X, 0.1)
    assert sol.converged
    close(sol.corrected, clean, 1e-3)
    close(sol.corrected @ sol.Z, sol.corrected, 1e-10)
    assert np.trace(sol.Z) == pytest.approx(4)


MODELS = {
    "pca": (models.pca, 6),
    "rpca": (models.rpca, 0.5),
    "lrsc": (models.lrsc, 2.0),
    "latent_lrr": (models.latent_lrr, 1.0),
    "sparse_representation": (models.sparse_representation, 10.0),
}
each_model = pytest.mark.parametrize(("model", "parameter"), MODELS.values(), ids=MODELS)


@each_model
def test_every_model_feeds_the_same_clustering_under_jit_and_vmap(model, parameter):
    X, truth = subspaces(d=20, dim=2, each=10)
    X = (X / np.linalg.norm(X, axis=0)).astype(np.float32)
    sols = jax.jit(jax.vmap(lambda X: model(X, parameter)))(np.stack([X, X * np.inf]))
    assert sols.status.tolist() == [jaxlrr.Status.CONVERGED, jaxlrr.Status.INVALID_INPUT]
    assert np.isnan(sols.Z[1]).all()
    sol = jax.tree.map(lambda x: x[0], sols)
    labels = jaxlrr.spectral_clustering(jaxlrr.affinity(sol), 3)
    assert jaxlrr.metrics.segmentation_error(truth, labels) == 0
    assert jaxlrr.outlier_scores(sol).shape == truth.shape


@each_model
def test_every_model_meets_odd_and_bad_input_as_solve_does(model, parameter):
    zero = model(np.zeros((8, 14), np.uint8), parameter)
    assert zero.converged
    assert not zero.Z.any()
    with pytest.raises(ValueError, match="X must be finite"):
        model(WIDE * np.nan, parameter)
    with pytest.raises(ValueError, match=r"(lam|rank) must be"):
        model(WIDE, 0)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("name", ["rpca", "lrsc", "latent_lrr", "sparse_representation"])
def test_units_do_not_matter(name, scale):
    model, lam = MODELS[name]
    scaled = model(WIDE * scale, lam if name == "rpca" else lam / scale)
    assert scaled.converged
    close(scaled.corrected / scale, model(WIDE, lam).corrected, 1e-3)


@pytest.mark.parametrize("model", [models.rpca, models.lrsc, models.latent_lrr])
def test_float32_stays_float32_with_a_squared_error(model):
    sol = jax.eval_shape(lambda X: model(X, 0.3, error="frobenius"), WIDE.astype(np.float32))
    assert sol.objective.dtype == sol.gap.dtype == sol.E.dtype == np.float32
