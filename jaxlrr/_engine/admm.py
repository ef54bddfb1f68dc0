"""The two-block method (ADMM as Douglas-Rachford splitting), stopped on a duality gap.

first  = fit(T)
second = shrink(2 first - T)
T     += RELAXATION (second - first)

At a fixed point ``first = second`` is the optimum, with the multiplier ``penalty (first - T)``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._engine import anderson, balance
from jaxlrr._engine.certificate import relative_gap, unless_imprecise
from jaxlrr._engine.loop import Stop, iterate
from jaxlrr._engine.splitting import RELAXATION, Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point
from jaxlrr._math.linalg import divide, eps, norm
from jaxlrr._math.tracing import varying_alike, while_loop
from jaxlrr._solution import Report, Status
from jaxlrr._types import Blocks, Scalar

# The penalties stay as they are near the end, but not above this gap: a poor one can stall there.
_CLOSE = 4e-4


class _State(NamedTuple):
    trial: Trial
    history: anderson.History
    penalty: Array  # For the next step.
    anchor: balance.Anchor | None
    objectives: Array  # Of the candidates, at the last measurement.
    excess: Scalar
    gap: Scalar


def reflected(T: Blocks, first: Fit) -> Blocks:
    """What the second step shrinks."""
    return jax.tree.map(lambda x, t: 2 * x - t, first.blocks, T)


def second_step(problem: Splitting, T: Blocks, penalty: Array, first: Fit) -> Trial:
    """Reflect ``T`` through the first step, and shrink."""
    return Trial(T, penalty, first, *problem.shrink(reflected(T, first), penalty))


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
        T, root = state.history.iterate, jnp.sqrt(state.penalty)
        swept = problem.swept(T, state.penalty, state.trial)
        trial = _both_steps(problem, swept, state.penalty, state.trial.first.ridge)
        moves = residual(trial)
        if swept is not T:
            sweeps = weighted(jax.tree.map(jnp.subtract, swept, T), root / RELAXATION)
            moves = jax.tree.map(jnp.add, moves, sweeps)
        history, change = anderson.record(state.history, _update(trial), moves)
        state = state._replace(trial=trial, history=history)
        if state.anchor is not None:
            anchor = state.anchor.ticked()
            state = jax.lax.cond(
                anchor.is_due, rebalance, lambda x: x, state._replace(anchor=anchor)
            )
        return state, divide(change, norm(root * jnp.stack([norm(T) for T in trial.T])))

    def rebalance(state: _State) -> _State:
        trial = state.trial
        balanced, anchor = balance.penalties(trial, state.anchor, problem.multipliers_drift)
        balanced = jnp.clip(balanced, start.penalty * 1e-6, start.penalty * 1e6)
        # A new penalty costs the history, so it must differ much, with some way still to go.
        change = jnp.abs(jnp.log(balanced / trial.penalty)).max() > 0.35
        change &= ~(state.gap <= jnp.minimum(4 * stop.tol, _CLOSE))
        history = anderson.restart_if(change, state.history, _at_penalty(trial, balanced))
        penalty = jnp.where(change, balanced, trial.penalty)
        return state._replace(history=history, penalty=penalty, anchor=anchor)

    def measure(state: _State, estimate: Scalar) -> tuple[_State, Scalar]:
        trial = state.trial
        # One candidate after the other, so that their temporaries share memory.
        bounds = [lambda i=i: objective(trial, i) for i in range(len(state.objectives))]
        objectives = jax.lax.map(lambda i: jax.lax.switch(i, bounds), jnp.arange(len(bounds)))
        Y = problem.dual_point(trial)
        excess = jnp.maximum(1, problem.dual_excess(Y))
        upper = objectives[_best(objectives, stop.tol)]
        gap = relative_gap(upper, problem.dual_objective(_shrunk(Y, excess)))
        rounding = divide(problem.rounding(trial, upper), upper)
        state = state._replace(objectives=objectives, excess=excess, gap=gap + rounding)
        # No step reduces the rounding. If it alone is too large, stop as if there were none.
        error = jnp.where(rounding < 0.9 * stop.tol, gap + rounding, gap)
        if settle is not None:
            error = jnp.maximum(error, stop.tol * estimate / settle)
        return rebalance(state) if state.anchor is None else state, error

    blank = _blank(problem, start)
    unknown = jnp.full(len(jax.eval_shape(problem.candidates, blank)), jnp.nan, stop.tol.dtype)
    history = anderson.begin(start.T, start.memory)
    remembered = () if problem.multipliers_drift else start.T
    anchor = balance.first_anchor(remembered) if problem.has_many_scales else None
    state = _State(blank, history, start.penalty, anchor, unknown, unknown[0], unknown[0])
    state, _, iterations, status = iterate(step, state, stop, measure)
    status = jnp.where(state.gap <= stop.tol, int(Status.CONVERGED), status)
    status = unless_imprecise(status, state.gap, stop.tol)

    best, trial = _best(state.objectives, stop.tol), state.trial
    candidate = jax.tree.map(
        lambda *x: jax.lax.select_n(best, *jnp.broadcast_arrays(*x)), *problem.candidates(trial)
    )
    point = problem.lift(candidate, _shrunk(problem.dual_point(trial), state.excess))
    return point, Report(state.objectives[best], state.gap, iterations, status), trial


def plain_steps(problem: Splitting, start: Start, count: int) -> Trial:
    """A few steps with no acceleration and no certificate: a far smaller program."""

    def step(_: int, state: tuple[Blocks, Trial]) -> tuple[Blocks, Trial]:
        trial = _both_steps(problem, state[0], start.penalty, state[1].first.ridge)
        return _update(trial), trial

    return jax.lax.fori_loop(0, count, step, varying_alike((start.T, _blank(problem, start))))[1]


def steps_in_basis(problem: Any, T: Blocks, penalty: Array, last: Trial, count: int) -> Blocks:
    """Steps whose ``shrink`` is given the last singular vectors, and so needs no decomposition.

    A true step never raises the residual, so stop if one does.
    """

    def step(state: tuple) -> tuple:
        T, ridge, before, done = state
        first = problem.fit(T, penalty, ridge)
        second = problem.shrink(reflected(T, first), penalty, last.vectors)[0]
        trial = Trial(T, penalty, first, second, None)
        size = anderson.squared_norm(residual(trial))
        T = jax.tree.map(lambda *x: jnp.where(size < before, *x), _update(trial), T)
        return T, first.ridge, size, jnp.where(size < before, done + 1, count)

    before = anderson.squared_norm(residual(last))
    state = T, last.first.ridge, before, jnp.where(before > 0, 0, count)
    return while_loop(lambda state: state[3] < count, step, state)[0]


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


def _shrunk(Y: Any, excess: Scalar) -> Any:
    return jax.tree.map(lambda part: part / excess, Y)


def _best(objectives: Array, tol: Scalar) -> Scalar:
    """The first candidate that is best up to rounding. A tight ``tol`` allows less of that."""
    rounding = jnp.clip(tol / 16, 4 * eps(objectives), 16 * eps(objectives))
    return jnp.argmax(objectives <= objectives.min() * (1 + rounding)).astype(jnp.int32)


def _at_penalty(trial: Trial, penalty: Array) -> Blocks:
    """The ``T`` that implies the trial's multiplier at another penalty."""
    moves = jax.tree.map(jnp.subtract, trial.first.blocks, trial.T)
    return jax.tree.map(jnp.subtract, trial.second, weighted(moves, trial.penalty / penalty))
