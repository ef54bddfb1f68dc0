"""The variational solver on a long matrix in memory, with the whole `Solution` at its end."""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlrr._compile import jit
from jaxlrr._linalg import blocks
from jaxlrr._linalg.basics import divide, finite, is_rounding, unit
from jaxlrr._linalg.gram_svd import Axes
from jaxlrr._models import units
from jaxlrr._solution import Solution, Status
from jaxlrr._solver import variational
from jaxlrr._solver.loop import Stop
from jaxlrr._tracing import while_loop
from jaxlrr._types import Data, Scalar

T = TypeVar("T")

#: The starting guess is made from this many samples.
SAMPLES_FOR_GUESS = 2048


class InMemory(NamedTuple):
    """`variational.Columns` for ``X / unit``."""

    X: Data
    unit: Scalar

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        return blocks.sum_over(lambda block: function(block / self.unit, *arguments), self.X)

    def estimate(self, function: Callable[..., T], *arguments: Any) -> T:
        sample = finite(blocks.sample_columns(self.X, SAMPLES_FOR_GUESS) / self.unit)
        weight = jnp.full_like(self.unit, self.X.shape[1] / sample.shape[1])
        return function(sample, weight, *arguments)

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return while_loop(condition, body, state)


def in_passes(X: Data, lam: Scalar, stop: Stop) -> tuple[Solution, Scalar]:
    """LRR with l21 errors and ``A = X``, and whether the ADMM should go on. It has no derivative.

    Each stage is a program of its own, so that a first call compiles it while the last one runs.
    """
    start = _start(X, lam, stop)
    state, is_unfinished = _minimise(X, start, stop)
    return _solution(X, start, state), is_unfinished


class _Start(NamedTuple):
    """The unit of the data, and in that unit ``lam``, the data's axes and the first ``Q``."""

    unit: Scalar
    lam: Scalar
    axes: Axes
    Q: Array
    valid: Scalar


@jit
def _start(X: Data, lam: Scalar, stop: Stop) -> _Start:
    size, is_finite = unit(X)
    valid = is_finite & jnp.isfinite(lam) & (lam > 0)
    axes, Q = variational.start(InMemory(X, size), lam * size, stop.only_if(valid))
    return _Start(size, lam * size, axes, Q, valid)


@jit
def _minimise(X: Data, start: _Start, stop: Stop) -> tuple[variational.State, Scalar]:
    size, lam, axes, Q, valid = start
    # The ADMM finishes what stalls, and unlike a least ridge it keeps the zeros of E exact.
    sooner = Stop(stop.tol, jnp.minimum(stop.max_iter, variational.STALLED)).only_if(valid)
    state = variational.minimise(InMemory(X, size), axes, lam, Q, sooner)
    has_steps = state.report.iterations < stop.only_if(valid).max_iter
    return state, has_steps & (state.report.status != int(Status.CONVERGED))


@jit
def _solution(X: Data, start: _Start, state: variational.State) -> Solution:
    size, lam, axes, _, valid = start
    rotation, m = variational.rotation_of(axes, state.structure), state.structure.m
    to_W = variational.factor_of(axes, state.structure) * jnp.sqrt(m)

    def of_block(X: Data) -> Solution:
        Y, t, (yy, *_) = variational.multipliers(X / size, rotation, m, lam)
        V, dual = (X / size).T @ divide(axes.U, axes.s), rotation @ Y
        E, dual = dual * t, dual / (state.excess * jnp.maximum(1, jnp.sqrt(yy) / lam))
        E *= ~is_rounding(E, X / size)
        sol = Solution(V, to_W @ Y, axes.U * axes.s, E, dual, *state.report)
        return units.in_units(sol, size, size, 1.0, lam, 0, valid)

    per_sample = attrgetter("V", "W", "E", "dual")
    V, W, E, dual = blocks.map_over(lambda block: per_sample(of_block(block)), X, axes=(0, 1, 1, 1))
    return dataclasses.replace(of_block(X[:, :1]), V=V, W=W, E=E, dual=dual)
