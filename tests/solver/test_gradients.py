import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from tests.oracles import ERRORS, central_difference, close, subspaces

rng = np.random.default_rng(0)
WIDE = subspaces(d=8, each=4, noise=0.2, outliers=2)[0]
ROTATIONS = np.linalg.qr(rng.normal(size=(8, 8)))[0], np.linalg.qr(rng.normal(size=(14, 8)))[0]
DATA = {
    "wide": WIDE,
    "tall": subspaces(d=14, k=2, each=4, noise=0.2)[0],
    "rank-deficient": subspaces(d=8, k=2, each=7)[0],
    "outliers and clean columns": subspaces(d=14, k=2, each=15, outliers=2)[0],
    "repeated singular values": (ROTATIONS[0] * [2, 2, 2, 2, 1, 1, 1, 1]) @ ROTATIONS[1].T,
}


def summary(sol):
    """A number that depends on every part of the solution."""
    parts = sol.Z, sol.E, sol.corrected
    return sum(
        jnp.sum(x * np.cos(np.arange(x.size)).reshape(x.shape).astype(x.dtype)) for x in parts
    )


@functools.cache
def compiled(error, tol=1e-12):
    def f(X, lam, A=None, noise=None):
        sol = jaxlrr.solve(X, lam, dictionary=A, error=error, noise=noise, tol=tol, max_iter=10_000)
        return summary(sol) + sol.objective

    @jax.jit
    def value_and_grad(arguments, weight):
        """With no weight, the backward solve ends at once."""
        value, backward = jax.vjp(lambda arguments: f(*arguments), arguments)
        return value, backward(jnp.asarray(weight, value.dtype))[0]

    return lambda arguments, weight=1.0: value_and_grad(arguments, weight)


def check(error, arguments, directions):
    value_and_grad = compiled(error)
    gradient = jax.device_get(value_and_grad(arguments)[1])
    for i, direction in enumerate(directions):
        if direction is not None:
            expected = central_difference(
                lambda x, i=i: value_and_grad((*arguments[:i], x, *arguments[i + 1 :]), 0.0)[0],
                arguments[i],
                direction,
                1e-6,
            )
            assert np.sum(gradient[i] * direction) == pytest.approx(expected, rel=1e-4, abs=1e-6)


def rank_keeping(X):
    """A direction that moves the subspaces and the samples, but keeps each linear dependence."""
    rng = np.random.default_rng(1)
    return rng.normal(size=(len(X),) * 2) @ X + X * rng.normal(size=X.shape[1])


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("error", ERRORS)
def test_gradient_in_data_and_lam(error, name):
    X = DATA[name]
    generic = np.random.default_rng(2).normal(size=X.shape)
    kinked = name in ("rank-deficient", "outliers and clean columns")
    check(error, (X, 0.7), (rank_keeping(X) if kinked else generic, 1.0))


@pytest.mark.slow
def test_clean_columns_whose_dual_sits_on_its_boundary():
    X = DATA["outliers and clean columns"]
    loose, tight = (
        np.sum(np.asarray(compiled("l21", tol)((X, 0.15))[1][0]) * rank_keeping(X))
        for tol in (1e-8, 1e-12)
    )
    assert loose == pytest.approx(tight, rel=1e-4)


def test_the_outlier_case_has_exactly_clean_columns():
    lengths = np.linalg.norm(jaxlrr.solve(DATA["outliers and clean columns"], 0.7).E, axis=0)
    assert (lengths < 1e-6).sum() >= 4
    assert lengths.max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("error", ERRORS)
def test_gradient_in_a_dictionary_that_misses_the_data(error):
    A, dA = np.random.default_rng(3).normal(size=(2, 8, 5))
    check(error, (WIDE, 0.7, A), (np.sin(WIDE * 9), 1.0, dA))


def test_gradient_in_a_wide_dictionary_and_the_noise_level():
    A, dA = np.random.default_rng(4).normal(size=(2, 8, 11))
    check("l21", (WIDE, 0.7, A, 0.5), (np.sin(WIDE * 9), 1.0, dA, 1.0))


def test_float32_gradient_is_close_to_float64():
    single = compiled("l21", None)((WIDE.astype(np.float32), np.float32(0.7)))[1]
    double = compiled("l21")((WIDE, 0.7))[1]
    assert single[0].dtype == np.float32
    close(single[0], double[0], 0.02)
    close(single[1], double[1], 0.02)


@pytest.mark.slow
def test_forward_and_reverse_agree_even_along_a_kink():
    X = DATA["outliers and clean columns"]

    def f(X):
        sol = jaxlrr.solve(X, 0.7)
        return summary(sol) + sol.objective

    gradient = np.asarray(compiled("l21")((X, 0.7))[1][0])
    jvp = jax.jit(lambda direction: jax.jvp(f, (X,), (direction,))[1])
    keeping, raising = rank_keeping(X), np.random.default_rng(5).normal(size=X.shape)
    assert jvp(keeping) == pytest.approx(np.sum(gradient * keeping), rel=1e-4)
    assert np.isfinite(jvp(raising))


