"""Tensor robust PCA and tensor LRR. The oracle is the block-circulant form, which has no FFT."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlrr
from jaxlrr import models, prox
from tests.oracles import central_difference, close, cvx_minimum, cvx_penalty, nuclear
from tests.theorems.strategies import generators, matrices

pytestmark = pytest.mark.usefixtures("engine")


def slices(T):
    return [T[..., k] for k in range(T.shape[2])]


def circulant(parts, block=np.block):
    return block([[parts[i - j] for j in range(len(parts))] for i in range(len(parts))])


def t_product(A, B):
    return np.dstack(np.split(circulant(slices(A)) @ np.vstack(slices(B)), A.shape[2]))


def tensor_nuclear(T):
    return nuclear(circulant(slices(np.asarray(T)))) / T.shape[2]


def corrupted(shape, rank, share, seed=0):
    """A tensor of this tubal rank, and the same with a share of its entries far off."""
    rng, (n1, n2, n3) = np.random.default_rng(seed), shape
    clean = t_product(rng.normal(size=(n1, rank, n3)), rng.normal(size=(rank, n2, n3)))
    clean /= clean.std()
    return clean, clean + (rng.random(shape) < share) * rng.choice([-3, 3], shape)


@pytest.mark.parametrize(
    ("n3", "error", "lam", "has_gaps"), [(3, "l1", None, False), (4, "l21", 0.4, True)]
)
def test_tensor_rpca_against_cvxpy(n3, error, lam, has_gaps):
    X = corrupted((4, 5, n3), 1, 0.1)[1]
    seen = np.random.default_rng(0).random(X.shape) > 0.2 * has_gaps
    D = [cp.Variable(X.shape[:2]) for _ in range(n3)]
    E = cp.multiply(np.vstack(slices(seen)), np.vstack(slices(X)) - cp.vstack(D))
    weight = lam or 1 / np.sqrt(5 * n3)
    optimum = cvx_minimum(cp.normNuc(circulant(D, cp.bmat)) / n3 + weight * cvx_penalty(E, error))

    sol = models.tensor_rpca(np.where(seen, X, np.nan), lam, mask=seen, error=error)
    assert sol.converged
    assert abs(sol.objective / optimum - 1) <= sol.gap + 1e-7
    of_E = cvx_penalty(np.vstack(slices(np.asarray(sol.E))), error).value
    assert tensor_nuclear(sol.corrected) + weight * of_E == pytest.approx(optimum, rel=1e-5)
    close(sol.E, seen * (X - np.asarray(sol.corrected)), 1e-10)


@pytest.mark.parametrize(("n3", "atoms", "error", "lam"), [(3, 0, "l1", 0.15), (4, 2, "l21", 0.5)])
def test_tensor_lrr_against_cvxpy(n3, atoms, error, lam):
    X = corrupted((3, 5, n3), 1, 0.1)[1]
    A = np.random.default_rng(0).normal(size=(3, atoms, n3)) if atoms else X
    Z = [cp.Variable((A.shape[1], 5)) for _ in range(n3)]
    E = np.vstack(slices(X)) - circulant(slices(A)) @ cp.vstack(Z)
    optimum = cvx_minimum(cp.normNuc(circulant(Z, cp.bmat)) / n3 + lam * cvx_penalty(E, error))

    sol = models.tensor_lrr(X, lam, dictionary=A if atoms else None, error=error)
    assert sol.converged
    assert abs(sol.objective / optimum - 1) <= sol.gap + 1e-7
    close(t_product(A, np.asarray(sol.Z)), sol.corrected, 1e-10)
    close(sol.corrected + sol.E, X, 1e-10)
    of_E = cvx_penalty(np.vstack(slices(np.asarray(sol.E))), error).value
    assert tensor_nuclear(sol.Z) + lam * of_E == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
@given(matrices(st.just((4, 6)), max_condition=100), st.floats(0.1, 1))
def test_with_one_slice_they_are_rpca_and_solve(X, strength):
    lam = strength / np.abs(X).max()
    pairs = [
        (models.tensor_rpca(X[..., None], strength), models.rpca(X, strength)),
        (models.tensor_lrr(X[..., None], lam), jaxlrr.solve(X, lam, error="l1")),
    ]
    for of_tensor, of_matrix in pairs:
        assert of_tensor.converged
        assert of_tensor.objective == pytest.approx(float(of_matrix.objective), rel=2e-6, abs=0)


@given(st.sampled_from([(3, 4, 2), (4, 3, 5)]), st.floats(0.1, 6), generators)
def test_the_prox_is_the_minimum_that_it_claims_to_be(shape, t, rng):
    T = rng.normal(size=shape)
    W = np.asarray(prox.tensor_nuclear(T, t))
    # That is so exactly if (T - W) / t is a subgradient of the norm at W.
    G = (T - W) / t
    assert np.linalg.norm(circulant(slices(G)), 2) <= 1 + 1e-10
    assert np.sum(G * W) == pytest.approx(tensor_nuclear(W), abs=1e-9)


def test_float32_defaults_recover_a_tensor_under_jit_and_vmap():
    clean, X = corrupted((24, 24, 5), 2, 0.08)
    stack = np.float32([X, 1e-15 * X, X * np.inf])
    sols = jax.jit(jax.vmap(models.tensor_rpca))(stack)
    assert sols.status.tolist() == [0, 0, jaxlrr.Status.INVALID_INPUT]
    assert sols.corrected.dtype == np.float32
    close(sols.corrected[0], clean, 1e-3)
    close(sols.corrected[1], 1e-15 * clean, 1e-3)
    assert np.isnan(sols.corrected[2]).all()


@pytest.mark.slow
def test_tensor_lrr_vmaps_over_lam_in_float32():
    X = np.float32(corrupted((6, 12, 3), 2, 0.05)[1])
    sols = jax.vmap(lambda lam: models.tensor_lrr(X, lam))(jnp.float32([1e-4, 10, -1]))
    assert sols.status.tolist() == [0, 0, jaxlrr.Status.INVALID_INPUT]
    assert sols.Z.shape == (3, 12, 12, 3)
    close(sols.E[0], X, 1e-6)
    close(t_product(X, np.asarray(sols.Z[1])), X, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rpca", "lrr", "lrr with a dictionary"])
def test_gradients_against_central_differences(name):
    rng = np.random.default_rng(0)
    X, A = corrupted((4, 6, 4), 1, 0.1)[1], rng.normal(size=(4, 5, 4))
    X += 0.1 * rng.normal(size=X.shape)

    @jax.jit
    @jax.value_and_grad
    def loss(arguments):
        (X, A, lam), options = arguments, {"error": "l21", "tol": 1e-11}
        if name == "rpca":
            sol = models.tensor_rpca(X, 4 * lam, **options)
        else:
            sol = models.tensor_lrr(X, lam, dictionary=None if name == "lrr" else A, **options)
        parts = sol.corrected, sol.E, *([] if name == "rpca" else [sol.Z])
        return sol.objective + sum(x.ravel() @ np.cos(np.arange(x.size) ** 2) for x in parts)

    at = X, A, np.float64(0.1)
    direction = [rng.normal(size=np.shape(x)) for x in at]

    def along(h):
        return loss(tuple(x + h * dx for x, dx in zip(at, direction, strict=True)))[0]

    found = sum(np.sum(g * dx) for g, dx in zip(loss(at)[1], direction, strict=True))
    assert found == pytest.approx(central_difference(along, 0.0, 1.0), rel=1e-3)


@pytest.mark.parametrize("call", [models.tensor_rpca, models.tensor_lrr, prox.tensor_nuclear])
@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 2, 2)])
def test_input_that_is_not_three_way_is_refused_with_its_shape(call, shape):
    with pytest.raises(ValueError, match=rf"three-way tensor.*{shape}"):
        call(np.ones(shape), 1.0)


def test_other_bad_input_names_its_cause():
    X = np.ones((3, 4, 2))
    with pytest.raises(ValueError, match=r"dictionary must be 3 x m x 2.*\(2, 4, 3\)"):
        models.tensor_lrr(X, dictionary=np.ones((2, 4, 3)))
    with pytest.raises(ValueError, match=r"mask must have the shape of X, \(3, 4, 2\)"):
        models.tensor_rpca(X, mask=np.ones((3, 4), bool))
    with pytest.raises(ValueError, match="pass mask="):
        models.tensor_rpca(X * np.nan)
    with pytest.raises(ValueError, match="lam must be positive"):
        models.tensor_rpca(X, 0)


@pytest.mark.slow
def test_tensor_lrr_of_clean_data_finds_its_tubal_rank_in_float32():
    X = np.float32(corrupted((12, 20, 8), 2, 0)[0])
    sol = models.tensor_lrr(X)
    assert sol.converged
    assert sol.objective == pytest.approx(2, rel=1e-4)

    # At a high lam, the l1 norm of the rounding in A * Z alone is more than tol allows.
    sol = models.tensor_lrr(jnp.asarray(X), 1.0)  # NumPy would work in float64.
    assert sol.status == jaxlrr.Status.IMPRECISE
    assert abs(sol.objective / 2 - 1) <= sol.gap < 1e-3


@pytest.mark.parametrize("error", ["l1", "frobenius"])
@pytest.mark.slow
def test_the_default_lam_of_tensor_lrr_follows_the_unit(error):
    X = corrupted((12, 20, 8), 2, 0.05)[0]
    plain, scaled = (models.tensor_lrr(unit * X, error=error) for unit in (1, 255))
    assert scaled.converged
    assert scaled.objective == pytest.approx(float(plain.objective), rel=1e-5)
    close(scaled.E / 255, plain.E, 1e-3)
