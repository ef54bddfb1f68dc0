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
from jaxlrr._math.linalg import divide, norm
from jaxlrr._math.svd import SVD
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._solution import Solution, Status

_WIDTHS = 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048
# A direction is left out if s^2 / ridge is below this times the square root of tol.
_WEAK = 3.0


def width_that_matters(s: np.ndarray, n: int, lam: float, tol: float) -> int | None:
    """How many directions to keep, or ``None`` if too few could be left out to save time."""
    for width in _WIDTHS:
        if 0 < 1.5 * width <= len(s):
            ridge = s[width] ** 2 / (_WEAK * tol**0.5)
            # At this ridge the columns of Y would be about this long, and lam is their length.
            if ridge == 0 or np.linalg.norm(s / np.maximum(s**2, ridge)) / n**0.5 >= lam:
                return width
    return None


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
        ((W,), E, Y), report = optimum(Columnwise, strong, None, stop._replace(tol=stop.tol / 3))

        def extended(M: Array) -> Array:
            return jnp.vstack([M[:-1], weak * divide(M[-1], X[-1])])

        Y, objective = extended(Y), report.objective
        excess = jnp.maximum(1, whole.dual_excess(Y))
        gap = relative_gap(objective, whole.dual_objective(Y) / excess)
        gap += divide(whole.cost_of(jnp.zeros_like(gap), W, objective), objective)
        status = jnp.where(gap <= stop.tol, int(Status.CONVERGED), int(Status.MAX_ITER))
        report = report._replace(gap=gap, status=status.astype(jnp.int32))
        W = jnp.pad(W, ((0, len(s) - width), (0, 0)))
        return Solution(Vt.T, W, task.data.B, U @ extended(E), (U / excess) @ Y, *report)
