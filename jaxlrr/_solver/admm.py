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
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import cond, fori_loop, in_numpy, xp
from jaxlrr._backend.types import Blocks, Scalar
from jaxlrr._linalg.basics import divide, eps, norm, root
from jaxlrr._solver.loop import (
    History,
    Run,
    Stop,
    accelerate,
    repeat,
    restart_if,
    squared_norm,
    start_history,
    status_of,
)
from jaxlrr._solver.model import (
    RELAXATION,
    Certificate,
    FirstStep,
    Iterate,
    Model,
    Start,
    certified_solution,
    certify,
)
from jaxlrr._solver.status import Report, Status

# A new mu costs the history of the acceleration, so it must differ by this much in logarithm.
_WORTH_CHANGING = 0.35
# Near the end mu stays as it is, but not above this gap: a poor one can stall there.
_NEAR_THE_END = 4e-4
# How far mu may move from its first value, lest it overflow on a block that stays zero.
_MU_RANGE = 1e6
# Without convexity the steps can cycle. A least mu that grows by this factor a step ends that.
_GROWTH = 1.02
# Each balancing changes mu by at most this factor, so that one odd step cannot throw it far off.
_GREATEST_FACTOR = 4
#: A step that moves ``T`` by less than this many eps may be only rounding.
ROUNDING = 32
# Such steps have stalled once this many of them have not cut the error by a tenth.
_PATIENCE = 64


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


def relaxed_update(iterate: Iterate) -> Blocks:
    """``T + RELAXATION (second - first)``."""
    blocks = zip(iterate.T, iterate.first.blocks, iterate.second, strict=True)
    return tuple(T + RELAXATION * (second - first) for T, first, second in blocks)


def residual(iterate: Iterate) -> Blocks:
    """``second - first``, in the metric where the iteration is non-expansive."""
    return scale_blocks(difference(iterate.second, iterate.first.blocks), xp.sqrt(iterate.mu))


class Checkpoint(NamedTuple):
    """Where the iteration was when ``mu`` was last balanced."""

    blocks: Blocks  # These two are empty, unless the rule for mu measures changes.
    multipliers: Blocks
    step: Scalar


class State(NamedTuple):
    """All that one step hands to the next."""

    iterate: Iterate  # The last step's T, first and second.
    history: History  # With the next step's T.
    mu: Array  # For the next step.
    mu_range: Array  # Its least and its greatest value.
    steps: Scalar
    checkpoint: Checkpoint
    certificate: Certificate  # At the last measurement.
    least_error: Scalar  # The least error so far, to within a tenth...
    least_error_at: Scalar  # ...and the step that reached it.


