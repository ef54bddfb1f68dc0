"""Algorithm 1 of the paper, with its constants, on the reduced problem.

It stops on feasibility alone, usually a few percent above the optimum. The paper's figures come
from those early stops, so it is here to reproduce them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, peak
from jaxlrr._linalg.matrix_functions import exact_decomposition, threshold
from jaxlrr._models.projection import Projection
from jaxlrr._solution import Report, Solution
from jaxlrr._solver.certificate import lower_bound, relative_gap
from jaxlrr._solver.loop import Run, Stop, repeat, status_of
from jaxlrr._solver.model import Model
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.terms import Norm, Nuclear
from jaxlrr._types import Data, Scalar

_MU, _MU_MAX, _RHO = 1e-6, 1e6, 1.1  # As printed.


class State(NamedTuple):
    """The paper's variables. ``Z`` holds coordinates in the row space of the dictionary."""

    Z: Array
    E: Array
    Y1: Array
    Y2: Array
    mu: Scalar


class Algorithm1:
    """The method on one problem, whose data it scales by ``x`` and whose dictionary by ``a``."""

    def __init__(self, problem: Problem, stop: Stop) -> None:
        self.problem, self.stop, data = problem, stop, problem.data
        self.x = x = _scale(data.X, data.data_unit)
        self.a = a = _scale(data.dictionary, data.dictionary_unit)
        self.X, self.B, self.s = data.X * x, data.B * a, data.svd.s[:, None] * a
        self.lam = problem.lam * (x / a) / x**problem.error.degree

    def init(self, start: Point | None) -> State:
        """Zero, or an earlier solution."""
        x, a, zero = self.x, self.a, jnp.zeros_like(self.X)
        (W,), E, Y = start or Point((self.B.T @ zero,), zero, zero)
        return State(W * (x / a), E * x, Y / a, self.B.T @ Y / a, jnp.full_like(self.lam, _MU))

    def step(self, state: State) -> tuple[State, Scalar]:
        """The paper's steps 1 to 5, and the residual that its step 6 tests."""
        (Z, E, Y1, Y2, mu), X, B = state, self.X, self.B
        J, _ = threshold(Z + Y2 / mu, 1 / mu, exact_decomposition)
        Z = 1 / (1 + self.s**2) * (B.T @ (X - E + Y1 / mu) + J - Y2 / mu)
        misfit = X - B @ Z
        E = self.problem.error.prox(misfit + Y1 / mu, self.lam / mu)
        first, second = misfit - E, Z - J
        state = State(Z, E, Y1 + mu * first, Y2 + mu * second, jnp.minimum(_RHO * mu, _MU_MAX))
        return state, jnp.maximum(jnp.abs(first).max(), jnp.abs(second).max())

    def measure(self, state: State, residual: Scalar) -> tuple[State, Scalar]:
        """The residual is all that it asks of an iterate."""
        return state, residual

    def solution(self, run: Run) -> Solution:
        """The iterate's ``Z``, the error that it leaves, and the gap between it and the optimum."""
        data, error = self.problem.data, Norm(self.problem.error, self.problem.lam)
        constraint, W = Projection(self.problem, error), run.state.Z * (self.a / self.x)
        E, Y = constraint.misfit((W,)), run.state.Y1 * self.a
        dual = constraint.dual_at(constraint.with_coordinates(Y / error.excess(Y)))
        lower, excess = lower_bound(Model((Nuclear(), error), constraint), dual)
        objective = Nuclear().value(W) + error.value(E)
        rounding = constraint.cost_of_rounding(objective, error.dual_radius(data.X, objective), W)
        gap = relative_gap(objective, lower) + divide(rounding, objective)
        report = Report(objective, gap, run.steps, status_of(run.estimate, self.stop.tol))
        return Solution(data.svd.Vt.T, W, data.B, E, dual.Y / excess, *report)


def algorithm_1(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Run Algorithm 1 until it stops."""
    method = Algorithm1(problem, stop)
    return method.solution(repeat(method.step, method.init(init), stop))


def _scale(M: Data, unit: Scalar) -> Scalar:
    """The constants assume entries of order 1: the caller's own, unless they are far from that."""
    largest = peak(M) * unit
    return jnp.where((largest > 1e-2) & (largest < 1e2), unit, 1 / peak(M))
