"""The one loop under every iterative method: stopping, the count of steps and the status."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlrr._solution import Status
from jaxlrr._tracing import while_loop

State = TypeVar("State")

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


def repeat(
    step: Callable[[State], tuple[State, Array]],
    state: State,
    stop: Stop,
    measure: Callable[[State, Array], tuple[State, Array]] = lambda state, error: (state, error),
) -> tuple[State, Array, Array]:
    """Repeat ``step`` until the error is within ``stop.tol``: the state, the count and the status.

    ``step`` returns a cheap estimate of the error with the new state. ``measure`` turns the two
    into the true error, and may cost as much as a step, so it runs only when the estimate
    predicts success or a period has passed.
    """
    unknown = jnp.full_like(stop.tol, jnp.inf)

    def unfinished(carry: tuple) -> Array:
        _, error, count, _ = carry
        return (error > stop.tol) & (count < stop.max_iter)

    def advance(carry: tuple) -> tuple:
        state, _, start, ratio = carry

        def early(inner: tuple) -> Array:
            _, estimate, count = inner
            within_period = (count - start < _PERIOD) & (count < stop.max_iter)
            return (count == start) | ((estimate * ratio > stop.tol) & within_period)

        state, estimate, count = while_loop(
            early, lambda inner: (*step(inner[0]), inner[2] + 1), (state, unknown, start)
        )
        state, error = measure(state, estimate)
        return state, error, count, error / estimate

    first = state, unknown, jnp.int32(0), jnp.full_like(stop.tol, _FIRST_RATIO)
    state, error, count, _ = while_loop(unfinished, advance, first)
    status = jnp.where(jnp.isnan(error), int(Status.BREAKDOWN), int(Status.MAX_ITER))
    status = jnp.where(jnp.isfinite(error) & (error <= stop.tol), int(Status.CONVERGED), status)
    return state, count, status.astype(jnp.int32)
