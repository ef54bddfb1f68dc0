"""`jaxlrr.alm` takes the steps of `solve`, and can be differentiated through them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlrr
from jaxlrr import Status, alm, penalties, plot
from tests.oracles import ERRORS, central_difference, close, lrr_objective, subspaces

X = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
DIRECTION = np.cos(7 * X)
OPTIONS = {name: {"error": name} for name in ERRORS} | {
    "algorithm 1": {"method": "inexact_alm"},
    "affine huber": {"error": penalties.huber(0.5), "affine": True},
}


def stepped(state, count):
    for _ in range(count):
        state = alm.step(state)
    return alm.solution(state)


@pytest.mark.parametrize("name", OPTIONS)
def test_n_steps_are_those_of_solve(name):
    last = int(jaxlrr.solve(X, 0.6, **OPTIONS[name]).iterations)
    for count in (1, (last + 1) // 2, last):
        expected = jaxlrr.solve(X, 0.6, max_iter=count, **OPTIONS[name])
        found = stepped(alm.init(X, 0.6, **OPTIONS[name]), count)
        assert (found.iterations, found.status) == (count, expected.status)
        close(found.Z, expected.Z, 1e-7)
        close(found.E, expected.E, 1e-7)
        assert found.gap == pytest.approx(float(expected.gap), rel=1e-3, abs=1e-9)
    assert found.converged


def test_the_solution_before_any_step_is_certified_too():
    optimum = jaxlrr.solve(X, 0.6, error="l1").objective
    sol = alm.solution(alm.init(X, 0.6, error="l1"))
    assert (sol.iterations, sol.status) == (0, Status.MAX_ITER)
    assert lrr_objective(X, sol.Z, 0.6, "l1") <= sol.objective + 1e-12
    assert 0 < sol.objective - optimum <= sol.gap * sol.objective


def test_scan_inside_vmap_gives_histories_and_a_bad_lane_gets_a_status():
    def history(lam):
        def body(state, _):
            return (state := alm.step(state)), alm.solution(state)

        return lax.scan(body, alm.init(X.astype(np.float32), lam), length=30)[1]

    sols = jax.jit(jax.vmap(history))(jnp.array([0.6, -1.0]))
    assert sols.status[:, -1].tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert sols.gap[0, -1] < sols.gap[0, 0] / 100

    first = jax.tree.map(lambda x: x[0], sols)
    gap, objective = plot.convergence({"l21": first}).axes
    close(gap.lines[0].get_ydata(), first.gap, 0)
    close(objective.lines[0].get_xydata().T, [np.arange(1, 31), first.objective], 0)
    with pytest.raises(ValueError, match="stacked on one leading axis"):
        plot.convergence(sols)


def loss(sol):
    return jnp.sum(sol.Z * np.cos(np.arange(14 * 14)).reshape(14, 14)) + jnp.sum(sol.E**2)


@functools.cache
def unrolled(name):
    """The loss after ``count`` steps and its gradient, from one program."""

    def after(inputs, count):
        def body(state, i):
            return lax.cond(i < count, alm.step, lambda state: state, state), None

        state = lax.scan(body, alm.init(*inputs, **OPTIONS[name]), jnp.arange(200))[0]
        return loss(alm.solution(state))

    return jax.jit(jax.value_and_grad(after))


@pytest.mark.parametrize(("name", "count"), [("l21", 3), ("l1", 8), ("algorithm 1", 160)])
@pytest.mark.slow
def test_the_gradient_is_that_of_the_steps_taken(name, count):
    def along(h):
        return unrolled(name)((X + h * DIRECTION, 0.6 + float(h)), count)[0]

    by_X, by_lam = unrolled(name)((X, 0.6), count)[1]
    close(np.sum(by_X * DIRECTION) + by_lam, central_difference(along, 0.0, 1.0, 1e-6), 1e-5)

    clean = np.hstack([subspaces(d=8, each=4)[0], np.zeros((8, 2))])
    for awkward in (clean, np.eye(8, 14)):  # Zero singular values, and equal ones.
        assert np.isfinite(unrolled(name)((awkward, 0.6), count)[1][0]).all()


@pytest.mark.slow
def test_after_many_steps_it_is_the_gradient_of_the_optimum():
    implicit = jax.jit(jax.grad(lambda X: loss(jaxlrr.solve(X, 0.6, tol=1e-12))))(X)
    close(unrolled("l21")((X, 0.6), 200)[1][0], implicit, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": penalties.sparse(0.1)},
        {"rank": penalties.schatten(0.5), "affine": True},
        {"dictionary": X[:, :9], "noise": 0.1},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.slow
def test_grad_of_vmap_reaches_through_the_other_options(options):
    def total(X):
        errors = jax.vmap(lambda lam: alm.solution(alm.step(alm.init(X, lam, **options))).E)
        return errors(np.array([0.5, 0.6])).sum()

    run = jax.jit(jax.value_and_grad(total))
    expected = central_difference(lambda X: run(X)[0], X, DIRECTION, 1e-6)
    assert np.sum(run(X)[1] * DIRECTION) == pytest.approx(expected, rel=1e-4)


def test_what_is_no_single_state_is_refused():
    with pytest.raises(TypeError, match=r"must come from alm\.init"):
        alm.step(jaxlrr.solve(X, 0.6))
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        alm.solution(jax.tree.map(lambda x: np.stack([x, x]), alm.init(X, 0.6)))
