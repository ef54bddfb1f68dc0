"""The augmented Lagrangian method with two steps (ADMM), stopped on a duality gap.

In its Douglas-Rachford form, the unknowns and their multipliers share one variable ``T``:

    first  = the nearest point to T that meets the constraint      the update of Z and E
    second = each term's prox, at 2 first - T                      the update of J
    T     += RELAXATION (second - first)                           the update of the multipliers

At a fixed point ``first = second`` is the optimum, with the multipliers ``mu (first - T)``.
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
from jaxlrr._solver.certificate import certified_solution, certify
from jaxlrr._solver.loop import Run, Stop, repeat, status_of
from jaxlrr._solver.model import RELAXATION, Certificate, FirstStep, Iterate, Model, Start
from jaxlrr._solver.mu import Checkpoint, balanced, first_checkpoint, lengths_of, multipliers_of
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


def both_steps(model: Model, T: Blocks, mu: Array, warm_start: Any, vectors: Any = None) -> Iterate:
    """The first step from ``T``, and the second from that."""
    return second_step(model, T, mu, model.constraint.first_step(T, mu, warm_start), vectors)


def second_step(
    model: Model, T: Blocks, mu: Array, first: FirstStep, vectors: Any = None
) -> Iterate:
    """Each term's prox, at ``2 first - T``. They may reuse earlier singular ``vectors``."""
    each = enumerate(zip(model.terms, Iterate(T, mu, first, (), ()).reflected, strict=False))
    proxes = [term.prox(M, 1 / mu[i], vectors and vectors[i]) for i, (term, M) in each]
    return Iterate(T, mu, first, *zip(*proxes, strict=True))


def relaxed(iterate: Iterate) -> Blocks:
    """``T + RELAXATION (second - first)``."""
    blocks = zip(iterate.T, iterate.first.blocks, iterate.second, strict=True)
    return tuple(T + RELAXATION * (second - first) for T, first, second in blocks)


def residual(iterate: Iterate) -> Blocks:
    """``second - first``, in the metric where the iteration is non-expansive."""
    return weighted(difference(iterate.second, iterate.first.blocks), jnp.sqrt(iterate.mu))


class State(NamedTuple):
    """All that one step hands to the next."""

    iterate: Iterate  # The last step's T, first and second.
    history: anderson.History  # With the next step's T.
    mu: Array  # For the next step.
    mu_range: Array  # Its least and its greatest value.
    checkpoint: Checkpoint | None
    certificate: Certificate  # At the last measurement.


