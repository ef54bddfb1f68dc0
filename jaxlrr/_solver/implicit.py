"""The optimum of any convex model, as a differentiable function of its problem.

The derivative solves the linearised fixed-point condition of the two-block method, so it stores
no iterate. The SVD of the dictionary stays constant, because to first order a change ``dA``

- acts as ``shift = dX - dA Z`` on the data, and adds ``-<tilt, Z>`` to the objective, where
  ``tilt = dA^T Y``;
- turns the basis ``V`` out of its span, which `differentiable_basis` accounts for.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, finite, norm
from jaxlrr._solution import Report, Solution, Status
from jaxlrr._solver import admm, anderson
from jaxlrr._solver.anderson import squared_norm
from jaxlrr._solver.loop import Stop, repeat, status_of
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import Iterate, Splitting
from jaxlrr._solver.terms import Terms
from jaxlrr._tracing import first_order, lanes_in_turn, nan_unless, precise
from jaxlrr._types import Blocks, ColumnBasis, Data, Dictionary, RowBasis, Scalar

# A Newton step is itself uncertain, so the last linear piece must reach this many of them ahead.
_REACH = 4
# An entry that passes its threshold by this many residuals may really be zero. Only this share may.
_NEAR, _FEW = 200, 1e-3

#: Gives a model's splitting of a problem, perhaps on shifted data. Its class will do.
SplittingOf = Callable[..., Splitting]


def report_tangent(result: Report | Solution, dobjective: Scalar) -> Report:
    """Of a report, only the objective has a derivative."""
    rest = result.gap, result.iterations, result.status
    return Report(dobjective, *map(jax.custom_derivatives.zero_from_primal, rest))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(
    model: SplittingOf, problem: Problem, init: Point | None, stop: Stop
) -> tuple[Point, Report]:
    """Solve ``model`` on ``problem``."""
    return _minimise(model, problem, init, stop, jnp.full_like(stop.tol, jnp.inf))[:2]


@partial(jax.jit, static_argnums=0)  # So that the derivative need not trace it again.
def _minimise(
    model: SplittingOf, problem: Problem, init: Point | None, stop: Stop, settle: Scalar
) -> tuple[Point, Report, Iterate]:
    @lanes_in_turn
    def run(problem: Problem, stop: Stop) -> tuple[Point, Report, Iterate]:
        splitting = model(problem)
        return admm.minimise(splitting, splitting.start(init), stop, settle)

    return run(problem, stop)


@optimum.defjvp
@precise
def _optimum_jvp(model: SplittingOf, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, _, stop = primals
    # A gap of tol fixes the solution only to sqrt(tol), which may be the wrong side of a kink.
    settle = jnp.maximum(stop.tol / 10, 16 * eps(stop.tol))
    point, report, iterate = first_order(partial(_minimise, model))(*primals, settle)
    root = _Root(model, problem, point, iterate)

    # Short of the optimum the condition does not hold, and its derivative would mislead.
    # The objective's derivative comes from the dual point alone, so the gap is enough for it.
    converged = report.status == int(Status.CONVERGED)
    trusted = converged & (root.unsettled <= 2 * settle)
    if model(problem).has_flat_pieces and problem.lam.dtype == jnp.float32:
        trusted &= model(problem).is_curved_at(iterate) | root.is_on_last_piece(stop)

    change = tangents[0]
    changes = change.data.X, change.data.dictionary, {x: getattr(change, x) for x in root.weights}
    dpoint = _only_if(trusted, partial(root.derivative, stop), changes)
    dobjective = _only_if(converged, root.objective_derivative, changes)
    return (point, report), (dpoint, report_tangent(report, dobjective))


class _Root:
    """The condition ``second - first = 0``, linearised at the last iterate."""

    def __init__(
        self, model: SplittingOf, problem: Problem, point: Point, iterate: Iterate
    ) -> None:
        self.model, self.problem, self.point, self.iterate = model, problem, point, iterate
        self.T, self.residual = admm.weighted(iterate.T, iterate.mu**0.5), admm.residual(iterate)
        self.unsettled = _ratio(self.residual, self.T)
        # Where the dual is not unique the iteration settles on its boundary, with columns of E and
        # singular values that are zero but for the solver's error. Linearise as if they were zero.
        self.slack = 1 + 3 * self.unsettled
        lam = problem.lam * self.slack
        self.weights = {"lam": lam, "noise": problem.noise, "terms": problem.terms}
        self.at: Any = *jax.tree.map(jnp.zeros_like, (point.unknowns, point.E)), self.weights
        self.by_T = jax.linearize(lambda T: self.condition(T, *self.at), self.T)[1]

    def condition(self, T: Blocks, tilt: Blocks, shift: Data, weights: dict[str, Any]) -> tuple:
        """The residual of one step from ``T``, and the point that the step finds."""
        splitting = self.model(dataclasses.replace(self.problem, **weights), shift)
        mu = self.iterate.mu
        T = admm.weighted(T, 1 / mu**0.5)
        tilted = *map(jnp.add, T, admm.weighted(tilt, 1 / mu)), *T[len(tilt) :]
        first = splitting.fit(tilted, mu, self.iterate.first.ridge)
        new = admm.second_step(splitting, T, mu / self.slack, first)._replace(T=tilted, mu=mu)
        return admm.residual(new), splitting.outcome(new)

    def matvec(self, dT: Blocks) -> Blocks:
        """``-(d residual / dT) dT``."""
        return jax.tree.map(jnp.negative, self.by_T(dT)[0])

    def derivative(self, stop: Stop, dX: Data, dA: Dictionary, dweights: dict[str, Any]) -> Point:
        """The change of the optimal point."""
        point, splitting = self.point, self.model(self.problem)
        moved, transposed = jax.vjp(partial(splitting.explained, dA), point.unknowns)
        shift, (tilt,) = dX - moved, transposed(point.Y)
        push, direct = jax.jvp(partial(self.condition, self.T), self.at, (tilt, shift, dweights))[1]
        dT = lax.custom_linear_solve(
            self.matvec,
            _entangled(push),
            solve=partial(_solve_linear, stop=stop, least_squares=True),
            transpose_solve=partial(_solve_linear, stop=stop),
        )
        return jax.tree.map(jnp.add, direct, self.by_T(dT)[1])

    def objective_derivative(self, dX: Data, dA: Dictionary, dweights: dict[str, Any]) -> Scalar:
        problem, point, splitting = self.problem, self.point, self.model(self.problem)
        shift = dX - splitting.explained(dA, point.unknowns)

        def envelope(terms: Terms) -> Scalar:
            return self.model(dataclasses.replace(problem, terms=terms)).envelope(self.iterate)

        # The envelope theorem: the objective's derivative needs no linear solve.
        dobjective = jnp.sum(point.Y * shift) + dweights["lam"] * splitting.error.value(point.E)
        if problem.noise is not None:
            dobjective -= dweights["noise"] * norm(point.Y)
        if problem.terms.each:
            dobjective += jax.jvp(envelope, (problem.terms,), (dweights["terms"],))[1]
        return dobjective

    def is_on_last_piece(self, stop: Stop) -> Scalar:
        """On a flat piece the residual is tiny long before the end, and float32 cannot wait.

        Only on the last piece does a Newton step remove it.
        """
        loosely = stop._replace(tol=jnp.full_like(stop.tol, 0.1))
        step = _solve_linear(self.matvec, self.residual, stop=loosely)
        far = jax.tree.map(lambda x: _REACH * x, step)
        here = self.condition(self.T, *self.at)[0]
        ahead = self.condition(jax.tree.map(jnp.add, self.T, far), *self.at)[0]
        left = jax.tree.map(lambda a, b, p: a - b + p, ahead, here, self.matvec(far))
        linear = _ratio(left, self.T) <= jnp.maximum(self.unsettled / 4, 8 * eps(stop.tol))
        if not self.problem.error.entrywise:
            return linear
        barely = self._zeros(1 + _NEAR * self.unsettled) - self._zeros(1)
        return linear & (barely / self.problem.data.X.size <= _FEW)

    def _zeros(self, factor: Scalar | float) -> Scalar:
        """How many entries the second step would shrink to zero, at ``factor`` times ``lam``."""
        lam, (T, mu, first, *_) = self.problem.lam * factor, self.iterate
        splitting = self.model(dataclasses.replace(self.problem, lam=lam))
        second = admm.second_step(splitting, T, mu, first).second
        return jnp.stack([jnp.sum(block == 0, dtype=lam.dtype) for block in second]).sum()


def _only_if(trusted: Scalar, linear: Callable[..., Any], changes: tuple) -> Any:
    """``linear(*changes)``, or else NaN. A loss that ignores the result gets a zero gradient."""
    leaves, structure = jax.tree.flatten(changes)
    real = [x for x in leaves if x.dtype != jax.dtypes.float0]
    # In reverse, this stops the NaN that a failed solve leaves in the linear map...
    kept = [x if x.dtype == jax.dtypes.float0 else jnp.where(trusted, x, 0) for x in leaves]
    # ...and this takes to every argument the NaN of a loss that does use the result.
    link = jnp.where(trusted, 0, sum(x.sum().astype(real[0].dtype) for x in real))
    result = linear(*jax.tree.unflatten(structure, kept))
    return jax.tree.map(lambda x: nan_unless(trusted, x + link), result)


@jax.custom_jvp
def differentiable_basis(
    A: Dictionary, V: RowBasis, B: ColumnBasis, Y: Data
) -> tuple[RowBasis, ColumnBasis]:
    """``V`` and ``B = A V``, with the derivatives that make ``V W`` and ``B W`` right.

    At the optimum ``Z = A^T Y Y^T B W``, so ``V`` turns by the part of ``dA^T Y Y^T B`` that lies
    outside its span.
    """
    # JAX needs the result to be vmapped whenever its derivative is, and that depends on Y.
    return jnp.where(Y[:0].any(), V, V), B


@differentiable_basis.defjvp
@precise
def _differentiable_basis_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (_, V, B, Y), dA = primals, tangents[0]
    turn = dA.T @ (finite(Y) @ (finite(Y).T @ B))
    return differentiable_basis(*primals), (turn - V @ (V.T @ turn), dA @ V)


def _entangled(tangents: Blocks) -> Blocks:
    """The same blocks, each formally a function of all: JAX transposes a linear solve only then."""
    if len(tangents) == 1:
        return tangents
    nothing = 0 * sum(block.sum() for block in tangents)
    return tuple(block + nothing for block in tangents)


def _ratio(a: Blocks, b: Blocks) -> Scalar:
    return jnp.sqrt(divide(squared_norm(a), squared_norm(b)))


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

    def step(state: tuple) -> tuple[tuple, Array]:
        x = state[2].iterate
        rest = jax.tree.map(jnp.subtract, b, matvec(x))
        update = jax.tree.map(lambda x, r: x + admm.RELAXATION * r, x, rest)
        history, error = anderson.record(state[2], update, rest)
        return (x, rest, history), divide(error, jnp.sqrt(size))

    def measure(state: tuple, error: Array) -> tuple[tuple, Array]:
        if least_squares:
            image = _ratio(matvec(state[1]), b)
            error = jnp.minimum(error, image / jnp.maximum(error, eps(size) ** 0.25))
        return state, error

    start = b, b, anderson.begin(b, memory=5)
    stop = Stop(jnp.maximum(stop.tol, eps(size) ** 0.625), stop.max_iter)
    run = lanes_in_turn(lambda start: repeat(step, start, stop, measure))(start)
    solved = status_of(run.error, stop.tol) == int(Status.CONVERGED)
    return jax.tree.map(lambda block: block * jnp.where(solved, unit, jnp.nan), run.state[0])
