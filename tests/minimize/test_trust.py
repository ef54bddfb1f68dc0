"""`minimize` says ``CONVERGED`` only near the optimum, and its gradient is that of this model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks import regressions
from jaxlrr import minimize
from jaxlrr.penalties import frobenius, l1, nuclear, simplex
from tests.oracles import central_difference, close


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("model", ["ridge", "least deviations", "trend"])
def test_a_slice_of_the_soak_of_models_with_no_certificate(model, dtype):
    problems = (problem for problem in regressions.problems(every=5) if problem.model == model)
    counts = regressions.tally(problems, dtype)[model]
    assert counts["CONVERGED, over 1% off"] == 0
    assert counts["solved"] >= (0.8 * counts["problems"] if model == "ridge" else 1)


@pytest.mark.parametrize("kink", [5, -1e3, 1e9])
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_a_kink_is_refused_wherever_it_lies(kink, transform):
    def solved(kink):
        return minimize(lambda t: 0.1 * l1(t - 10) + l1(jax.nn.relu(kink - t)), jnp.zeros(()))

    with pytest.raises(ValueError, match=r"term 2 \(l1\).* not an affine"):
        transform(solved)(kink)


def test_a_step_is_refused_though_its_derivative_is_constant():
    with pytest.raises(ValueError, match=r"term 2 \(l1\).* not an affine"):
        minimize(lambda t: frobenius(t - 1) + l1(jnp.round(t)), jnp.zeros(9))


def test_models_that_differ_only_in_their_derivative_are_not_confused():
    def slope(seen):
        def optimum(w):
            return minimize(lambda z: frobenius(z - seen(w)) + l1(z), jnp.zeros(2)).objective

        return jax.grad(optimum)(jnp.array([2.0, 3.0]))

    close(slope(lambda w: w), np.ones(2), 1e-4)
    assert not slope(jax.lax.stop_gradient).any()


def test_the_gradient_through_a_simplex_in_float32():
    def first(w):
        return minimize(lambda z: frobenius(z - w) + simplex()(z), jnp.zeros(3, "float32")).x[0]

    slope = jax.grad(first)(np.float32([0.6, 0.5, -1]))
    assert slope.dtype == np.float32
    close(slope, np.array([0.5, -0.5, 0]), 1e-3)


@pytest.mark.slow
def test_the_weight_of_an_l1_term_has_a_gradient_in_float32():
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 40))
    X = clean + 0.3 * rng.normal(size=(40, 40)) + 10 * (rng.random((40, 40)) < 0.05)

    def objective(x, X, weight):
        return nuclear(x[0]) + weight * l1(x[1]) + 0.3 * frobenius(X - x[0] - x[1])

    def loss(weight, X, tol=None):
        found = minimize(objective, (0 * X, 0 * X), (X, weight), tol=tol)
        return jnp.mean((found.x[0] - clean) ** 2)

    for weight in (0.1, 0.15, 0.2, 0.3, 0.45):
        with jax.enable_x64(False):
            slope = jax.grad(loss)(weight, np.float32(X))
        exact = central_difference(lambda weight: loss(weight, X, 1e-11), weight, 1.0)
        assert slope == pytest.approx(exact, rel=0.02)


def test_a_model_past_the_stated_size_is_refused_at_once():
    huge = np.broadcast_to(np.float32(0), (10_000, 10_000))
    with pytest.raises(ValueError, match=r"unknowns have 100,000,000 entries.*max_entries"):
        minimize(nuclear, huge)
    with pytest.raises(ValueError, match="arguments of the terms have 100,000,000 entries"):
        minimize(lambda x: l1(x - x[:, None]), huge[0])
    with pytest.raises(ValueError, match="max_entries=8"):
        minimize(l1, np.ones(9), max_entries=8)
    assert minimize(l1, np.ones(9), max_entries=9).converged
