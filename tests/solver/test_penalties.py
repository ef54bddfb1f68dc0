"""A penalty needs only a value and a prox, and gets the certificate and the derivative."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from jaxlrr import Penalty, Status
from jaxlrr.penalties import smooth, sparse
from tests.oracles import (
    check_jacobian,
    close,
    cvx_minimum,
    cvx_penalty,
    lrr_objective,
    subspaces,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("engine")]

X = subspaces(d=8, each=4, noise=0.1)[0]
A = 5 * subspaces(1, d=8, each=3, noise=0.3)[0]
STEPS = np.diff(np.eye(12), axis=0)
L = STEPS.T @ STEPS


def rows(weight):
    def prox(M, t):
        return jaxlrr.prox.l21(M.T, t * weight).T

    return Penalty(lambda Z: weight * jnp.linalg.norm(Z, axis=1).sum(), prox)


def capped(bound):
    return Penalty(lambda Z: 0.0, lambda M, t: jnp.minimum(M, bound))


HOLLOW = Penalty(lambda Z: 0.0, lambda M, t: M * (1 - jnp.eye(12)))
# Each penalty for a weight, with its cost and its constraints in CVXPY.
CASES = {
    "sparse": (sparse, lambda Z: (cp.sum(cp.abs(Z)), [])),
    "non-negative": (lambda w: sparse(w, True), lambda Z: (cp.sum(Z), [Z >= 0])),
    "smooth": (lambda w: smooth(L, w), lambda Z: (cp.sum_squares(Z @ STEPS.T), [])),
    "both": (
        lambda w: sparse(w, True) + smooth(L, w),
        lambda Z: (cp.sum(Z) + cp.sum_squares(Z @ STEPS.T), [Z >= 0]),
    ),
    "rows": (rows, lambda Z: (cp.sum(cp.norm(Z, axis=1)), [])),
    "capped": (capped, lambda Z: (cp.Constant(0), [Z <= 0.1])),
    "two constraints": (
        lambda w: [HOLLOW, sparse(w, True)],
        lambda Z: (cp.sum(Z), [Z >= 0, cp.diag(Z) == 0]),
    ),
}
OTHERS = [{"error": "l1"}, {"error": "frobenius"}, {"dictionary": A}]


@pytest.mark.parametrize(
    ("name", "options"), [*((x, {}) for x in CASES), *(("non-negative", x) for x in OTHERS)]
)
def test_against_cvxpy(name, options):
    atoms, error = options.get("dictionary", X), options.get("error", "l21")
    Z = cp.Variable((atoms.shape[1], 12))
    cost, constraints = CASES[name][1](Z)
    fit = cp.normNuc(Z) + cvx_penalty(X - atoms @ Z, error)
    optimum = cvx_minimum(fit + 0.1 * cost, constraints)
    for max_iter in (3, 20, 20_000):
        sol = jaxlrr.solve(X, 1.0, penalty=CASES[name][0](0.1), max_iter=max_iter, **options)
        assert -1e-8 <= sol.objective - optimum <= sol.gap * sol.objective + 1e-8
        Z.value = np.asarray(sol.Z)
        assert not any(np.any(constraint.violation()) for constraint in constraints)
    assert sol.converged
    true = lrr_objective(X, sol.Z, 1.0, error, atoms) + 0.1 * cost.value
    assert true == pytest.approx(optimum, rel=1e-5)
    close(sol.corrected + sol.E, X, 1e-10)


@pytest.mark.parametrize("name", ["both", "rows", "capped"])
def test_gradients_against_central_differences(name):
    def outputs(x):
        penalty = CASES[name][0](x[2])
        sol = jaxlrr.solve(X + x[0] * np.cos(7 * X), x[1], penalty=penalty, tol=1e-11)
        return jnp.stack([sol.objective, jnp.sum(sol.Z * np.cos(L + np.arange(12)[None]))])

    check_jacobian(outputs, np.array([0, 1, 0.1]))


def test_a_weight_can_be_vmapped_and_a_bad_one_gets_a_status():
    weights = np.float32([0.1, -1, 0])
    run = jax.vmap(lambda w: jaxlrr.solve(X.astype(np.float32), 1.0, penalty=sparse(w)))
    sols = run(weights)
    assert sols.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.CONVERGED]
    assert sols.objective[2] == pytest.approx(float(jaxlrr.solve(X, 1.0).objective), rel=2e-4)


def test_closures_with_equal_code_do_not_share_their_values():
    def hidden(weights):
        value = jax.jit(lambda Z: jnp.sum(weights * Z**2))
        return Penalty(value, jax.jit(lambda M, t: M / (1 + 2 * t * weights)))

    found = [
        jaxlrr.solve([[1.0]], 2.0, penalty=hidden(np.full((1, 1), w))).Z.item() for w in (1, 2.0)
    ]
    assert found == pytest.approx([0.5, 0.25], abs=1e-2)


def test_cluster_and_relaxed_affinity_pass_it_on():
    (X, truth), penalty = subspaces(d=20, each=10, noise=0.02), sparse(0.01)
    result = jaxlrr.cluster(X, 3, 1.0, penalty=penalty)
    assert result.solution.objective == jaxlrr.solve(X, 1.0, penalty=penalty).objective
    assert result.labels.tolist() == result.predict(X)[0].tolist() == truth.tolist()
    assert jaxlrr.cluster(X, **result.settings).solution.objective == result.solution.objective
    soft = jaxlrr.relaxed_affinity(X, 1.0, penalty=penalty, smoothing=1e-5)
    close(soft, jaxlrr.affinity(result.solution), 1e-2)


def l1(Z):
    return jnp.abs(Z).sum()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Penalty(l1, lambda M, t: jaxlrr.prox.l1(M, 2 * t)), "does not match"),
        (lambda: Penalty(l1, lambda M, t: jaxlrr.prox.l1(M, 0.9 * t)), "does not match"),
        (lambda: Penalty(l1, lambda M, t: M), "does not match"),
        (lambda: Penalty(lambda Z: jnp.sum(Z**2), lambda M, t: M / (1 + t)), "does not match"),
        (lambda: Penalty(jnp.sum, lambda M, t: M - t), "must not be negative"),
        (lambda: Penalty(l1, lambda M, t: M[0]), r"prox must return the shape of Z, \(12, 12\)"),
        (lambda: Penalty(jnp.abs, jaxlrr.prox.l1), "value must return a scalar"),
        (lambda: Penalty(1.0, l1), "must be functions"),
        (lambda: l1, "penalty must be a Penalty"),
        (lambda: sparse(-1), "weight must be zero or positive"),
        (lambda: smooth(-L, 1), "positive semidefinite"),
        (lambda: smooth(np.eye(5), 1), "a row for each of the 12 samples"),
    ],
)
def test_a_bad_penalty_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlrr.solve(X, 1.0, penalty=make())


def test_memory_follows_the_dictionary_and_a_large_Z_is_refused():
    many = np.ones((8, 30_000))
    with pytest.raises(ValueError, match=r"30000 x 30000.*50,000,000 entries"):
        jaxlrr.solve(many, 1.0, penalty=sparse(0.1))
    program = jax.make_jaxpr(lambda X: jaxlrr.solve(X, 1.0, dictionary=A, penalty=sparse(0.1)))
    assert "9,30000" in str(program(many))
    assert "30000,30000" not in str(program(many))