class Admm(NamedTuple):
    """The method on one model. It runs until the gap is within ``stop.tol``.

    It also goes on until a step moves ``T`` by less than the fraction ``settle``, or steps stall.
    """

    model: Model
    stop: Stop
    settle: Scalar | float = xp.inf

    def run(self, point: Any = None) -> tuple[Any, Report, Iterate]:
        """Solve, perhaps from an earlier ``point``: the best point, its report, the last step."""
        run = repeat(self.step, self.init(point), self.stop, self.measure)
        if in_numpy() and run.steps == 0:  # Then the iterate is still blank.
            return *self.solution(run), run.state.iterate
        return *self._result(run.state, run.steps), run.state.iterate

    def init(self, point: Any) -> State:
        """The state before the first step. Its iterate is blank, so that it costs no step."""
        start = self.model.constraint.start(point)
        mu, measures_changes = start.mu, "changes" in self.model.constraint.mu_rule
        zero = jax.tree.map(xp.zeros_like, start.T) if measures_changes else ()
        ends = (1 / _MU_RANGE, _MU_RANGE) if self.model.is_convex else (1 / 4, 1 / eps(mu))
        return State(
            iterate=_blank(self.model, start),
            history=start_history(start.T, start.memory),
            mu=mu,
            mu_range=xp.stack([mu * end for end in ends]),
            steps=xp.int32(0),
            checkpoint=Checkpoint(zero, zero, xp.int32(0)),
            certificate=Certificate.unknown(mu.dtype),
            least_error=xp.full_like(mu[0], xp.inf),
            least_error_at=xp.int32(0),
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
            inner = scale_blocks(difference(moved, T), xp.sqrt(mu) / RELAXATION)
            change = jax.tree.map(xp.add, change, inner)
        history, size = accelerate(state.history, relaxed_update(iterate), change)
        state = state._replace(iterate=iterate, history=history, steps=state.steps + 1)

        if not model.is_convex:
            least, greatest = state.mu_range
            least = xp.minimum(_GROWTH * least, greatest)
            state = state._replace(mu_range=xp.stack([least, greatest]))

        if model.constraint.mu_rule != "sizes":  # That rule waits until the gap is measured.
            # Balancing grows rarer, so that the iteration can converge.
            is_due = state.steps - state.checkpoint.step >= state.checkpoint.step // 6
            state = cond(is_due, self._with_new_mu, lambda state: state, state)
        length = norm(xp.sqrt(mu) * lengths_of(moved))
        return state, divide(size, xp.where(length > 0, length, size))

    def measure(self, state: State, movement: Scalar) -> tuple[State, Scalar]:
        """Measure the gap. Also gives the error that the loop holds against ``stop.tol``."""
        tol = self.stop.tol
        certificate = stop_gradient(certify(self.model, state.iterate, movement, tol))
        state, error = state._replace(certificate=certificate), certificate.error
        has_failed = (error <= tol) & (certificate.status != int(Status.CONVERGED))
        error = xp.where(has_failed, error, xp.maximum(error, tol * movement / self.settle))
        state, error = self._unless_stalled(state, movement, stop_gradient(error))
        is_due = self.model.constraint.mu_rule == "sizes"
        return self._with_new_mu(state) if is_due else state, error

    def _unless_stalled(
        self, state: State, movement: Scalar, error: Scalar
    ) -> tuple[State, Scalar]:
        """If the steps are down to rounding and gain nothing, lower ``mu``, or stop settling.

        A multiplier is ``mu`` times a difference, and so is its rounding. Balancing raises ``mu``
        without end for a block that has come to rest, as the sparse error of clean data does.
        A solve whose gap is open goes on, since beside a large offset such steps can still be real.
        """
        least, greatest = state.mu_range
        gains = error < 0.9 * state.least_error
        is_stalled = ~gains & (state.steps - state.least_error_at >= _PATIENCE)
        is_stalled = is_stalled & (movement <= ROUNDING * eps(movement)) & self.model.is_convex
        first_mu, is_met = least * _MU_RANGE, state.certificate.error <= self.stop.tol
        retries = is_stalled & ~is_met & (state.mu > 2 * first_mu).any()
        greatest = xp.where(retries, xp.maximum(state.mu / 16, first_mu), greatest)

        return state._replace(
            mu_range=xp.stack([least, greatest]),
            least_error=xp.where(retries, xp.inf, xp.where(gains, error, state.least_error)),
            least_error_at=xp.where(gains | retries, state.steps, state.least_error_at),
        ), xp.where(is_stalled & is_met, 0, error)

    def solution(self, run: Run) -> tuple[Any, Report]:
        """Certify a run's last iterate. Before the first step, that is the one at the start."""
        state = run.state

        def at_start() -> Iterate:
            warm_start = state.iterate.first.warm_start
            return both_steps(self.model, state.history.iterate, state.mu, warm_start)

        iterate = cond(run.steps == 0, at_start, lambda: state.iterate)
        certificate = certify(self.model, iterate, run.estimate, self.stop.tol)
        return self._result(state._replace(iterate=iterate, certificate=certificate), run.steps)

    def _result(self, state: State, steps: Scalar) -> tuple[Any, Report]:
        found = state.certificate
        status = status_of(found.error, self.stop.tol)
        status = xp.where(status == int(Status.CONVERGED), found.status, status)
        report = Report(found.objective, found.gap, steps, status)
        return certified_solution(self.model, state.iterate, found), report

    def _with_new_mu(self, state: State) -> State:
        """Take the balanced ``mu`` if that pays, with the ``T`` that keeps the multipliers."""
        iterate, last = state.iterate, state.checkpoint
        multipliers = scale_blocks(difference(iterate.first.blocks, iterate.T), iterate.mu)
        mu = balance_mu(self.model.constraint.mu_rule, iterate, multipliers, last)
        kept = (iterate.second, multipliers) if last.blocks else ((), ())
        each = zip(self.model.terms, multipliers, iterate.second, strict=False)
        greatest = xp.array([term.greatest_mu(G, x) for term, G, x in each], mu.dtype)
        greatest = xp.minimum(greatest, self.model.constraint.greatest_mu(multipliers))
        mu = xp.clip(xp.minimum(mu, greatest), *state.mu_range)
        pays = xp.abs(xp.log(mu / iterate.mu)).max() > _WORTH_CHANGING
        pays = pays & ~(state.certificate.gap <= xp.minimum(4 * self.stop.tol, _NEAR_THE_END))
        pays = pays | (iterate.mu > 2 * state.mu_range[1]).any()
        T = difference(iterate.second, scale_blocks(multipliers, 1 / mu))
        history = restart_if(pays, state.history, T)
        mu = xp.where(pays, mu, iterate.mu)
        return state._replace(history=history, mu=mu, checkpoint=Checkpoint(*kept, state.steps))


def balance_mu(rule: str, iterate: Iterate, multipliers: Blocks, last: Checkpoint) -> Array:
    """Move each block's ``mu`` halfway, in logarithm, to an estimate of its best value.

    That is ``||Y - Y*|| / ||Z - Z*||``: the distance of the multiplier from its optimum, over that
    of its block. Those distances are not known, and the ``rule`` says what stands for them.

    - ``"sizes"``: the distances from zero. That serves a smooth problem, which ends in a few steps.
    - ``"changes"``: the distances covered since the ``last`` balancing (Applegate et al. 2021).
      With an l1 error, a few large entries dominate the sizes, though they converge at once.
    - ``"drift"``: the sizes again, with a bias to a higher ``mu``. It is for multipliers that are
      far from unique, and drift among equally good values. A higher ``mu`` speeds that drift, so
      on the changes it would raise itself without end.
    - ``"bounded changes"``: the changes, but with their ratio kept between 0.7 and 2 times that of
      the sizes. It is for a model of which nothing is known.
    """
    primal, dual = lengths_of(iterate.first.blocks), lengths_of(multipliers)
    by_sizes, greatest = divide(dual, primal), xp.asarray(_GREATEST_FACTOR)
    if rule == "drift":
        dual = dual * 3
    elif rule != "sizes":
        primal = lengths_of(difference(iterate.second, last.blocks))
        dual = lengths_of(difference(multipliers, last.multipliers))
    if rule == "bounded changes":
        dual = xp.clip(dual, 0.7 * by_sizes * primal, 2 * by_sizes * primal)
        # A block that rests, as at zero, would raise its mu without end. Once its residual is
        # under a hundredth of the whole, that only makes the first step ill-conditioned.
        squares = lengths_of(residual(iterate)) ** 2
        greatest = xp.where(squares < squares.sum() / 100, 1, greatest)
    factor = xp.where(primal == 0, xp.inf, root(1.5 * divide(dual, primal) / iterate.mu))
    return iterate.mu * xp.clip(factor, 1 / _GREATEST_FACTOR, greatest)


def plain_steps(model: Model, start: Start, count: int) -> Iterate:
    """The last of ``count`` steps with no acceleration and no gap: a far smaller program."""

    def one_step(_: int, state: tuple[Blocks, Iterate]) -> tuple[Blocks, Iterate]:
        T, last = state
        iterate = both_steps(model, T, start.mu, last.first.warm_start)
        return relaxed_update(iterate), iterate

    return fori_loop(0, count, one_step, (start.T, _blank(model, start)))[1]


def _blank(model: Model, start: Start) -> Iterate:
    """An iterate that holds only a warm start. In a compiled loop, it needs the true shapes."""
    if in_numpy():
        return Iterate(start.T, start.mu, FirstStep(start.T, None, start.warm_start), start.T, None)
    shapes = jax.eval_shape(partial(both_steps, model), start.T, start.mu, start.warm_start)
    zero = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)
    return zero._replace(first=zero.first._replace(warm_start=start.warm_start))


