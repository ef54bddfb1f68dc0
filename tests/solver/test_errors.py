"""Any convex error, an affine Z and a kernel get the certificate and the derivative."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from experiments import errors
from experiments.benchmarks import soak
from jaxlrr import Penalty, Status
from jaxlrr.penalties import groups, huber, schatten, sparse
from tests.oracles import check_jacobian, close, cvx_minimum, cvx_penalty, subspaces

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("engine")]

X = subspaces(d=8, each=4, noise=0.1)[0]
A = 5 * subspaces(1, d=8, each=3, noise=0.3)[0]
DISTANCES = np.sum((X[:, None] - X[..., None]) ** 2, 0)


def in_cvxpy(name, E):
    """The error of each case, with its parameter at 0.3."""
    if name == "huber":
        return cp.sum(cp.huber(E, 0.3)) / 2
    if name == "groups":
        return cvx_penalty(E[:3], "l21") + 0.3 * cvx_penalty(E[3:], "l21")
    if name == "pinball":
        return cp.sum(cp.maximum(0.3 * E, -0.7 * E))
    if name == "elastic":
        return cvx_penalty(E, "l1") + 0.3 * cp.sum_squares(E)
    return cvx_penalty(E, "l21")


def solved(name, X, lam, w, **options):
    if name == "kernel":
        distances = jnp.sum((X[:, None] - X[..., None]) ** 2, 0)
        return jaxlrr.solve(jaxlrr.kernel_features(jnp.exp(-w * distances)), lam, **options)
    terms = {
        "huber": lambda: {"error": huber(w)},
        "groups": lambda: {"error": groups([3, 5], jnp.stack([1.0, w]))},
        "pinball": lambda: {"error": errors.pinball(w).penalty},
        "elastic": lambda: {"error": errors.elastic(w).penalty},
        "affine": lambda: {"affine": True},
    }
    return jaxlrr.solve(X, lam, **terms[name](), **options)


LAMS = {"huber": 3.0, "groups": 1.0, "pinball": 0.9, "elastic": 0.4, "affine": 0.7, "kernel": 0.7}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in LAMS),
        ("affine", {"dictionary": A}),
        ("huber", {"penalty": sparse(0.1)}),
        ("pinball", {"noise": 0.2}),
    ],
)
def test_against_cvxpy(name, options):
    data = np.linalg.cholesky(np.exp(-0.3 * DISTANCES)).T if name == "kernel" else X
    atoms = options.get("dictionary", data)
    Z, E = cp.Variable((atoms.shape[1], 12)), cp.Variable(data.shape)
    cost = cp.normNuc(Z) + LAMS[name] * in_cvxpy(name, E)
    cost += 0.1 * cp.sum(cp.abs(Z)) * ("penalty" in options)
    rest = data - atoms @ Z - E
    tie = cp.norm(rest, "fro") <= 0.2 if "noise" in options else rest == 0
    optimum = cvx_minimum(cost, [tie, cp.sum(Z, 0) == 1] if name == "affine" else [tie])
    assert np.linalg.norm(Z.value) > 1
    assert np.linalg.norm(E.value) > 0.01

    for max_iter in (2, 8, 20_000):
        sol = solved(name, X, LAMS[name], 0.3, max_iter=max_iter, **options)
        assert -1e-7 <= sol.objective - optimum <= sol.gap * sol.objective + 1e-7
        if name == "affine":
            close(sol.Z.sum(0), np.ones(12), 1e-12)
            close(sol.corrected, atoms @ sol.Z, 1e-12)
    assert sol.converged
    assert sol.objective == pytest.approx(optimum, rel=1e-5)
    close(sol.Z, Z.value, 1e-2)


@pytest.mark.parametrize("name", LAMS)
def test_gradients_against_central_differences(name):
    def outputs(x):
        sol = solved(name, X + x[0] * np.cos(7 * X), x[1], x[2], tol=1e-12)
        return jnp.stack([sol.objective, jnp.sum(sol.Z * np.cos(np.arange(144)).reshape(12, 12))])

    check_jacobian(outputs, np.array([0, LAMS[name], 0.3]))


@pytest.mark.parametrize("name", ["huber", "affine"])
def test_a_curved_error_has_its_gradient_in_float32(name):
    def loss(X):
        return jnp.sum(solved(name, X, LAMS[name], 0.3).E ** 2)

    gradient = jax.jit(jax.grad(loss))
    for seed in range(6):
        data = subspaces(seed, d=8, each=4, noise=0.1)[0]
        close(gradient(data.astype(np.float32)), gradient(data), 0.01)


def test_a_slice_of_the_soak(engine):
    def in_float32(problem):  # Data that must be rounded is another program, which the soak runs.
        rounded = {x: y.astype("f") for x, y in problem.options.items() if x == "dictionary"}
        options = problem.options | {x: y.astype(float) for x, y in rounded.items()}
        return problem._replace(X=problem.X.astype("f").astype(float), options=options)

    problems = (soak.generate(seed, [(12, 30)], soak.TERMS) for seed in range(40))
    counts = soak.tally(map(in_float32, problems), engine)["all"]
    assert counts["false"] == 0
    assert counts["bracketed to 1e-5"] >= 32
    assert counts["converged inside"] >= 0.8 * counts["inside"]


def test_an_affine_z_ignores_a_shift_that_float32_can_barely_hold():
    with jax.enable_x64(False):
        near, far = (jaxlrr.solve(X + shift, 0.7, affine=True) for shift in (0, 1e4))
    assert far.converged
    assert float(far.objective) == pytest.approx(float(near.objective), rel=2e-4)


def test_new_args_do_not_compile_again():
    compiled = []

    def listener(event, *_, **__):
        compiled.append("backend_compile" in event)

    solved("pinball", X, 0.9, 0.3)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        sol = solved("pinball", X, 0.9, 0.4)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert compiled
    assert not any(compiled)
    assert sol.objective != solved("pinball", X, 0.9, 0.3).objective


def test_cluster_passes_them_on():
    data, truth = subspaces(d=8, each=4, noise=0.01)
    result = jaxlrr.cluster(data, 3, 30.0, error=huber(0.3))
    assert result.solution.objective == jaxlrr.solve(data, 30.0, error=huber(0.3)).objective
    assert result.labels.tolist() == result.predict(data)[0].tolist() == truth.tolist()
    assert jaxlrr.cluster(data, **result.settings).solution.objective == result.solution.objective


def test_cluster_finds_lines_that_miss_the_origin():
    data, truth = subspaces(d=8, dim=1, each=4, noise=0.01)
    data += np.random.default_rng(0).normal(size=(8, 3))[:, truth]
    result = jaxlrr.cluster(data, 3, affine=True)
    assert result.labels.tolist() == truth.tolist()
    close(result.solution.Z.sum(0), np.ones(12), 1e-12)


def test_kernel_features_have_the_kernel_as_their_inner_products():
    for K in (X.T @ X, np.exp(-DISTANCES), np.eye(12), np.zeros((12, 12))):
        F = np.asarray(jaxlrr.kernel_features(K))
        close(F.T @ F, K, 1e-12)
    close(jaxlrr.solve(jaxlrr.kernel_features(X.T @ X), 0.7).Z, jaxlrr.solve(X, 0.7).Z, 1e-3)


def l1(E):
    return jnp.abs(E).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"error": Penalty(l1, lambda M, t: jaxlrr.prox.l1(M, 0.9 * t))}, "error's prox does not"),
        ({"error": Penalty(lambda E: 0.0, lambda M, t: M.clip(0))}, "must be finite everywhere"),
        ({"error": Penalty(l1, lambda M, t: M.T)}, r"the shape of E, \(8, 12\)"),
        ({"error": Penalty(l1, jaxlrr.prox.l1, ("w",))}, "args must be a number"),
        ({"error": groups([3, 4])}, "sizes must sum to the 8 rows"),
        ({"error": huber(0.3), "method": "inexact_alm"}, "error=Penalty needs method='admm'"),
        ({"error": huber(0.3), "dictionary": A, "mask": X > -1}, "error=Penalty and mask with"),
        ({"affine": True, "noise": 0.1}, "affine and noise cannot"),
        ({"affine": True, "penalty": sparse(0.1)}, "affine and penalty cannot"),
        ({"rank": schatten(0.5), "penalty": sparse(0.1)}, "rank and penalty cannot"),
        ({"affine": "yes"}, "affine must be True or False"),
        (lambda: Penalty(l1, jaxlrr.prox.l1, 0.1), "args must be a tuple"),
        (lambda: huber(0), "delta must be positive"),
        (lambda: groups([3, 5], [1.0]), "one entry for each of the 2 sizes"),
        (lambda: jaxlrr.cluster(X, 3, error=huber(0.3)), "with error=Penalty, give both"),
        (lambda: jaxlrr.find_outliers(X, error=huber(0.3)), "with error=Penalty, give lam"),
        (lambda: jaxlrr.kernel_features(DISTANCES), "positive semidefinite"),
        (lambda: jaxlrr.kernel_features(np.triu(X.T @ X)), "symmetric"),
    ],
)
def test_what_is_wrong_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call() if callable(call) else jaxlrr.solve(X, 1.0, **call)


def test_a_bad_parameter_under_vmap_gets_a_status():
    sols = jax.vmap(lambda delta: jaxlrr.solve(X, 3.0, error=huber(delta)))(jnp.array([0.3, -1]))
    assert sols.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
