"""The one loop under every iterative method: stopping, the count of steps and the status.

A method's ``step`` returns a cheap estimate of its error with the new state. Its ``measure`` turns
the two into the true error, and may cost as much as a step, so it runs only when the estimate
predicts success or a period has passed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._solution import Status
from jaxlrr._tracing import varying_alike, while_loop

Step = Callable[[Any], tuple[Any, Array]]
Measure = Callable[[Any, Array], tuple[Any, Array]]

# The longest run of steps between two measurements, in case the estimate misleads.
_PERIOD = 16
# The first guess at error / estimate. It is low, as a failed measurement supplies the true ratio.
_FIRST_RATIO = 0.06


class Stop(NamedTuple):
    """Stop at an error of ``tol``, or after ``max_iter`` steps."""

    tol: Array
    max_iter: Array

    def only_if(self, valid: Array) -> "Stop":
        """Take no step on invalid input, so that it cannot hold up the other lanes of a vmap."""
        return Stop(self.tol, jnp.where(valid & (self.tol >= 0), self.max_iter, 0))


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
    unknown, zero = jnp.full_like(stop.tol, jnp.inf), jnp.int32(0)
    return Run(state, zero, unknown, zero, unknown, jnp.full_like(stop.tol, _FIRST_RATIO))


def advance(step: Step, measure: Measure, stop: Stop, run: Run) -> Run:
    """One step, and the measurement if that is due."""
    run = varying_alike(_stepped(step, run))
    return lax.cond(_is_due(stop, run), partial(_measured, measure), lambda run: run, run)


def repeat(step: Step, state: Any, stop: Stop, measure: Measure = lambda *given: given) -> Run:
    """`advance` until the error is within ``stop.tol``.

    Under ``vmap`` a ``cond`` would measure at every step, so an inner loop takes its place.
    """

    def unfinished(run: Run) -> Array:
        return (run.error > stop.tol) & (run.steps < stop.max_iter)

    def early(run: Run) -> Array:
        return (run.steps == run.measured_at) | (~_is_due(stop, run) & (run.steps < stop.max_iter))

    def until_measured(run: Run) -> Run:
        return _measured(measure, while_loop(early, partial(_stepped, step), run))

    return while_loop(unfinished, until_measured, begin(state, stop))


def status_of(error: Array, tol: Array) -> Array:
    """The status of a run that ended with this error."""
    status = jnp.where(jnp.isnan(error), int(Status.BREAKDOWN), int(Status.MAX_ITER))
    converged = jnp.isfinite(error) & (error <= tol)
    return jnp.where(converged, int(Status.CONVERGED), status).astype(jnp.int32)


def _stepped(step: Step, run: Run) -> Run:
    state, estimate = step(run.state)
    return run._replace(state=state, steps=run.steps + 1, estimate=lax.stop_gradient(estimate))


def _is_due(stop: Stop, run: Run) -> Array:
    """A caller who steps on after success is not made to measure at every step."""
    promising = ~(run.estimate * run.ratio > stop.tol) & (run.error > stop.tol)
    return promising | (run.steps - run.measured_at >= _PERIOD)


def _measured(measure: Measure, run: Run) -> Run:
    state, error = measure(run.state, run.estimate)
    return Run(state, run.steps, run.estimate, run.steps, error, error / run.estimate)