def _steps_in_last_vectors(model: Model, T: Blocks, mu: Array, last: Iterate) -> Blocks:
    """Steps whose proxes reuse the last singular vectors, and so need no decomposition.

    A true step never raises the residual. If one of these does, the rest are skipped.
    """

    def inner_step(T: Blocks, warm_start: Any, last_size: Scalar) -> tuple:
        iterate = both_steps(model, T, mu, warm_start, last.vectors)
        size = squared_norm(residual(iterate))
        T = jax.tree.map(partial(xp.where, size < last_size), relaxed_update(iterate), T)
        return T, iterate.first.warm_start, xp.where(size < last_size, size, 0)

    def unless_stopped(_: int, state: tuple) -> tuple:
        _T, _warm_start, last_size = state
        return cond(last_size > 0, inner_step, lambda *state: state, *state)

    state = T, last.first.warm_start, squared_norm(residual(last))
    return fori_loop(0, model.reusing_steps, unless_stopped, state)[0]


def scale_blocks(blocks: Blocks, weights: Array) -> Blocks:
    """Scale each block by its own weight."""
    return tuple(block * weights[i] for i, block in enumerate(blocks))


def difference(a: Blocks, b: Blocks) -> Blocks:
    """``a - b``, block by block."""
    return jax.tree.map(xp.subtract, a, b)


def lengths_of(blocks: Blocks) -> Array:
    """The Frobenius norm of each block."""
    return xp.array([norm(x) for x in blocks])
