"""JAX's transformations and settings apply to the library as to any other pure function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from jaxlrr import models, penalties
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg.basics import lengths
from tests.oracles import central_difference, close, subspaces

X, TRUTH = subspaces(d=8, each=4, noise=0.1, outliers=2)
SEEN = np.random.default_rng(0).random(X.shape) > 0.1


def stacked(*values):
    return jax.tree.map(lambda *x: jnp.stack(x), *values)


def loss(sol):
    return sol.objective + jnp.sum(sol.corrected * np.cos(np.arange(X.size)).reshape(X.shape))


def sparse_lrr(X, weight, lam):
    return jaxlrr.solve(X, lam, penalty=penalties.sparse(weight))


def huber_lrr(X, delta):
    return jaxlrr.solve(X, 3.0, error=penalties.huber(delta), affine=True)


# Each model, and two values for each of its array arguments beside X.
LAMS, STEPS = {"lam": (0.5, 0.7)}, {"max_iter": (5000, 6000), "tol": (1e-7, 1e-8)}
CASES = {
    "solve": (jaxlrr.solve, LAMS | STEPS),
    "mask": (functools.partial(jaxlrr.solve, lam=0.5), {"mask": (SEEN, SEEN[::-1])}),
    "error": (huber_lrr, {"delta": (0.1, 0.2)}),
    "noise": (jaxlrr.solve, LAMS | {"noise": (0.1, 0.2), "dictionary": (X[:, :9], X[:, 3:12])}),
    "clean": (jaxlrr.solve_clean, {"dictionary": (X[:, :9], X[:, 3:12])}),
    "penalty": (sparse_lrr, LAMS | {"weight": (0.02, 0.03)}),
    "rpca": (models.rpca, LAMS | STEPS | {"mask": (SEEN, SEEN[::-1])}),
    "latent_lrr": (models.latent_lrr, LAMS | STEPS),
    "sparse_representation": (models.sparse_representation, LAMS | STEPS),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_grad_of_vmap_traces_over_each_argument_alone_and_is_right_for_the_first(name):
    """A rule that forgets one vmapped argument fails while it is traced, and compiling is slow."""
    model, values = jax.jit(CASES[name][0]), CASES[name][1]
    first = {key: pair[0] for key, pair in values.items()}

    def total(X, key):
        lanes = jax.vmap(lambda x: model(X, **first | {key: x}).objective)
        return lanes(stacked(*values[key])).sum()

    def on_solution(X, key):
        return jax.vmap(lambda x: loss(model(X, **first | {key: x})))(stacked(*values[key])).sum()

    for key in values:
        jax.eval_shape(jax.grad(functools.partial(on_solution, key=key)), X)
    run = jax.jit(jax.value_and_grad(functools.partial(total, key=next(iter(values)))))
    direction = X * np.cos(np.arange(X.size)).reshape(X.shape)
    expected = central_difference(lambda X: run(X)[0], X, direction, 1e-3)
    assert np.sum(run(X)[1] * direction) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", ["noise", "init"])
@pytest.mark.slow
def test_grad_of_vmap_with_shared_data_is_the_sum_of_the_gradients(name):
    pair = (0.1, 0.2) if name == "noise" else (jaxlrr.solve(X, 0.3), jaxlrr.solve(X, 0.9))

    def one(X, value):
        return loss(jaxlrr.solve(X, 0.5, **{name: value}))

    together = jax.jit(jax.grad(lambda X: jax.vmap(one, (None, 0))(X, stacked(*pair)).sum()))
    alone = jax.jit(jax.grad(one))
    close(together(X), alone(X, pair[0]) + alone(X, pair[1]), 1e-5)


@pytest.mark.slow
def test_a_failed_lane_that_the_loss_masks_leaves_the_gradient_of_the_others():
    @jax.jit
    @jax.grad
    def gradient(shared, steps, masked):
        sols = jax.vmap(lambda count: jaxlrr.solve(*shared, max_iter=count))(steps)
        return jnp.where(sols.converged | ~masked, jax.vmap(loss)(sols), 0).sum()

    both, one, unmasked = (
        gradient((X, 0.5), np.array(steps), masked)
        for steps, masked in [([999, 999], True), ([1, 999], True), ([1, 999], False)]
    )
    for part in range(2):
        close(one[part], both[part] / 2, 1e-9)
        assert np.isnan(unmasked[part]).all()


@pytest.mark.parametrize("setting", ["disable_jit", "debug_nans"])
def test_the_search_does_not_depend_on_the_settings_of_jax(setting):
    expected = jaxlrr.cluster(X[:, :12], 3)
    with getattr(jax, setting)():
        found = jaxlrr.cluster(X[:, :12], 3)
    assert (found.lam, found.labels.tolist()) == (expected.lam, expected.labels.tolist())


def test_an_eager_solve_makes_no_implicit_transfer():
    data = jax.device_put(X)
    with jax.transfer_guard("disallow"):
        sol, at_once = jaxlrr.solve(data, 0.5), jaxlrr.solve(X, 0.5)
    close(sol.E, jaxlrr.solve(data, 0.5).E, 0)
    close(sol.E, at_once.E, 1e-9)


def test_an_exported_solution_can_be_serialised():
    exported = jax.export.export(jax.jit(jaxlrr.solve))(X, 0.5)
    sol = jax.export.deserialize(exported.serialize()).call(X, 0.5)
    assert type(sol) is jaxlrr.Solution
    close(sol.objective, jaxlrr.solve(X, 0.5).objective, 1e-5)


def test_an_exported_solution_keeps_its_affinity():
    exported = jax.export.export(jax.jit(models.sparse_representation))(X, 2.0)
    sol = jax.export.deserialize(exported.serialize()).call(X, 2.0)
    close(jaxlrr.affinity(sol), np.abs(sol.Z) + np.abs(sol.Z.T), 1e-12)


def test_the_loop_for_a_cpu_is_not_exported_to_a_tpu():
    def loops(platform):
        exported = jax.export.export(jax.jit(precise(lengths)), platforms=[platform])
        return "while" in exported(jax.ShapeDtypeStruct((8, 2**20), "float32")).mlir_module()

    assert loops("cpu")
    assert not loops("tpu")
