"""The optimum of any convex model, as a differentiable function of its task.

The derivative solves the linearised fixed-point condition of the two-block method, so it stores
no iterate. The SVD of the dictionary stays constant, because to first order a change ``dA``

- acts as ``shift = dX - dA Z`` on the data, and adds ``-<tilt, Z>`` to the objective, where
  ``tilt = dA^T Y``;
- turns the basis ``V`` out of its span, which `turning` accounts for.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._engine import admm, anderson
from jaxlrr._engine.anderson import squared_norm
from jaxlrr._engine.loop import Stop, iterate
from jaxlrr._engine.splitting import Splitting, Trial
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import divide, eps, nan_unless, norm
from jaxlrr._math.tracing import first_order, precise
from jaxlrr._solution import Report, Solution, Status
from jaxlrr._types import Blocks, ColumnBasis, Data, Dictionary, RowBasis, Scalar

# In float32, the last piece must reach this many Newton steps ahead.
_REACH = 4
# An entry that passes its threshold by this many residuals may really be zero. Only this share may.
_NEAR, _FEW = 200, 1e-3


def report_tangent(result: Report | Solution, dobjective: Scalar) -> Report:
    """Of a report, only the objective has a derivative."""
    rest = result.gap, result.iterations, result.status
    return Report(dobjective, *map(jax.custom_derivatives.zero_from_primal, rest))


def _minimise(
    model: type[Splitting], task: Task, init: Point | None, stop: Stop, settle: Scalar | None = None
) -> tuple[Point, Report, Trial]:
    problem = model(task)
    return admm.minimise(problem, problem.start(init), stop, settle)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(
    model: type[Splitting], task: Task, init: Point | None, stop: Stop
) -> tuple[Point, Report]:
    """Solve ``model`` on ``task``."""
    return _minimise(model, task, init, stop)[:2]


@optimum.defjvp
@precise
def _optimum_jvp(model: type[Splitting], primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    task, _, stop = primals
    # A gap of tol fixes the solution only to sqrt(tol), which may be the wrong side of a kink.
    settle = jnp.maximum(stop.tol / 10, 16 * eps(stop.tol))
    point, report, trial = first_order(partial(_minimise, model))(*primals, settle)
    root, rest = jnp.sqrt(trial.penalty), admm.residual(trial)
    T = admm.weighted(trial.T, root)
    unsettled = _ratio(rest, T)
    # Where the dual is not unique the iteration settles on its boundary, with columns of E and
    # singular values that are zero but for the solver's error. Linearise as if they were zero.
    slack = 1 + 3 * unsettled

    def condition(T: Blocks, tilt: Blocks, shift: Data, weights: dict[str, Any]) -> tuple:
        problem = model(dataclasses.replace(task, **weights), shift)
        T = admm.weighted(T, 1 / root)
        tilted = *map(jnp.add, T, admm.weighted(tilt, 1 / trial.penalty)), *T[len(tilt) :]
        first = problem.fit(tilted, trial.penalty, trial.first.ridge)
        new = admm.second_step(problem, T, trial.penalty / slack, first)
        new = new._replace(T=tilted, penalty=trial.penalty)
        return admm.residual(new), problem.outcome(new)

    weights = {"lam": task.lam * slack, "noise": task.noise, "terms": task.terms}
    at: Any = *jax.tree.map(jnp.zeros_like, (point.unknowns, point.E)), weights
    _, by_state = jax.linearize(lambda T: condition(T, *at), T)

    def matvec(dT: Blocks) -> Blocks:
        return jax.tree.map(jnp.negative, by_state(dT)[0])

    # Short of the optimum the condition does not hold, and its derivative would mislead.
    trusted = (report.status == int(Status.CONVERGED)) & (unsettled <= 2 * settle)
    if model(task).has_flat_pieces and task.lam.dtype == jnp.float32:
        # On a flat piece the residual is tiny long before the end, and float32 cannot wait.
        # Only on the last piece does a Newton step remove it.
        step = _solve_linear(matvec, rest, stop=stop._replace(tol=jnp.full_like(settle, 0.1)))
        # The step is itself uncertain, so the piece must reach well beyond it.
        far = jax.tree.map(lambda x: _REACH * x, step)
        ahead, predicted = condition(jax.tree.map(jnp.add, T, far), *at)[0], matvec(far)
        left = jax.tree.map(lambda a, b, p: a - b + p, ahead, condition(T, *at)[0], predicted)
        trusted &= _ratio(left, T) <= jnp.maximum(unsettled / 4, 8 * eps(unsettled))
        if task.error.entrywise:
            trusted &= _barely_nonzero(model, task, trial, 1 + _NEAR * unsettled) <= _FEW

    change = tangents[0]
    dX, dA, dweights = jax.tree.map(
        lambda x: x if x.dtype == jax.dtypes.float0 else x * nan_unless(trusted),
        (change.data.X, change.data.dictionary, {name: getattr(change, name) for name in weights}),
    )
    moved, transposed = jax.vjp(partial(model(task).explained, dA), point.unknowns)
    shift, (tilt,) = dX - moved, transposed(point.Y)
    _, (push, direct) = jax.jvp(partial(condition, T), at, (tilt, shift, dweights))
    dT = lax.custom_linear_solve(
        matvec,
        _entangled(push),
        solve=partial(_solve_linear, stop=stop, least_squares=True),
        transpose_solve=partial(_solve_linear, stop=stop),
    )

    # The envelope theorem: the objective's derivative needs no linear solve.
    dobjective = jnp.sum(point.Y * shift) + dweights["lam"] * model(task).error.value(point.E)
    if task.noise is not None:
        dobjective -= dweights["noise"] * norm(point.Y)
    if task.terms:
        dobjective += jax.jvp(
            lambda terms: model(dataclasses.replace(task, terms=terms)).envelope(trial),
            (task.terms,),
            (dweights["terms"],),
        )[1]
    dreport = report_tangent(report, dobjective)
    return (point, report), (jax.tree.map(jnp.add, direct, by_state(dT)[1]), dreport)


@jax.custom_jvp
def turning(A: Dictionary, V: RowBasis, B: ColumnBasis, Y: Data) -> tuple[RowBasis, ColumnBasis]:
    """``V`` and ``B = A V``, with the derivatives that make ``V W`` and ``B W`` right.

    At the optimum ``Z = A^T Y Y^T B W``, so ``V`` turns by the part of ``dA^T Y Y^T B`` that lies
    outside its span.
    """
    return V, B


@turning.defjvp
@precise
def _turning_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (_, V, B, Y), dA = primals, tangents[0]
    turn = dA.T @ (Y @ (Y.T @ B))
    return (V, B), (turn - V @ (V.T @ turn), dA @ V)


def _barely_nonzero(model: type[Splitting], task: Task, trial: Trial, slack: Scalar) -> Scalar:
    """The share of the entries of ``E`` that a ``lam`` larger by ``slack`` would shrink to zero."""

    def zeros(lam: Scalar) -> Scalar:
        problem = model(dataclasses.replace(task, lam=lam))
        second = admm.second_step(problem, trial.T, trial.penalty, trial.first).second
        return jnp.stack([jnp.sum(block == 0, dtype=lam.dtype) for block in second]).sum()

    return (zeros(task.lam * slack) - zeros(task.lam)) / task.data.X.size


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
    (x, *_), _, _, status = iterate(step, start, stop, measure)
    return jax.tree.map(lambda block: block * unit * nan_unless(status == int(Status.CONVERGED)), x)
