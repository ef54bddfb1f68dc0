"""The optimum of any convex model, as a differentiable function of its problem.

At the optimum, the two steps of the ADMM agree: ``residual(T, problem) = second - first = 0``. So a
change of the problem moves ``T`` by the solution of the linear system

    -(d residual / dT) dT = (d residual / d problem) dproblem,

and no iterate needs to be stored. The objective's derivative needs only the dual point.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._backend.derivatives import custom_jvp, first_order, link_arrays, nan_unless
from jaxlrr._backend.engine import xp
from jaxlrr._backend.lanes import lanes_in_turn
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import precise
from jaxlrr._backend.types import Blocks, Scalar
from jaxlrr._linalg.basics import divide, eps
from jaxlrr._solver import admm
from jaxlrr._solver.loop import (
    History,
    Stop,
    accelerate,
    repeat,
    squared_norm,
    start_history,
    status_of,
)
from jaxlrr._solver.model import RELAXATION, Iterate, Model
from jaxlrr._solver.status import Report, Status

# A relative residual under this many eps is rounding, and says no more about the distance left.
_RESIDUAL_ROUNDING = 16
# A piecewise linear term can hold the residual at a few dozen eps on a piece that does not hold
# the root. So in float32 such a model goes on to this many.
_WITH_KINKS = 6
# Its linear system is nearly singular, too, and so is solved to a higher power of eps than others.
_LINEAR_WITH_KINKS, _LINEAR = 0.72, 0.625
# The linear solve has no decomposition, so with fewer entries than this even a CPU prefers a batch.
_TINY = 2048

#: Gives the model of a problem, which is any pytree of arrays.
ModelOf = Callable[[Any], Model]


def report_tangent(result: Any, dobjective: Scalar) -> Report:
    """Of a report, only the objective has a derivative."""
    rest = result.gap, result.iterations, result.status
    return Report(dobjective, *map(jax.custom_derivatives.zero_from_primal, rest))


@partial(custom_jvp, nondiff_argnums=(0,))
def optimum(model_of: ModelOf, problem: Any, init: Any, stop: Stop) -> tuple[Any, Report]:
    """The `Constraint.solution` of a problem, and its report. ``init`` may be an earlier one."""
    return _minimise(problem, init, stop, xp.full_like(stop.tol, xp.inf), model_of=model_of)[:2]


@jit  # So that the derivative need not trace it again.
def _minimise(
    problem: Any, init: Any, stop: Stop, settle: Scalar, *, model_of: ModelOf
) -> tuple[Any, Report, Iterate]:
    return lanes_in_turn(lambda stop: admm.Admm(model_of(problem), stop, settle).run(init))(stop)


@optimum.defjvp
@precise
def _optimum_jvp(model_of: ModelOf, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem, _, stop), change = primals, tangents[0]
    # A gap of tol fixes the solution only to sqrt(tol), which may be the wrong side of a kink.
    rounding = eps(stop.tol)
    settle = jnp.maximum(stop.tol / 10, _RESIDUAL_ROUNDING * rounding)
    linear_tol = jnp.maximum(stop.tol, rounding**_LINEAR)
    if stop.tol.dtype == jnp.float32 and any(term.is_flat for term in model_of(problem).terms):
        settle = jnp.full_like(settle, _WITH_KINKS * rounding)
        linear_tol = jnp.full_like(settle, rounding**_LINEAR_WITH_KINKS)
    point, report, iterate = first_order(partial(_minimise, model_of=model_of))(*primals, settle)
    root = _Root(model_of, problem, point, iterate)

    # Short of the optimum the residual is not zero, and its derivative would mislead.
    converged = report.status == int(Status.CONVERGED)
    is_settled = root.relative_residual <= jnp.maximum(2 * settle, admm.ROUNDING * rounding)
    trusted, stop = converged & is_settled, stop._replace(tol=linear_tol)
    dpoint = _only_if(trusted, partial(root.point_derivative, stop), change)
    dobjective = _only_if(converged, root.objective_derivative, change)
    return (point, report), (dpoint, report_tangent(report, dobjective))


class _Root:
    """The equation ``second - first = 0``, linearised at the last iterate.

    Its ``T`` and its residual are weighted by ``sqrt(mu)``, which makes the steps non-expansive.
    """

    def __init__(self, model_of: ModelOf, problem: Any, point: Any, iterate: Iterate) -> None:
        self.model_of, self.problem, self.point, self.iterate = model_of, problem, point, iterate
        self.model = model_of(problem)
        self.T, self.residual = (
            admm.scale_blocks(iterate.T, iterate.mu**0.5),
            admm.residual(iterate),
        )
        self.relative_residual = _ratio(self.residual, self.T)
        # Where the dual is not unique the iteration settles on its boundary, with columns of E and
        # singular values that are zero but for the solver's error. Thresholds that are higher by
        # this factor linearise as if they were zero.
        self.slack = 1 + 3 * self.relative_residual
        self.linear_step = jax.linearize(lambda T: self.step(T, problem), self.T)[1]

    def step(self, T: Blocks, problem: Any) -> tuple[Blocks, Any]:
        """The residual of one step from ``T``, and the solution that the step finds."""
        problem, linear_terms = self.model_of(problem).constraint.linearised(self.point, self.slack)
        model, mu = self.model_of(problem), self.iterate.mu
        T = admm.scale_blocks(T, 1 / mu**0.5)
        # Taking <G, x> off the objective is the same as starting the first step from T + G / mu.
        moved = *map(jnp.add, T, admm.scale_blocks(linear_terms, 1 / mu)), *T[len(linear_terms) :]
        first = model.constraint.first_step(moved, mu, self.iterate.first.warm_start)
        new = admm.second_step(model, T, mu / self.slack, first)._replace(T=moved, mu=mu)
        return admm.residual(new), model.constraint.first_solution(new)

    def matvec(self, dT: Blocks) -> Blocks:
        """``-(d residual / dT) dT``."""
        return jax.tree.map(jnp.negative, self.linear_step(dT)[0])

    def point_derivative(self, stop: Stop, change: Any) -> Any:
        """The change of the solution, for a ``change`` of the problem."""
        dresidual, at_fixed_T = jax.jvp(partial(self.step, self.T), (self.problem,), (change,))[1]
        dT = lax.custom_linear_solve(
            self.matvec,
            link_arrays(dresidual),
            solve=partial(_solve_linear, stop=stop, least_squares=True),
            transpose_solve=partial(_solve_linear, stop=stop),
        )
        return jax.tree.map(jnp.add, at_fixed_T, self.linear_step(dT)[1])

    def objective_derivative(self, change: Any) -> Scalar:
        """The change of the objective, by the envelope theorem."""

        def lagrangian(problem: Any) -> Scalar:
            one = jnp.ones_like(self.slack)
            problem = self.model_of(problem).constraint.linearised(self.point, one)[0]
            return self.model_of(problem).constraint.lagrangian(self.point, self.iterate)

        return jax.jvp(lagrangian, (self.problem,), (change,))[1]


def _only_if(trusted: Scalar, linear: Callable[[Any], Any], change: Any) -> Any:
    """``linear(change)``, or else NaN. A loss that ignores the result gets a zero gradient."""
    leaves, structure = jax.tree.flatten(change)
    real = [x for x in leaves if x.dtype != jax.dtypes.float0]
    # In reverse, this stops the NaN that a failed solve leaves in the linear map...
    kept = [x if x.dtype == jax.dtypes.float0 else jnp.where(trusted, x, 0) for x in leaves]
    # ...and if the loss does use a failed solve, this makes the gradient NaN in every argument.
    link = jnp.where(trusted, 0, sum(x.sum().astype(real[0].dtype) for x in real))
    result = linear(jax.tree.unflatten(structure, kept))
    return jax.tree.map(lambda x: nan_unless(trusted, x + link), result)


def _ratio(a: Blocks, b: Blocks) -> Scalar:
    return jnp.sqrt(divide(squared_norm(a), squared_norm(b)))


class _Linear(NamedTuple):
    """The state of `_solve_linear`."""

    x: Blocks
    residual: Blocks
    history: History  # With the next x.


@precise
def _solve_linear(
    matvec: Callable[[Blocks], Blocks], b: Blocks, *, stop: Stop, least_squares: bool = False
) -> Blocks:
    """Solve ``matvec(x) = b`` by the forward method's own iteration. Failure gives NaN.

    Along a kink of the solution, ``b`` leaves the range of ``matvec``. With ``least_squares`` a
    residual in the null space is accepted, which is what reverse mode computes there too.
    """
    unit = jnp.max(jnp.stack([jnp.abs(block).max() for block in b]))
    b = jax.tree.map(lambda block: divide(block, unit), b)
    size = squared_norm(b)

    def step(state: _Linear) -> tuple[_Linear, Array]:
        x = state.history.iterate
        residual = admm.difference(b, matvec(x))
        update = jax.tree.map(lambda x, r: x + RELAXATION * r, x, residual)
        history, error = accelerate(state.history, update, residual)
        return _Linear(x, residual, history), divide(error, jnp.sqrt(size))

    def measure(state: _Linear, error: Array) -> tuple[_Linear, Array]:
        if least_squares:
            image = _ratio(matvec(state.residual), b)
            error = jnp.minimum(error, image / jnp.maximum(error, eps(size) ** 0.25))
        return state, error

    start = _Linear(b, b, start_history(b, memory=5))
    iterate = partial(repeat, step, stop=stop, measure=measure)
    is_tiny = sum(block.size for block in b) < _TINY
    run = iterate(start) if is_tiny else lanes_in_turn(iterate)(start)
    solved = status_of(run.error, stop.tol) == int(Status.CONVERGED)
    return jax.tree.map(lambda block: block * jnp.where(solved, unit, jnp.nan), run.state.x)
