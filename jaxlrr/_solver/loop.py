"""The one loop under every iterative method: stopping, the count of steps and the status.

A method's ``step`` returns a cheap estimate of its error with the new state. Its ``measure`` turns
the two into the true error, and may cost as much as a step, so it runs only when the estimate
predicts success or a period has passed.

A method may also keep a `History`, for Anderson acceleration of its steps.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import callers_dtype, cond, fori_loop, varying_alike, while_loop, xp
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Blocks
from jaxlrr._boundary import checks
from jaxlrr._linalg.basics import eps, root
from jaxlrr._solver.status import Status

Step = Callable[[Any], tuple[Any, Array]]
Measure = Callable[[Any, Array], tuple[Any, Array]]

# The longest run of steps between two measurements, in case the estimate misleads.
_PERIOD = 16
# The first guess at error / estimate. It is low, as a failed measurement supplies the true ratio.
_FIRST_RATIO = 0.06


class Stop(NamedTuple):
    """Stop at an error of ``tol``, or after ``max_iter`` steps."""

    tol: Array
    max_iter: Any

    def only_if(self, valid: Array) -> "Stop":
        """Take no step on invalid input, so that it cannot hold up the other lanes of a vmap."""
        return Stop(self.tol, xp.where(valid & (self.tol >= 0), self.max_iter, 0))


def checked_stop(tol: Any, max_iter: Any, dtype: DTypeLike, most_steps: int) -> Stop:
    """``tol`` and ``max_iter``, checked and with their defaults."""
    tol = (1e-6 if dtype == np.float64 else 1e-4) if tol is None else tol
    max_iter = most_steps if max_iter is None else max_iter
    if not is_traced(max_iter):
        max_iter = np.int32(checks.integer("max_iter", max_iter, 1))
    return Stop(checks.positive("tol", tol, dtype, or_zero=True), max_iter)


class Run(NamedTuple):
    """A method's state after some steps, and what is known of its error."""

    state: Any
    steps: Array
    estimate: Array
    measured_at: Array  # The steps at the last measurement...
    error: Array  # ...which found this...
    ratio: Array  # ...at this multiple of the estimate.


def begin(state: Any, stop: Stop) -> Run:
    """Before the first step."""
    unknown, zero = xp.full_like(stop.tol, xp.inf), xp.int32(0)
    return Run(state, zero, unknown, zero, unknown, xp.full_like(stop.tol, _FIRST_RATIO))


def advance(step: Step, measure: Measure, stop: Stop, run: Run) -> Run:
    """One step, and the measurement if that is due."""
    run = varying_alike(_stepped(step, run))
    return cond(_is_due(stop, run), partial(_measured, measure), lambda run: run, run)


def repeat(step: Step, state: Any, stop: Stop, measure: Measure = lambda *given: given) -> Run:
    """`advance` until the error is within ``stop.tol``.

    Under ``vmap`` a ``cond`` would measure at every step, so an inner loop takes its place.
    """

    def unfinished(run: Run) -> Array:
        return (run.error > stop.tol) & (run.steps < stop.max_iter)

    def early(run: Run) -> Array:
        # In a batch this loop also runs for the lanes that have finished, unless they say so here.
        return unfinished(run) & ((run.steps == run.measured_at) | ~_is_due(stop, run))

    def until_measured(run: Run) -> Run:
        return _measured(measure, while_loop(early, partial(_stepped, step), run))

    return while_loop(unfinished, until_measured, begin(state, stop))


def status_of(error: Array, tol: Array) -> Array:
    """The status of a run that ended with this error."""
    status = xp.where(xp.isnan(error), int(Status.BREAKDOWN), int(Status.MAX_ITER))
    converged = xp.isfinite(error) & (error <= tol)
    return xp.where(converged, int(Status.CONVERGED), status).astype(xp.int32)


def _stepped(step: Step, run: Run) -> Run:
    state, estimate = step(run.state)
    return run._replace(state=state, steps=run.steps + 1, estimate=stop_gradient(estimate))


def _is_due(stop: Stop, run: Run) -> Array:
    """A caller who steps on after success is not made to measure at every step."""
    promising = ~(run.estimate * run.ratio > stop.tol) & (run.error > stop.tol)
    return promising | (run.steps - run.measured_at >= _PERIOD)


