"""LRR on the directions that matter at this ``lam``, with a certificate for all of them.

Row i of ``W`` is of order ``s_i^2 / ridge``, so the weak rows are almost zero. With those held at
zero, the weak directions act only through the length that they add to each error: they are a
dictionary's remainder. The dual point is then extended to every direction, and checked there.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._engine.certificate import relative_gap
from jaxlrr._engine.implicit import optimum
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.task import Point, Reduction, Task
from jaxlrr._math.linalg import divide, finite, norm
from jaxlrr._math.svd import SVD
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._solution import Solution, Status
from jaxlrr._types import Scalar

_WIDTHS = 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048
# A direction is left out if s^2 / ridge is below this times sqrt(tol) n^(1/4): the more samples,
# the less the weak directions correlate with the strong ones by chance.
_WEAK = 1.2


def width_that_matters(s: np.ndarray, n: int, lam: float, tol: float) -> int | None:
    """How many directions to keep, or ``None`` if too few could be left out to save time."""
    for width in _WIDTHS:
        if 0 < 1.5 * width <= len(s):
            ridge = s[width] ** 2 / min(_WEAK * tol**0.5 * n**0.25, 0.25)
            # At this ridge the columns of Y would be about this long, and lam is their length.
            if ridge == 0 or np.linalg.norm(s / np.maximum(s**2, ridge)) / n**0.5 >= lam:
                return width
    return None


class _Rotated(Columnwise):
    """For data that is ``C`` already, with the remainder last: ``U`` needs no products."""

    def _split(self) -> tuple[Array, Array]:
        return self.X[:-1], self.X.at[:-1].set(0)

    def _unrotate(self, M: Array) -> Array:
        return M


@dataclasses.dataclass(frozen=True)
class Truncated:
    """The solver for the first ``width`` directions. ``MAX_ITER`` asks for the rest, too."""

    width: int

    def __call__(self, task: Task, init: Point | None, stop: Stop) -> Solution:
        whole, width = Columnwise(task), self.width
        U, s, Vt, *_ = task.data.svd
        weak = whole.C[width:]
        X = jnp.vstack([whole.C[:width], norm(weak, 0)])
        exact = jnp.zeros_like(s[:width])
        svd = SVD(jnp.eye(width + 1, width, dtype=s.dtype), s[:width], Vt[:width], exact, exact)
        strong = dataclasses.replace(
            task, data=Reduction(X, X.at[-1].set(0), svd, *jnp.ones(2, s.dtype))
        )
        ((W,), E, Y), report = optimum(_Rotated, strong, None, stop._replace(tol=stop.tol / 3))

        # The last row of each is a multiple of the weak part of its sample.
        Y, share = jnp.vstack([Y[:-1], weak * divide(Y[-1], X[-1])]), divide(E[-1], X[-1])
        E = task.data.X * share + U[:, :width] @ (E[:-1] - X[:-1] * share)
        objective = report.objective
        Y, excess = _within_spectral_bound(Y, s, width)
        Y = task.error.feasible(Y, task.lam)
        gap = relative_gap(objective, whole.dual_objective(Y) / excess)
        gap += divide(whole.cost_of(jnp.zeros_like(gap), W, objective), objective)
        status = jnp.where(gap <= stop.tol, int(Status.CONVERGED), int(Status.MAX_ITER))
        report = report._replace(gap=gap, status=status.astype(jnp.int32))
        W = jnp.pad(W, ((0, len(s) - width), (0, 0)))
        return Solution(Vt.T, W, task.data.B, E, (U / excess) @ Y, *report)


def _within_spectral_bound(Y: Array, s: Array, count: int) -> tuple[Array, Scalar]:
    """Clip the first ``count`` singular values of ``S Y`` to 1. Also give the excess of the rest.

    The weak rows lift a few of them above 1. Shrinking all of ``Y`` by the worst would cost some
    ten times as much of the dual objective.
    """
    s = s[:, None]
    squares, Q = jnp.linalg.eigh(finite(s * (Y @ Y.T) * s.T))
    sigma, Q = jnp.sqrt(jnp.maximum(squares, 1)), Q[:, -count:]
    return Y - divide(Q * (1 - 1 / sigma[-count:]), s) @ ((s * Q).T @ Y), sigma[-count - 1]
