"""The variational solver on a long matrix in memory, with the whole `Solution` at its end."""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp

from jaxlrr._compile import jit
from jaxlrr._linalg import blocks
from jaxlrr._linalg.basics import divide, finite, unit
from jaxlrr._models import units
from jaxlrr._solution import Solution
from jaxlrr._solver import variational
from jaxlrr._solver.loop import Stop
from jaxlrr._tracing import while_loop
from jaxlrr._types import Data, Scalar

T = TypeVar("T")

#: The starting guess sees this many samples.
GUESSED = 2048
# On fewer samples than these, in all and for each feature, the two decompositions of a pass cost
# more than the passes save.
_LEAST, _PER_FEATURE = 8192, 8
# Most problems take under ten passes. One that takes this many is left to the ADMM.
_STALLED = 24


def is_long(d: int, n: int) -> bool:
    """Whether passes are the faster way to solve d x n data."""
    return n >= max(_LEAST, _PER_FEATURE * d)


class InMemory(NamedTuple):
    """`variational.Columns` for ``X / unit``."""

    X: Data
    unit: Scalar

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        return blocks.summed(lambda block: function(block / self.unit, *arguments), self.X)

    def estimate(self, function: Callable[..., T], *arguments: Any) -> T:
        sample = finite(blocks.sampled(self.X, GUESSED) / self.unit)
        weight = jnp.full_like(self.unit, self.X.shape[1] / sample.shape[1])
        return function(sample, weight, *arguments)

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return while_loop(condition, body, state)


@jit
def in_passes(X: Data, lam: Scalar, stop: Stop) -> Solution:
    """LRR with l21 errors and ``A = X``. It has no derivative."""
    size, is_finite = unit(X)
    valid, lam = is_finite & jnp.isfinite(lam) & (lam > 0), lam * size
    stop = stop._replace(max_iter=jnp.minimum(stop.max_iter, _STALLED)).only_if(valid)
    axes, state = variational.minimise(InMemory(X, size), lam, stop)
    rotation, m = variational.rotation_of(axes, state.structure), state.structure.m
    to_W = variational.factor_of(axes, state.structure) * jnp.sqrt(m)

    def solution(X: Data) -> Solution:
        Y, t, (yy, *_) = variational.multipliers(X / size, rotation, m, lam)
        V, dual = (X / size).T @ divide(axes.U, axes.s), rotation @ Y
        E, dual = dual * t, dual / (state.excess * jnp.maximum(1, jnp.sqrt(yy) / lam))
        sol = Solution(V, to_W @ Y, axes.U * axes.s, E, dual, *state.report)
        return units.in_units(sol, size, size, 1.0, lam, 0, valid)

    per_sample = attrgetter("V", "W", "E", "dual")
    V, W, E, dual = blocks.mapped(lambda block: per_sample(solution(block)), X, axes=(0, 1, 1, 1))
    return dataclasses.replace(solution(X[:, :1]), V=V, W=W, E=E, dual=dual)