def _measured(measure: Measure, run: Run) -> Run:
    state, error = measure(run.state, run.estimate)
    return Run(state, run.steps, run.estimate, run.steps, error, error / run.estimate)


# --- Anderson acceleration ------------------------------------------------------------------------

# Each remembered step holds two copies of the iterate. All of them get this many entries.
_BUDGET = 2**26


class History(NamedTuple):
    """The iterate, and the latest plain updates with their residuals, newest first.

    They are separate arrays, because XLA copies a stacked ring whole on every write.
    """

    iterate: Blocks
    updates: tuple[Blocks, ...]
    residuals: tuple[Blocks, ...]
    gram: Array  # The inner products of the residuals.
    steps: Array  # Since the last restart.


def start_history(blocks: Blocks, memory: int) -> History:
    """A history of up to ``memory`` steps, starting from ``blocks``."""
    affordable = _BUDGET // (2 * sum(block.size for block in blocks))
    # The tight tolerances of float64 can be out of reach with no memory at all.
    memory = min(memory, max(affordable, int(callers_dtype(blocks[0]) == xp.float64)))
    past = (jax.tree.map(xp.zeros_like, blocks),) * memory
    return History(blocks, past, past, xp.zeros((memory, memory), blocks[0].dtype), xp.int32(0))


def restart_if(condition: Array, history: History, blocks: Blocks) -> History:
    """Forget the past, and go on from ``blocks``."""
    iterate = jax.tree.map(lambda *x: xp.where(condition, *x), blocks, history.iterate)
    return history._replace(iterate=iterate, steps=xp.where(condition, 0, history.steps))


def accelerate(history: History, update: Blocks, residual: Blocks) -> tuple[History, Array]:
    """Add the iterate's plain update and residual. Also return the norm of that residual.

    The next iterate is the mixture of least residual or, if the last mixture raised the
    residual, the plain update from before it.
    """
    if not history.updates:
        return history._replace(iterate=update), root(squared_norm(residual))
    updates, residuals = (update, *history.updates), (residual, *history.residuals)
    overlaps = xp.array([inner(residual, other) for other in residuals])
    own, cross, past = overlaps[0], overlaps[1:], history.gram

    # Least squares over the differences from this residual. The ridge covers their cancellation.
    ages = np.arange(len(past))
    used, identity = ages < history.steps, np.eye(len(past), dtype=past.dtype)
    ridge = eps(own) ** 0.75 * (own + (past * identity).sum(1))
    normal = own - cross - cross[:, None] + past + ridge * identity
    normal = xp.where(used & used[:, None], normal, identity)
    weights = _solve_small(normal, xp.where(used, own - cross, 0))

    failed = (history.steps > 1) & (own > past[0, 0])
    weights = xp.where(failed, ages == 0, xp.where(xp.isfinite(weights), weights, 0))
    iterate = jax.tree.map(
        lambda new, *old: sum((weights[i] * (x - new) for i, x in enumerate(old)), new), *updates
    )
    gram = xp.vstack([overlaps, xp.column_stack([cross, past])])[:-1, :-1]
    steps = xp.where(failed, 0, history.steps + 1)
    return History(iterate, updates[:-1], residuals[:-1], gram, steps), root(own)


def inner(a: Blocks, b: Blocks) -> Array:
    """The inner product of two iterates."""
    return functools.reduce(xp.add, [(x * y).sum() for x, y in zip(a, b, strict=True)])


def squared_norm(blocks: Blocks) -> Array:
    """The sum of the squares of all entries."""
    return inner(blocks, blocks)


def _solve_small(M: Array, b: Array) -> Array:
    """Gauss-Jordan on a tiny positive definite system: LAPACK calls cost a tenth of a step."""
    rows = np.arange(len(b))[:, None]

    def eliminate(i: Array, system: Array) -> Array:
        pivot = system[i] / system[i, i]
        return xp.where(rows == i, pivot, system - system[:, i, None] * pivot)

    return fori_loop(0, len(b), eliminate, xp.column_stack([M, b]))[:, -1]
