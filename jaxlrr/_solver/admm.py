"""The augmented Lagrangian method with two blocks (ADMM), stopped on a duality gap.

In its Douglas-Rachford form, the unknown and its multiplier share one variable ``T``:

    first  = fit(T)                            the update of Z and E, which tie to the data
    second = shrink(2 first - T)               the update of J, by singular value thresholding
    T     += RELAXATION (second - first)       the update of the multiplier

At a fixed point ``first = second`` is the optimum, with the multiplier ``mu (first - T)``.
docs/method.md derives each line, under the names used here.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, norm
from jaxlrr._solution import Report, Status
from jaxlrr._solver import anderson
from jaxlrr._solver.certificate import Certificate, certify, solution_of, unless_imprecise
from jaxlrr._solver.loop import Run, Stop, repeat, status_of
from jaxlrr._solver.mu import Review, balanced, first_review
from jaxlrr._solver.problem import Point
from jaxlrr._solver.splitting import RELAXATION, Fit, Iterate, Splitting, Start
from jaxlrr._tracing import varying_alike
from jaxlrr._types import Blocks, Scalar

# A new mu costs the history of the acceleration, so it must differ by this much in logarithm.
_WORTH_CHANGING = 0.35
# Near the end mu stays as it is, but not above this gap: a poor one can stall there.
_NEAR_THE_END = 4e-4
# How far mu may move from its first value, lest it overflow on a block that stays zero.
_MU_RANGE = 1e6
# Without convexity the steps can cycle. A least mu that grows by this factor a step ends that.
_GROWTH = 1.02


class State(NamedTuple):
    """All that one step hands to the next."""

    iterate: Iterate  # The last step's T, first and second.
    history: anderson.History  # With the next step's T.
    mu: Array  # For the next step.
    mu_range: Array  # Its least and its greatest value.
    review: Review | None
    certificate: Certificate  # At the last measurement.


def step(splitting: Splitting, stop: Stop, state: State) -> tuple[State, Scalar]:
    """One iteration. Also gives how far it moved ``T``, relative to its size."""
    T, mu = state.history.iterate, state.mu
    moved = splitting.inner_steps(T, mu, state.iterate)
    iterate = both_steps(splitting, moved, mu, state.iterate.first.ridge)

    change = residual(iterate)
    if moved is not T:  # The acceleration takes the inner steps as a part of this one.
        inner = weighted(_difference(moved, T), jnp.sqrt(mu) / RELAXATION)
        change = jax.tree.map(jnp.add, change, inner)
    history, size = anderson.record(state.history, relaxed(iterate), change)
    state = state._replace(iterate=iterate, history=history)

    if not splitting.is_convex:
        least, greatest = state.mu_range
        least = jnp.minimum(_GROWTH * least, greatest)
        state = state._replace(mu_range=jnp.stack([least, greatest]))

    if state.review is not None:
        state = state._replace(review=(review := state.review.one_step_later()))
        state = lax.cond(review.is_due, partial(_update_mu, splitting, stop), lambda x: x, state)
    return state, divide(size, norm(jnp.sqrt(mu) * jnp.stack([norm(x) for x in moved])))


def both_steps(splitting: Splitting, T: Blocks, mu: Array, ridge: Any) -> Iterate:
    """``first = fit(T)``, and the second step from that."""
    return second_step(splitting, T, mu, splitting.fit(T, mu, ridge))


def second_step(splitting: Splitting, T: Blocks, mu: Array, first: Fit) -> Iterate:
    """``second = shrink(2 first - T)``."""
    return Iterate(T, mu, first, *splitting.shrink(reflected(T, first), mu))


def reflected(T: Blocks, first: Fit) -> Blocks:
    """``2 first - T``."""
    return jax.tree.map(lambda x, t: 2 * x - t, first.blocks, T)


def relaxed(iterate: Iterate) -> Blocks:
    """``T + RELAXATION (second - first)``."""
    blocks = zip(iterate.T, iterate.first.blocks, iterate.second, strict=True)
    return tuple(T + RELAXATION * (second - first) for T, first, second in blocks)


def residual(iterate: Iterate) -> Blocks:
    """``second - first``, in the metric where the iteration is non-expansive."""
    return weighted(_difference(iterate.second, iterate.first.blocks), jnp.sqrt(iterate.mu))


def init(splitting: Splitting, start: Start) -> State:
    """The state before the first step. Its iterate is zero, so no step is compiled for it."""
    T, mu, ridge, memory = start
    iterate = _blank(splitting, T, mu, ridge)
    review = first_review(T, splitting.multipliers_drift) if splitting.has_many_scales else None
    ends = (1 / _MU_RANGE, _MU_RANGE) if splitting.is_convex else (1 / 4, 1 / eps(mu))
    mu_range = jnp.stack([mu * end for end in ends])
    history, certificate = anderson.begin(T, memory), Certificate.unknown(mu.dtype)
    return State(iterate, history, mu, mu_range, review, certificate)


def _blank(splitting: Splitting, T: Blocks, mu: Array, ridge: Any) -> Iterate:
    """An iterate of zeros, but for its ``ridge``."""
    shapes = jax.eval_shape(partial(both_steps, splitting), T, mu, ridge)
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return zero._replace(first=zero.first._replace(ridge=ridge))


def at_start(splitting: Splitting, state: State) -> Iterate:
    """The true iterate of a state that `init` gave."""
    return both_steps(splitting, state.history.iterate, state.mu, state.iterate.first.ridge)


def measure(
    splitting: Splitting, stop: Stop, settle: Scalar | float, state: State, movement: Scalar
) -> tuple[State, Scalar]:
    """Measure the gap. Also gives the error that the loop holds against ``stop.tol``."""
    certificate, error = lax.stop_gradient(certify(splitting, state.iterate, stop.tol))
    state = state._replace(certificate=certificate)
    # Until the gap is within tol, the steps are the same whether or not they must also settle.
    error = jnp.where(error <= stop.tol, jnp.maximum(error, stop.tol * movement / settle), error)
    error = error if splitting.is_convex else movement
    return _update_mu(splitting, stop, state) if state.review is None else state, error


def minimise(
    splitting: Splitting, start: Start, stop: Stop, settle: Scalar | float = jnp.inf
) -> tuple[Point, Report, Iterate]:
    """Step until the gap is within ``stop.tol``: the best point, its report, the last iterate.

    It also goes on until a step moves ``T`` by less than the fraction ``settle``.
    """
    one_step, gap = partial(step, splitting, stop), partial(measure, splitting, stop, settle)
    run = repeat(one_step, init(splitting, start), stop, gap)
    return *result(splitting, stop, run), run.state.iterate


def result(splitting: Splitting, stop: Stop, run: Run) -> tuple[Point, Report]:
    """The best point and its report, for a run that has just been measured."""
    certificate, status = run.state.certificate, status_of(run.error, stop.tol)
    if splitting.is_convex:
        status = jnp.where(certificate.gap <= stop.tol, int(Status.CONVERGED), status)
        status = unless_imprecise(status, certificate.gap, stop.tol)
    report = Report(certificate.objective, certificate.gap, run.steps, status)
    return solution_of(splitting, run.state.iterate, certificate), report


def plain_steps(splitting: Splitting, T: Blocks, mu: Array, ridge: Any, count: int) -> Iterate:
    """The last of ``count`` steps with no acceleration and no gap: a far smaller program."""

    def one_step(_: int, state: tuple[Blocks, Iterate]) -> tuple[Blocks, Iterate]:
        iterate = both_steps(splitting, state[0], mu, state[1].first.ridge)
        return varying_alike((relaxed(iterate), iterate))

    return lax.fori_loop(0, count, one_step, varying_alike((T, _blank(splitting, T, mu, ridge))))[1]


def steps_in_basis(splitting: Any, T: Blocks, mu: Array, last: Iterate, count: int) -> Blocks:
    """Steps whose ``shrink`` is given the last singular vectors, and so needs no decomposition.

    A true step never raises the residual, so stop if one does.
    """

    def inner_step(T: Blocks, ridge: Any, before: Scalar) -> tuple:
        first = splitting.fit(T, mu, ridge)
        second = splitting.shrink(reflected(T, first), mu, last.vectors)[0]
        iterate = Iterate(T, mu, first, second, None)
        size = anderson.squared_norm(residual(iterate))
        T = jax.tree.map(lambda *x: jnp.where(size < before, *x), relaxed(iterate), T)
        return T, first.ridge, jnp.where(size < before, size, 0)

    def unless_stopped(_: int, state: tuple) -> tuple:
        return lax.cond(state[2] > 0, inner_step, lambda *state: state, *state)

    state = varying_alike((T, last.first.ridge, anderson.squared_norm(residual(last))))
    return lax.fori_loop(0, count, unless_stopped, state)[0]


def weighted(blocks: Blocks, weights: Array) -> Blocks:
    """Scale each block by its own weight."""
    return tuple(block * weights[i] for i, block in enumerate(blocks))


def _update_mu(splitting: Splitting, stop: Stop, state: State) -> State:
    """Take the balanced ``mu`` if that pays, with the ``T`` that keeps the multiplier as it is."""
    iterate = state.iterate
    mu, review = balanced(iterate, state.review, splitting.multipliers_drift)
    mu = jnp.clip(splitting.limited(mu, iterate), *state.mu_range)
    change = jnp.abs(jnp.log(mu / iterate.mu)).max() > _WORTH_CHANGING
    change &= ~(state.certificate.gap <= jnp.minimum(4 * stop.tol, _NEAR_THE_END))
    scaled_multiplier = weighted(_difference(iterate.first.blocks, iterate.T), iterate.mu / mu)
    T = _difference(iterate.second, scaled_multiplier)
    history = anderson.restart_if(change, state.history, T)
    return state._replace(history=history, mu=jnp.where(change, mu, iterate.mu), review=review)


def _difference(a: Blocks, b: Blocks) -> Blocks:
    return jax.tree.map(jnp.subtract, a, b)
