"""The two-block method (ADMM as Douglas-Rachford splitting), stopped on a duality gap.

first  = fit(T)
second = shrink(2 first - T)
T     += RELAXATION (second - first)

At a fixed point ``first = second`` is the optimum, with the multiplier ``penalty (first - T)``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._engine import anderson
from jaxlrr._engine.certificate import relative_gap, unless_imprecise
from jaxlrr._engine.loop import Stop, iterate
from jaxlrr._engine.splitting import Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point
from jaxlrr._math.linalg import divide, eps, norm
from jaxlrr._math.tracing import varying_alike
from jaxlrr._solution import Report, Status
from jaxlrr._types import Blocks, Scalar

RELAXATION = 1.6


class _State(NamedTuple):
    trial: Trial
    history: anderson.History
    penalty: Array  # For the next step.
    objectives: Array  # Of the candidates, at the last measurement.
    excess: Scalar
    gap: Scalar


def second_step(problem: Splitting, T: Blocks, penalty: Array, first: Fit) -> Trial:
    """Reflect ``T`` through the first step, and shrink."""
    reflected = jax.tree.map(lambda x, t: 2 * x - t, first.blocks, T)
    return Trial(T, penalty, first, *problem.shrink(reflected, penalty))


def weighted(blocks: Blocks, weights: Array) -> Blocks:
    """Scale each block by its own weight."""
    return tuple(block * weights[i] for i, block in enumerate(blocks))


def residual(trial: Trial) -> Blocks:
    """``second - first``, in the metric where the iteration is non-expansive."""
    difference = jax.tree.map(jnp.subtract, trial.second, trial.first.blocks)
    return weighted(difference, jnp.sqrt(trial.penalty))


def minimise(
    problem: Splitting, start: Start, stop: Stop, settle: Scalar | None = None
) -> tuple[Point, Report, Trial]:
    """Iterate until the gap is within ``stop.tol``: the best point, its report, the last trial.

    With ``settle``, go on until the residual is within that fraction of ``T``, too.
    """

    def objective(trial: Trial, i: int) -> Scalar:
        *unknowns, E = problem.candidates(trial)[i]
        return problem.regulariser(tuple(unknowns), trial) + problem.lam * problem.error.value(E)

    def step(state: _State) -> tuple[_State, Scalar]:
        trial = _both_steps(problem, state.history.iterate, state.penalty, state.trial.first.ridge)
        history, change = anderson.record(state.history, _update(trial), residual(trial))
        size = norm(jnp.sqrt(trial.penalty) * jnp.stack([norm(T) for T in trial.T]))
        estimate = divide(change, size)
        return state._replace(trial=trial, history=history), estimate

    def measure(state: _State, estimate: Scalar) -> tuple[_State, Scalar]:
        trial = state.trial
        # One candidate after the other, so that their temporaries share memory.
        bounds = [lambda i=i: objective(trial, i) for i in range(len(state.objectives))]
        objectives = jax.lax.map(lambda i: jax.lax.switch(i, bounds), jnp.arange(len(bounds)))
        Y = problem.dual_point(trial)
        excess = jnp.maximum(1, problem.dual_excess(Y))
        upper = objectives[_best(objectives)]
        gap = relative_gap(upper, problem.dual_objective(Y / excess))
        rounding = divide(problem.rounding(trial, upper), upper)
        state = state._replace(objectives=objectives, excess=excess, gap=gap + rounding)
        # No step reduces the rounding. If it alone is too large, stop as if there were none.
        error = jnp.where(rounding < 0.9 * stop.tol, gap + rounding, gap)
        if settle is not None:
            error = jnp.maximum(error, stop.tol * estimate / settle)

        balanced = jnp.clip(_balanced(trial), start.penalty * 1e-6, start.penalty * 1e6)
        # A new penalty costs the history, so it must differ much, with some way still to go.
        change = (jnp.abs(jnp.log(balanced / trial.penalty)).max() > 0.35) & (gap > 4 * stop.tol)
        history = anderson.restart_if(change, state.history, _at_penalty(trial, balanced))
        penalty = jnp.where(change, balanced, trial.penalty)
        return state._replace(history=history, penalty=penalty), error

    blank = _blank(problem, start)
    unknown = jnp.full(len(jax.eval_shape(problem.candidates, blank)), jnp.nan, stop.tol.dtype)
    history = anderson.begin(start.T, start.memory)
    state = _State(blank, history, start.penalty, unknown, unknown[0], unknown[0])
    state, _, iterations, status = iterate(step, state, stop, measure)
    status = jnp.where(state.gap <= stop.tol, int(Status.CONVERGED), status)
    status = unless_imprecise(status, state.gap, stop.tol)

    best, trial = _best(state.objectives), state.trial
    candidate = jax.tree.map(
        lambda *x: jax.lax.select_n(best, *jnp.broadcast_arrays(*x)), *problem.candidates(trial)
    )
    point = problem.lift(candidate, problem.dual_point(trial) / state.excess)
    return point, Report(state.objectives[best], state.gap, iterations, status), trial


def plain_steps(problem: Splitting, start: Start, count: int) -> Trial:
    """A few steps with no acceleration and no certificate: a far smaller program."""

    def step(_: int, state: tuple[Blocks, Trial]) -> tuple[Blocks, Trial]:
        trial = _both_steps(problem, state[0], start.penalty, state[1].first.ridge)
        return _update(trial), trial

    return jax.lax.fori_loop(0, count, step, varying_alike((start.T, _blank(problem, start))))[1]


def _both_steps(problem: Splitting, T: Blocks, penalty: Array, ridge: Array | None) -> Trial:
    return second_step(problem, T, penalty, problem.fit(T, penalty, ridge))


def _update(trial: Trial) -> Blocks:
    blocks = zip(trial.T, trial.first.blocks, trial.second, strict=True)
    return tuple(T + RELAXATION * (second - first) for T, first, second in blocks)


def _blank(problem: Splitting, start: Start) -> Trial:
    """A trial to begin a loop with, so that the steps are compiled only inside it."""
    shapes = jax.eval_shape(lambda: _both_steps(problem, start.T, start.penalty, start.ridge))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return blank._replace(first=blank.first._replace(ridge=start.ridge))


def _best(objectives: Array) -> Scalar:
    """The first candidate that is best up to rounding."""
    return jnp.argmax(objectives <= objectives.min() * (1 + 4 * eps(objectives))).astype(jnp.int32)


def _balanced(trial: Trial) -> Array:
    """Move each penalty halfway, in logarithm, to ``1.5 ||multiplier|| / ||block||``."""
    sizes = jnp.stack([norm(x) for x in trial.first.blocks])
    moves = jnp.stack([norm(x - T) for x, T in zip(trial.first.blocks, trial.T, strict=True)])
    factor = jnp.where(sizes == 0, 4, jnp.sqrt(1.5 * divide(moves, sizes)))
    return trial.penalty * jnp.clip(factor, 1 / 4, 4)


def _at_penalty(trial: Trial, penalty: Array) -> Blocks:
    """The ``T`` that implies the trial's multiplier at another penalty."""
    moves = jax.tree.map(jnp.subtract, trial.first.blocks, trial.T)
    return jax.tree.map(jnp.subtract, trial.second, weighted(moves, trial.penalty / penalty))
