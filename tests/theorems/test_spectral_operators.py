"""`prox.spectral`, and the prox of each built-in term against a search for its minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxlrr import penalties, prox
from tests.oracles import central_difference, close
from tests.theorems.strategies import few_shapes, generators, matrices, orthonormal

fractions = st.floats(0.01, 0.99)


def shrunk(M, t):
    return prox.spectral(M, lambda s: jnp.maximum(s - t, 0))


@given(matrices(few_shapes), fractions)
def test_soft_thresholding_is_the_prox_of_the_nuclear_norm(M, fraction):
    t = fraction * np.linalg.norm(M, 2)
    close(shrunk(M, t), prox.nuclear(M, t), 1e-11)


@given(matrices(few_shapes), generators)
def test_it_commutes_with_rotations(M, rng):
    def f(s):
        return s**2 / s.sum()

    P, Q = (orthonormal(rng, size, size) for size in M.shape)
    close(prox.spectral(P @ M @ Q, f), P @ prox.spectral(M, f) @ Q, 1e-11)


@pytest.mark.parametrize("values", [[3, 2, 0.5], [2, 2, 2], [2, 2, 0], [1, 0, 0], [0, 0, 0]])
def test_the_derivative_is_right_at_repeated_and_zero_values(values):
    rng = np.random.default_rng(0)
    M = (orthonormal(rng, 5, 3) * values) @ orthonormal(rng, 3, 3)
    direction, weights = rng.normal(size=(2, 5, 3))

    def along(h):
        return weighed(M + h * direction, 0.7 + float(h), weights)[0]

    by_M, by_c = weighed(M, 0.7, weights)[1]
    close(np.sum(by_M * direction) + by_c, central_difference(along, 0.0, 1.0), 1e-6)


def test_a_function_that_is_steep_at_zero_has_a_finite_derivative():
    gradient = jax.jit(jax.grad(lambda M: prox.spectral(M, jnp.sqrt).trace()))(np.diag([4.0, 4, 0]))
    close(gradient, np.diag([0.25, 0.25, 0]), 1e-12)


@jax.jit
def weighed(M, c, weights):
    def total(M, c):  # Each new value depends on all the old ones.
        return jnp.sum(weights * prox.spectral(M, lambda s: jnp.tanh(c * s) / (1 + s @ s)))

    return jax.value_and_grad(total, (0, 1))(M, c)


# Each term for a parameter between 0 and 1, and its value on pairs in NumPy, largest first.
TERMS = {
    "sparse": (penalties.sparse, lambda x, w: w * np.abs(x).sum(0)),
    "huber": (penalties.huber, lambda x, w: np.where(x < w, x**2 / 2, w * (x - w / 2)).sum(0)),
    "groups": (lambda w: penalties.groups([2], [w]), lambda x, w: w * np.hypot(*x)),
    "schatten": (penalties.schatten, lambda x, w: (x**w).sum(0)),
    "log_det": (penalties.log_det, lambda x, w: np.log(1 + x / w).sum(0)),
    "truncated_nuclear": (lambda w: penalties.truncated_nuclear(1), lambda x, w: x.min(0)),
}
GRID = np.stack(np.meshgrid(*[np.linspace(0, 3, 301)] * 2)).reshape(2, -1)


@pytest.mark.parametrize("name", TERMS)
@given(fractions, st.floats(0.01, 2), generators)
def test_no_point_of_a_grid_beats_a_built_in_prox(name, parameter, t, rng):
    (make, value), M = TERMS[name], np.sort(rng.uniform(0, 3, 2))[::-1, None]
    given = jnp.asarray(M if name == "groups" else M[:, 0])
    result = make(parameter).prox(given, t)
    found = np.reshape(result, (2, 1))

    def cost(x):
        return t * value(x, parameter) + np.sum((x - M) ** 2, 0) / 2

    assert make(parameter).value(result) == pytest.approx(value(found, parameter)[0])
    assert cost(found)[0] <= cost(GRID).min() + 1e-12