def test_jit_vmap_grad_over_lam_isolates_a_bad_lane():
    lams = np.array([0.4, -1.0, 0.7])
    gradients = jax.jit(jax.vmap(jax.grad(lambda lam: summary(jaxlrr.solve(WIDE, lam)))))(lams)
    expected = central_difference(lambda lam: summary(jaxlrr.solve(WIDE, lam, tol=1e-12)), 0.7, 1.0)
    assert gradients[2] == pytest.approx(expected, rel=1e-4)
    assert np.isnan(gradients[1])


def test_the_objective_needs_no_linear_solve():
    def loops(f):
        return jax.jit(f).lower(WIDE).as_text().count("stablehlo.while")

    def objective(X):
        return jaxlrr.solve(X, 0.7).objective

    full = loops(jax.grad(lambda X: summary(jaxlrr.solve(X, 0.7))))
    assert loops(jax.grad(objective)) <= loops(objective) < full


def test_a_failed_solve_gives_nan_not_a_plausible_gradient():
    best = jaxlrr.solve(WIDE, 0.7, tol=1e-12)

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(X, init):
        sol = jaxlrr.solve(X, 0.7, init=init, max_iter=2)
        return summary(sol), sol.converged

    backward_failed, converged = gradient(WIDE, best)
    assert converged
    assert np.isnan(backward_failed).all()
    forward_failed, converged = gradient(WIDE, jaxlrr.solve(WIDE, 5.0))
    assert not converged
    assert np.isnan(forward_failed).all()


def test_gradient_through_a_path():
    lams = np.array([0.5, 0.6, 0.7])
    gradient = jax.grad(lambda lams: jaxlrr.solve_path(WIDE, lams).objective.sum())(lams)
    errors = np.linalg.norm(jaxlrr.solve_path(WIDE, lams).E, axis=1).sum(1)
    close(gradient, errors, 1e-6)


def test_gradient_of_the_closed_form():
    X, (A, dA) = DATA["rank-deficient"], np.random.default_rng(6).normal(size=(2, 8, 5))
    for f, x, direction in [
        (lambda X: summary(jaxlrr.solve_clean(X)), X, rank_keeping(X)),
        (lambda A: summary(jaxlrr.solve_clean(X, A)) + jaxlrr.solve_clean(X, A).objective, A, dA),
    ]:
        expected = central_difference(f, x, direction, 1e-8)
        assert np.sum(jax.grad(f)(x) * direction) == pytest.approx(expected, rel=1e-4)


def test_derivatives_that_are_not_offered_say_so():
    with pytest.raises(NotImplementedError, match="early stop is no optimum"):
        jax.grad(lambda lam: jaxlrr.solve(WIDE, lam, method="inexact_alm").objective)(0.7)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda lam: jaxlrr.solve(WIDE, lam).objective)(0.7)
    with pytest.raises(NotImplementedError, match="models offers no derivatives"):
        jax.grad(lambda lam: jaxlrr.models.lrsc(WIDE, lam).objective)(0.7)


def test_a_gradient_in_lam_alone_when_only_one_block_depends_on_it():
    X = subspaces(d=8, each=4, noise=0.1)[0]

    @jax.jit
    @jax.value_and_grad
    def loss(lam):
        return jnp.sum(jaxlrr.solve(X, lam, error="l1", tol=1e-12).E ** 2)

    expected = central_difference(lambda lam: loss(lam)[0], 0.4, 1.0, 1e-6)
    assert loss(0.4)[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_objective_has_a_gradient_whenever_the_solve_converged():
    """The steps that certify this problem are too few for its residual to settle."""
    rng = np.random.default_rng(0)
    X = subspaces(d=20, each=15)[0] + (rng.random((20, 45)) < 0.15) * rng.normal(size=(20, 45))
    X, A = X.astype(np.float32), (X[:, ::4] / np.linalg.norm(X[:, ::4], axis=0)).astype(np.float32)

    def solve(A, **options):
        return jaxlrr.solve(X.astype(A.dtype), 0.2, dictionary=A, error="l1", **options)

    @jax.jit
    def gradients(steps):
        def losses(A):
            sol = solve(A, max_iter=steps)
            return (sol.objective, sol.E.sum()), sol.converged

        slopes, converged = jax.jacrev(losses, has_aux=True)(A)
        return converged, *slopes

    exact = solve(A.astype(float), tol=1e-9)
    results = [gradients(steps) for steps in range(30, 50)]
    for converged, found, _ in results:
        assert np.isfinite(found).all() == converged
        if converged:
            close(found, -np.asarray(exact.dual) @ np.asarray(exact.Z).T, 2e-3)
    assert any(converged and np.isnan(of_E).all() for converged, _, of_E in results)
