"""Algorithm 1 of the paper, with its constants, on the reduced problem.

It stops on feasibility alone, usually a few percent above the optimum. The paper's figures come
from those early stops, so it is here to reproduce them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from jax import Array

from jaxlrr._backend.engine import xp
from jaxlrr._backend.types import Blocks, Data, Scalar
from jaxlrr._linalg.basics import divide, peak
from jaxlrr._linalg.matrix_functions import exact_decomposition, threshold
from jaxlrr._lrr.constraints.projection import Projection
from jaxlrr._lrr.models import latent_model, latent_solution
from jaxlrr._lrr.problem import Point, Problem
from jaxlrr._lrr.solution import LatentSolution, Solution
from jaxlrr._solver.loop import Run, Stop, repeat, status_of
from jaxlrr._solver.model import Dual, Model, lower_bound, objective_at, relative_gap
from jaxlrr._solver.status import Report
from jaxlrr._solver.terms import Norm, Nuclear

MU, MU_MAX, RHO = 1e-6, 1e6, 1.1  # As printed.


class State(NamedTuple):
    """The paper's variables. ``Z`` holds coordinates in the row space of the dictionary."""

    Z: Array
    E: Array
    Y1: Array
    Y2: Array
    mu: Scalar
    K: Any = None  # Only latent LRR has this second unknown, and its multiplier.
    Y3: Any = None


class Algorithm1:
    """The method on one problem, whose data it scales by ``x`` and whose dictionary by ``a``.

    For ``A = U S V^T``, the reduced problem has the dictionary ``B = U S``.
    """

    def __init__(self, problem: Problem, stop: Stop) -> None:
        self.problem, self.stop, data = problem, stop, problem.data
        self.x = x = scale_of(data.X, data.data_unit)
        self.a = a = scale_of(data.dictionary, data.dictionary_unit)
        self.X, self.B, self.s = data.X * x, data.B * a, data.svd.s[:, None] * a
        self.lam = problem.lam * (x / a) / x**problem.error.degree

    def init(self, start: Point | None) -> State:
        """Zero, or an earlier solution."""
        x, a, zero = self.x, self.a, xp.zeros_like(self.X)
        (W,), E, Y = start or Point((self.B.T @ zero,), zero, zero)
        return State(W * (x / a), E * x, Y / a, self.B.T @ Y / a, xp.full_like(self.lam, MU))

    def step(self, state: State) -> tuple[State, Scalar]:
        """The paper's steps 1 to 5, and the residual that its step 6 tests."""
        J, Z = self.updated_Z(state, self.X)
        return self.finish_step(state, J, Z, self.X - self.B @ Z)

    def updated_Z(self, state: State, X: Data) -> tuple[Array, Array]:
        """Steps 1 and 2, which give ``J`` and ``Z``."""
        Z, E, Y1, Y2, mu, *_ = state
        J, _ = threshold(Z + Y2 / mu, 1 / mu, exact_decomposition)
        return J, 1 / (1 + self.s**2) * (self.B.T @ (X - E + Y1 / mu) + J - Y2 / mu)

    def finish_step(self, state: State, J: Array, Z: Array, misfit: Data) -> tuple[State, Scalar]:
        """Steps 3 to 6, for the ``misfit`` that the new ``Z`` leaves of the data."""
        _, _, Y1, Y2, mu, *_ = state
        E = self.problem.error.prox(misfit + Y1 / mu, self.lam / mu)
        first, second = misfit - E, Z - J
        state = State(Z, E, Y1 + mu * first, Y2 + mu * second, xp.minimum(RHO * mu, MU_MAX))
        return state, xp.maximum(xp.abs(first).max(), xp.abs(second).max())

    def measure(self, state: State, residual: Scalar) -> tuple[State, Scalar]:
        """The error on which the loop stops. This method measures no gap, only its residual."""
        return state, residual

    def solution(self, run: Run) -> Solution:
        """The iterate's ``Z``, the error that it leaves, and the gap between it and the optimum."""
        data, error = self.problem.data, Norm(self.problem.error, self.problem.lam)
        model = Model((Nuclear(), error), Projection(self.problem, error))
        ((W,), E, Y), found = self.certify_point(model, (run.state.Z * (self.a / self.x),), run)
        return Solution(data.svd.Vt.T, W, data.B, E, Y, *found)

    def certify_point(self, model: Model, unknowns: Blocks, run: Run) -> tuple[Point, Report]:
        """The point of ``model`` with these low-rank unknowns, and its report."""
        constraint, Y = cast(Projection, model.constraint), run.state.Y1 * self.a
        E, error = constraint.misfit(unknowns), constraint.error

        def rounding(objective: Scalar) -> Scalar:
            radius = error.dual_radius(constraint.X, objective)
            return constraint.cost_of_rounding(objective, radius, unknowns[0])

        dual = constraint.dual_at(constraint.with_coordinates(Y / error.excess(Y)))
        Y, found = report(model, (*unknowns, E), dual, rounding, run, self.stop)
        return Point(unknowns, E, Y), found