class Admm(NamedTuple):
    """The method on one model. It runs until the gap is within ``stop.tol``.

    It also goes on until a step moves ``T`` by less than the fraction ``settle``.
    """

    model: Model
    stop: Stop
    settle: Scalar | float = jnp.inf

    def run(self, point: Any = None) -> tuple[Any, Report, Iterate]:
        """Solve, perhaps from an earlier ``point``: the best point, its report, the last step."""
        run = repeat(self.step, self.init(point), self.stop, self.measure)
        return *self._result(run.state, run.steps), run.state.iterate

    def init(self, point: Any) -> State:
        """The state before the first step. Its iterate is zero, so no step is compiled for it."""
        start = self.model.constraint.start(point)
        mu = start.mu
        ends = (1 / _MU_RANGE, _MU_RANGE) if self.model.is_convex else (1 / 4, 1 / eps(mu))
        return State(
            iterate=_blank(self.model, start),
            history=anderson.begin(start.T, start.memory),
            mu=mu,
            mu_range=jnp.stack([mu * end for end in ends]),
            checkpoint=first_checkpoint(start),
            certificate=Certificate.unknown(mu.dtype),
        )

    def step(self, state: State) -> tuple[State, Scalar]:
        """One iteration. Also gives how far it moved ``T``, relative to its size."""
        model, T, mu, last = self.model, state.history.iterate, state.mu, state.iterate
        if model.reusing_steps:
            moved = _steps_in_last_vectors(model, T, mu, last)
        else:
            moved = model.constraint.inner_steps(T, mu)
        iterate = both_steps(model, moved, mu, last.first.warm_start)

        change = residual(iterate)
        if moved is not T:  # The acceleration takes the inner steps as a part of this one.
            inner = weighted(difference(moved, T), jnp.sqrt(mu) / RELAXATION)
            change = jax.tree.map(jnp.add, change, inner)
        history, size = anderson.record(state.history, relaxed(iterate), change)
        state = state._replace(iterate=iterate, history=history)

        if not model.is_convex:
            least, greatest = state.mu_range
            least = jnp.minimum(_GROWTH * least, greatest)
            state = state._replace(mu_range=jnp.stack([least, greatest]))

        if (checkpoint := state.checkpoint) is not None:
            checkpoint = checkpoint._replace(current_step=checkpoint.current_step + 1)
            state = state._replace(checkpoint=checkpoint)
            state = lax.cond(checkpoint.is_due, self._with_new_mu, lambda state: state, state)
        length = norm(jnp.sqrt(mu) * lengths_of(moved))
        return state, divide(size, jnp.where(length > 0, length, size))

    def measure(self, state: State, movement: Scalar) -> tuple[State, Scalar]:
        """Measure the gap. Also gives the error that the loop holds against ``stop.tol``."""
        tol = self.stop.tol
        certificate = lax.stop_gradient(certify(self.model, state.iterate, movement, tol))
        state, error = state._replace(certificate=certificate), certificate.error
        has_failed = (error <= tol) & (certificate.status != int(Status.CONVERGED))
        error = jnp.where(has_failed, error, jnp.maximum(error, tol * movement / self.settle))
        return self._with_new_mu(state) if state.checkpoint is None else state, error

    def solution(self, run: Run) -> tuple[Any, Report]:
        """Certify a run's last iterate. Before the first step, that is the one at the start."""
        state = run.state

        def at_start() -> Iterate:
            warm_start = state.iterate.first.warm_start
            return both_steps(self.model, state.history.iterate, state.mu, warm_start)

        iterate = lax.cond(run.steps == 0, at_start, lambda: state.iterate)
        certificate = certify(self.model, iterate, run.estimate, self.stop.tol)
        return self._result(state._replace(iterate=iterate, certificate=certificate), run.steps)

    def _result(self, state: State, steps: Scalar) -> tuple[Any, Report]:
        found = state.certificate
        status = status_of(found.error, self.stop.tol)
        status = jnp.where(status == int(Status.CONVERGED), found.status, status)
        report = Report(found.objective, found.gap, steps, status)
        return certified_solution(self.model, state.iterate, found), report

    def _with_new_mu(self, state: State) -> State:
        """Take the balanced ``mu`` if that pays, with the ``T`` that keeps the multipliers."""
        iterate, multipliers = state.iterate, multipliers_of(state.iterate)
        mu, checkpoint = balanced(iterate, state.checkpoint)
        each = zip(self.model.terms, multipliers, iterate.second, strict=False)
        greatest = jnp.array([term.greatest_mu(G, x) for term, G, x in each], mu.dtype)
        mu = jnp.clip(jnp.minimum(mu, greatest), *state.mu_range)
        pays = jnp.abs(jnp.log(mu / iterate.mu)).max() > _WORTH_CHANGING
        pays &= ~(state.certificate.gap <= jnp.minimum(4 * self.stop.tol, _NEAR_THE_END))
        T = difference(iterate.second, weighted(multipliers, 1 / mu))
        history = anderson.restart_if(pays, state.history, T)
        mu = jnp.where(pays, mu, iterate.mu)
        return state._replace(history=history, mu=mu, checkpoint=checkpoint)


def plain_steps(model: Model, start: Start, count: int) -> Iterate:
    """The last of ``count`` steps with no acceleration and no gap: a far smaller program."""

    def one_step(_: int, state: tuple[Blocks, Iterate]) -> tuple[Blocks, Iterate]:
        T, last = state
        iterate = both_steps(model, T, start.mu, last.first.warm_start)
        return varying_alike((relaxed(iterate), iterate))

    return lax.fori_loop(0, count, one_step, varying_alike((start.T, _blank(model, start))))[1]


def _blank(model: Model, start: Start) -> Iterate:
    """An iterate of zeros, but for its warm start."""
    shapes = jax.eval_shape(partial(both_steps, model), start.T, start.mu, start.warm_start)
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return zero._replace(first=zero.first._replace(warm_start=start.warm_start))


def _steps_in_last_vectors(model: Model, T: Blocks, mu: Array, last: Iterate) -> Blocks:
    """Steps whose proxes reuse the last singular vectors, and so need no decomposition.

    A true step never raises the residual. If one of these does, the rest are skipped.
    """

    def inner_step(T: Blocks, warm_start: Any, last_size: Scalar) -> tuple:
        iterate = both_steps(model, T, mu, warm_start, last.vectors)
        size = anderson.squared_norm(residual(iterate))
        T = jax.tree.map(partial(jnp.where, size < last_size), relaxed(iterate), T)
        return T, iterate.first.warm_start, jnp.where(size < last_size, size, 0)

    def unless_stopped(_: int, state: tuple) -> tuple:
        _T, _warm_start, last_size = state
        return lax.cond(last_size > 0, inner_step, lambda *state: state, *state)

    state = varying_alike((T, last.first.warm_start, anderson.squared_norm(residual(last))))
    return lax.fori_loop(0, model.reusing_steps, unless_stopped, state)[0]


def weighted(blocks: Blocks, weights: Array) -> Blocks:
    """Scale each block by its own weight."""
    return tuple(block * weights[i] for i, block in enumerate(blocks))


def difference(a: Blocks, b: Blocks) -> Blocks:
    """``a - b``, block by block."""
    return jax.tree.map(jnp.subtract, a, b)
