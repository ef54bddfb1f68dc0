"""`minimize`: its optimum, its certificate, its transformations and its errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlrr
from experiments.benchmarks import objectives, soak
from jaxlrr import Penalty, Status, alm, minimize, penalties
from jaxlrr._minimize import api as minimizing
from jaxlrr.penalties import ball, box, equal, frobenius, l1, l21, nuclear, tensor_nuclear
from tests.oracles import central_difference, close, subspaces

X = subspaces(d=6, k=2, each=4, noise=0.2, outliers=1)[0]
ZERO, SEEN = np.zeros((9, 9)), np.random.default_rng(0).random(X.shape) < 0.7


def lrr(Z, X, lam):
    return nuclear(Z) + lam * l21(X - X @ Z)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_plain_lrr_is_that_of_solve_in_any_units(dtype, scale):
    found = minimize(lrr, ZERO.astype(dtype), ((scale * X).astype(dtype), 0.8 / scale))
    sol = jaxlrr.solve(X, 0.8, tol=1e-10)
    assert found.converged
    assert found.x.dtype == dtype
    plain = minimize(lrr, ZERO.astype(dtype), (X.astype(dtype), 0.8))
    assert abs(found.iterations - plain.iterations) <= 2
    assert abs(float(sol.objective) / float(found.objective) - 1) <= float(found.gap)
    close(found.x, sol.Z, 1e-2)


def test_float32_certifies_ill_conditioned_data():
    U, _, Vt = np.linalg.svd(X, full_matrices=False)
    data = ((U * np.geomspace(30, 3e-4, 6)) @ Vt).astype(np.float32)
    found = minimize(lrr, ZERO.astype(np.float32), (data, 4.0))
    exact = jaxlrr.solve(data.astype(float), 4.0).objective
    assert found.converged
    assert abs(float(exact) / float(found.objective) - 1) <= float(found.gap)


def test_a_tol_below_rounding_ends_promptly_with_the_true_gap():
    found = minimize(lrr, ZERO.astype(np.float32), (X.astype(np.float32), 0.8), tol=1e-9)
    assert found.status == int(Status.IMPRECISE)
    assert found.iterations < 500
    exact = float(jaxlrr.solve(X, 0.8, tol=1e-10).objective)
    assert abs(exact / float(found.objective) - 1) <= float(found.gap) < 1e-4


def test_new_args_and_weights_do_not_compile_again_and_are_never_stale(monkeypatch):
    traces, analyse = [], minimizing.analyse
    monkeypatch.setattr(minimizing, "analyse", lambda x: traces.append(1) or analyse(x))
    found = []
    for data, lam in (X[:5], 0.5), (2 * X[:5], 0.25), (X[:5], 0.6):
        found.append(minimize(lambda Z, c: lrr(Z, c * data, lam), ZERO, (1.0,)).objective)  # noqa: B023
    assert len(traces) == 1
    close(found[1], found[0], 2e-6)
    assert found[2] > 1.01 * found[0]


def test_the_steps_of_alm_are_those_of_minimize():
    state = alm.init_minimize(lrr, ZERO, (X, 0.8))
    for _ in range(5):
        state = alm.step(state)
    stepped, found = alm.solution(state), minimize(lrr, ZERO, (X, 0.8), max_iter=5)
    assert stepped.status == found.status == int(Status.MAX_ITER)
    close(stepped.x, found.x, 1e-9)


@pytest.mark.slow
def test_the_gradient_through_steps_tends_to_the_implicit_one():
    def unrolled(lam):
        state = alm.init_minimize(lrr, ZERO, (X, lam))
        return alm.solution(jax.lax.fori_loop(0, 60, lambda _, s: alm.step(s), state)).x.trace()

    implicit = jax.grad(lambda lam: jaxlrr.solve(X, lam, tol=1e-10).Z.trace())(0.8)
    close(jax.jit(jax.grad(unrolled))(0.8), implicit, 1e-3)


def test_vmap_isolates_a_negative_weight():
    found = jax.jit(jax.vmap(lambda lam: minimize(lrr, ZERO, (X, lam))))(jnp.array([0.8, -1]))
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert np.isnan(found.x[1]).all()
    close(found.objective[0], jaxlrr.solve(X, 0.8).objective, 2e-6)


DIFFERENTIATED = {
    "two errors": (
        lambda x, X, w: nuclear(x[0]) + 0.5 * w * l1(x[1]) + 0.8 * l21(X - X @ x[0] - x[1]),
        (ZERO, 0 * X),
    ),
    "total variation": (lambda Z, X, w: lrr(Z, X, 0.8) + 0.05 * w * l1(jnp.diff(Z)), ZERO),
    "completion": (lambda L, X, w: nuclear(L) + equal(w * X, where=SEEN)(L), 0 * X),
    "tensor": (
        lambda L, X, w: tensor_nuclear(L) + w * frobenius(X.reshape(6, 3, 3) - L),
        np.zeros((6, 3, 3)),
    ),
    "consensus": (
        lambda x, X, w: nuclear(x[0]) + w * frobenius(x[0] - x[1]) + l21(X - X @ x[1]),
        (ZERO, ZERO),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_gradients_agree_with_central_differences(name):
    (objective, x0), direction = DIFFERENTIATED[name], np.cos(np.arange(X.size)).reshape(X.shape)

    def outputs(p, dtype=np.float64, **options):
        data = (X + p[0].astype(float) * direction).astype(dtype)
        start = jax.tree.map(dtype, x0)
        found = minimize(lambda x: objective(x, data, p[1]), start, **options)
        first = jax.tree.leaves(found.x)[0].ravel()
        return jnp.stack([found.objective, first @ jnp.sin(jnp.arange(first.size, dtype=dtype))])

    @jax.jit
    def exactly(p):
        values, backward = jax.vjp(lambda p: outputs(p, tol=1e-11), p)
        return values, jax.vmap(backward)(jnp.eye(2))[0]

    at = np.array([0.0, 1.0])
    expected = [central_difference(lambda p: exactly(p)[0], at, x, 1e-4) for x in np.eye(2)]
    np.testing.assert_allclose(exactly(at)[1], np.transpose(expected), rtol=1e-3, atol=1e-5)
    if name in ("two errors", "tensor"):
        close(jax.jacrev(outputs)(np.float32(at), np.float32), np.transpose(expected), 2e-2)


@pytest.mark.slow
@settings(max_examples=24)
@given(st.integers(0, 11), st.integers(0, 10_000))
def test_random_objectives_agree_with_cvxpy(model, seed):
    problem = objectives.generate(model, seed)
    found, optimum = problem.solve(np.float64, tol=1e-5), problem.optimum()
    error = abs(optimum / found.objective - 1)
    assert found.converged
    assert np.isfinite(found.gap) >= problem.has_certificate
    assert error <= min(found.gap + 3e-7, 1e-4)
    close(problem.value(*found.x).value, found.objective, 2e-5)


@pytest.mark.slow
def test_a_slice_of_the_soak():
    problems = (
        objectives.generate(m, seed, soak.KINDS) for m in range(12, 18) for seed in range(6)
    )
    counts = objectives.tally(problems)
    assert counts["false"] == 0
    assert counts["with a gap"] >= 18
    assert counts["converged"] >= 30


def test_without_a_norm_of_its_own_there_is_no_gap():
    found = minimize(lambda Z: frobenius(Z) + 0 * nuclear(Z) + 2 * frobenius(X - X @ Z), ZERO)
    assert found.converged
    assert found.gap == np.inf
    close(found.x, np.linalg.solve(X.T @ X + np.eye(9) / 2, X.T @ X), 1e-5)


@pytest.mark.slow
def test_a_constraint_on_a_sum_holds_to_the_residual():
    found = minimize(lambda Z: lrr(Z, X, 0.8) + equal(1)(Z.sum(0)), ZERO)
    assert found.converged
    assert found.residual <= 1e-6
    close(found.x.sum(0), np.ones(9), 1e-6)
    close(found.objective, jaxlrr.solve(X, 0.8, affine=True).objective, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constraints_that_cannot_all_hold(dtype):
    found = minimize(lambda x: l1(x) + box(1, 2)(x) + ball(1.0)(x), np.zeros(4, dtype))
    assert found.status == int(Status.INFEASIBLE)
    assert found.gap == np.inf
    assert found.residual > 0.1


def test_a_long_side_costs_no_square_matrix():
    A, data = np.ones((6, 4), np.float32), np.ones((6, 20_000), np.float32)
    solve = jax.jit(
        lambda X: minimize(lambda Z: nuclear(Z) + l21(X - A @ Z) + l1(jnp.diff(Z)), 0 * X[:4]).x
    )
    assert "20000x20000" not in solve.lower(data).as_text()


WRONG_PROX = Penalty(lambda x: abs(x).sum(), lambda M, t: jaxlrr.prox.l1(M, 2 * t))
BAD = {
    r"term 2 \(l1\).* not an affine": lambda Z: nuclear(Z) + l1(Z @ Z),
    r"term 1 \(l21\).* not an affine": lambda Z: l21(abs(Z)),
    r"term 2 \(l1\).* weight that is negative": lambda Z: nuclear(Z) - 0.1 * l1(Z),
    r"term 2 \(l1\).* depends on the unknowns": lambda Z: nuclear(Z) + Z.sum() * l1(Z),
    r"term 1 \(l1\).* scaled by one number": lambda Z: np.ones(9) * l1(Z),
    r"term 2 \(l21\).* NaN": lambda Z: nuclear(Z) + l21(np.nan * X - X @ Z),
    r"term 2 \(your Penalty\), the prox does not match": lambda Z: nuclear(Z) + WRONG_PROX(Z),
    "schatten takes singular values": lambda Z: penalties.schatten(0.5)(Z),
    "log_det takes singular values": lambda Z: penalties.log_det(0.5)(Z),
    "truncated_nuclear takes singular values": lambda Z: penalties.truncated_nuclear(1)(Z),
    "nuclear needs an array with 2 axes": lambda Z: nuclear(Z[0]),
    "must return a sum of terms": lambda Z: jnp.sum(Z**2),
    "only terms can be added": lambda Z: nuclear(Z) + jnp.sum(Z**2),
    "the unknown x0 is in no term": lambda Z: l1(X),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_model_is_refused_by_name(message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(BAD[message], ZERO)


def test_an_unused_unknown_is_named_by_its_path():
    with pytest.raises(ValueError, match=r"x0\['S'\] is in no term"):
        minimize(lambda x: nuclear(x["Z"]), {"Z": ZERO, "S": ZERO})


def test_a_sum_of_errors_in_solve_points_to_minimize():
    with pytest.raises(TypeError, match=r"jaxlrr\.minimize"):
        jaxlrr.solve(X, 1.0, error=l1 + l21)


@pytest.mark.parametrize("name", ["nuclear", "l21", "l1", "frobenius"])
def test_a_norm_of_a_stack_sums_over_its_matrices(name):
    norm, stack = getattr(penalties, name), X.reshape(2, 3, 9)
    close(norm.value(stack), sum(norm.value(M) for M in stack), 1e-12)
    close(norm.prox(stack, 0.3), [getattr(jaxlrr.prox, name)(M, 0.3) for M in stack], 1e-12)


@pytest.mark.slow
def test_a_term_of_weight_zero_adds_nothing_to_the_lower_bound():
    state = alm.init_minimize(lambda Z: lrr(Z, X, 0.8) + 0 * l1(Z - 1) + 0 * nuclear(Z + 1), ZERO)
    optimum = jaxlrr.solve(X, 0.8, tol=1e-10).objective
    for _ in range(60):
        found = alm.solution(state := alm.step(state))
        assert abs(optimum / found.objective - 1) <= found.gap
    assert found.gap < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_on_one_number_is_a_constraint_from_either_side(sign):
    bound = box(0, None) if sign > 0 else box(None, 0)
    found = minimize(lambda x: l1(x + sign) + bound(x.sum()), np.zeros(3))
    assert found.converged
    close(found.objective, 3, 1e-5)


@pytest.mark.slow
def test_a_huge_bound_does_not_hide_a_broken_one():
    cap = np.array([1, 1e9], np.float32)
    found = minimize(lambda x: frobenius(x - 5) + box(0, None)(cap - x - x.sum()), 0 * cap)
    # The optimum is the projection of (5, 5) on 2 x + y <= 1.
    assert not found.converged or abs(found.objective / (14**2 / 5) - 1) < 1e-3


@pytest.mark.slow
def test_the_group_lasso_of_a_vector():
    groups, b = penalties.groups([2, 1]), np.array([3, 4, 0.2])
    close(minimize(lambda w: groups(w) + frobenius(w - b), 0 * b).x, [2.7, 3.6, 0], 1e-5)


@pytest.mark.slow
def test_without_a_gap_it_converges_at_zero_but_not_below_rounding():
    A, b = X[:, :4].astype(np.float32), (X[:, :4] @ np.arange(4)).astype(np.float32)
    assert minimize(lambda w: frobenius(A @ w - b), 0 * A[0]).converged
    found = minimize(
        lambda w: frobenius(w) + frobenius(A @ w - b), 0 * A[0], tol=1e-12, max_iter=300
    )
    assert not found.converged


@pytest.mark.slow
def test_a_constraint_that_holds_to_rounding_converges_in_float32():
    data = X.astype(np.float32)
    found = minimize(lambda Z: nuclear(Z) + equal(data)(data @ Z), ZERO.astype(np.float32))
    assert found.converged
    assert abs(6 / float(found.objective) - 1) <= min(float(found.gap), 1e-4)  # Theorem 5.1.


@pytest.mark.slow
@pytest.mark.parametrize("error", [l1, l21])
def test_clean_data_converges_to_its_rank_in_float32(error):
    clean = np.float32(subspaces(d=20, each=10)[0])
    found = jaxlrr.minimize(
        lambda Z: nuclear(Z) + error(clean - clean @ Z), np.zeros((30, 30), np.float32)
    )
    assert found.converged
    assert found.objective == pytest.approx(6, rel=1e-4)
