"""Algorithm 1 of the paper, with its constants, on the reduced problem.

It stops on feasibility alone, usually a few percent above the optimum. The paper's figures come
from those early stops, so it is here to reproduce them.
"""

import jax.numpy as jnp

from jaxlrr._linalg.basics import divide, peak
from jaxlrr._linalg.matrix_functions import exact_decomposition, threshold
from jaxlrr._models.projection import Projection
from jaxlrr._solution import Solution
from jaxlrr._solver.certificate import relative_gap
from jaxlrr._solver.loop import Stop, repeat
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._types import Data, Scalar

_MU, _MU_MAX, _RHO = 1e-6, 1e6, 1.1  # As printed.


def algorithm_1(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Run Algorithm 1, and measure the gap at which it stops."""
    data, g = problem.data, problem.error
    x, a = _scale(data.X, data.data_unit), _scale(data.dictionary, data.dictionary_unit)
    X, B, lam = data.X * x, data.B * a, problem.lam * (x / a) / x**g.degree
    inverse = 1 / (1 + (data.svd.s[:, None] * a) ** 2)

    def step(state: tuple) -> tuple[tuple, Scalar]:
        Z, E, Y1, Y2, mu = state
        J, _ = threshold(Z + Y2 / mu, 1 / mu, exact_decomposition)
        Z = inverse * (B.T @ (X - E + Y1 / mu) + J - Y2 / mu)
        misfit = X - B @ Z
        E = g.prox(misfit + Y1 / mu, lam / mu)
        first, second = misfit - E, Z - J
        state = Z, E, Y1 + mu * first, Y2 + mu * second, jnp.minimum(_RHO * mu, _MU_MAX)
        return state, jnp.maximum(jnp.abs(first).max(), jnp.abs(second).max())

    zero = jnp.zeros_like(X)
    (W,), E, Y = init or Point((B.T @ zero,), zero, zero)
    start = W * (x / a), E * x, Y / a, B.T @ Y / a, jnp.full_like(lam, _MU)
    (W, _, Y, _, _), iterations, status = repeat(step, start, stop)

    splitting, W = Projection(problem), W * (a / x)
    E, Y = splitting.misfit((W,)), splitting.stacked(g.feasible(Y * a, problem.lam))
    Y /= jnp.maximum(1, splitting.dual_excess(Y))
    objective = exact_decomposition(W)[0].sum() + problem.lam * g.value(E)
    rounding = splitting.cost_of(jnp.zeros_like(lam), W, objective)
    gap = relative_gap(objective, splitting.dual_objective(Y)) + divide(rounding, objective)
    return Solution(data.svd.Vt.T, W, data.B, E, Y[: len(X)], objective, gap, iterations, status)


def _scale(M: Data, unit: Scalar) -> Scalar:
    """The constants assume entries of order 1: the caller's own, unless they are far from that."""
    largest = peak(M) * unit
    return jnp.where((largest > 1e-2) & (largest < 1e2), unit, 1 / peak(M))