def algorithm_1(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Run Algorithm 1 until it stops."""
    method = Algorithm1(problem, stop)
    return method.solution(repeat(method.step, method.init(init), stop))


def latent_lrr_by_inexact_alm(problem: Problem, init: None, stop: Stop) -> LatentSolution:
    """Algorithm 1 with one more unknown, ``L = K U^T``, which is updated after ``Z``.

    ``Z`` moves first, and so takes most of each direction that the two could share.
    """
    method = Algorithm1(problem, stop)
    C = method.s * problem.data.svd.Vt  # So that L X = K C.

    def step(old: State) -> tuple[State, Scalar]:
        (_, E, Y1, _, mu, K, Y3), X = old, method.X
        J, Z = method.updated_Z(old, X - K @ C)
        S, _ = threshold(K + Y3 / mu, 1 / mu, exact_decomposition)
        misfit = X - method.B @ Z
        K = ((misfit - E + Y1 / mu) @ C.T + S - Y3 / mu) / (1 + method.s.T**2)
        new, residual = method.finish_step(old, J, Z, misfit - K @ C)
        return new._replace(K=K, Y3=Y3 + mu * (K - S)), xp.maximum(residual, abs(K - S).max())

    zero = xp.zeros_like(method.B)
    run = repeat(step, method.init(None)._replace(K=zero, Y3=zero), stop)
    unknowns = run.state.Z, run.state.K
    return latent_solution(problem, *method.certify_point(latent_model(problem), unknowns, run))


def report(
    model: Model,
    blocks: Blocks,
    dual: Dual,
    rounding: Callable[[Scalar], Scalar],
    run: Run,
    stop: Stop,
) -> tuple[Data, Report]:
    """The feasible multiplier and the report of a method that stopped without measuring its gap.

    ``blocks`` holds the argument of each term, and ``rounding(objective)`` is the most by which
    rounding may have moved the bounds. The ``dual`` point shrinks by ``excess`` to be feasible.
    """
    lower, excess = lower_bound(model, dual)
    objective = objective_at(model.terms, blocks)
    gap = relative_gap(objective, lower) + divide(rounding(objective), objective)
    return dual.Y / excess, Report(objective, gap, run.steps, status_of(run.estimate, stop.tol))


def scale_of(M: Data, unit: Scalar) -> Scalar:
    """The factor that takes ``M`` to the scale at which the paper's constants are applied.

    ``M`` is the caller's matrix divided by ``unit``. The constants assume entries of order 1. If
    the caller's are near that, the factor restores them, and otherwise it makes the largest 1.
    """
    largest = peak(M) * unit
    return xp.where((largest > 1e-2) & (largest < 1e2), unit, 1 / peak(M))
