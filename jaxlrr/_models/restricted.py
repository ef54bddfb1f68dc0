"""LRR on wide data, with work that follows the rank of ``Z`` and not that of ``X``.

For orthonormal columns ``V``, the dictionary ``X V`` gives a feasible ``Z = V W`` from a small
problem. Its dual point ``Y`` certifies the whole problem too, if ``G = X^T Y Y^T X`` has no
eigenvalue above 1. The optimal ``Z`` lies in the leading eigenvectors of ``G``, so those are the
next ``V``.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import eps, finite, norm, peak, scattered
from jaxlrr._linalg.products import gram
from jaxlrr._solution import Solution, Status
from jaxlrr._solver.loop import Stop
from jaxlrr._tracing import varying_alike, while_loop
from jaxlrr._types import Data, Scalar

# On fewer samples, the whole problem is quick enough.
_LEAST = 1024
# V has one column for this many samples.
_SHARE = 5
# With room for the rank, each round cuts the gap some thirty times. A first gap above this, or a
# gain of less than that, shows that there is none.
_FIRST_GAP, _GAIN = 0.02, 4
_POWER_STEPS = 4


def is_wide(d: int, n: int) -> bool:
    """Whether d x n data is worth a try in few directions."""
    return d >= n >= _LEAST


def restricted(solve: Callable[[Array, Stop], Solution], X: Data, stop: Stop) -> Solution:
    """``solve(dictionary, stop)`` solves for ``X``. The status says if it sufficed."""
    n, size = X.shape[1], peak(X)
    scaled = finite(X / size)

    def one_round(V: Array, steps: Scalar) -> tuple[Array, Solution]:
        sol = solve(X @ V, Stop(stop.tol / 2, stop.max_iter - steps))
        K = scaled.T @ finite(sol.dual * size)
        better, largest = _leading(G := gram(K), V)
        # The estimate is from below. Cholesky's method succeeds only if the bound holds.
        bound = jnp.maximum(largest, 1) + stop.tol / 4
        factor = lax.linalg.cholesky(jnp.eye(n, dtype=X.dtype) * bound - G, symmetrize_input=False)
        excess = jnp.sqrt(jnp.where(jnp.isfinite(factor).all(), bound, jnp.maximum(norm(G), bound)))
        # The products with X round too.
        rounding = 4 * eps(X) * norm(scaled) * norm(sol.dual * size, 0).max()
        gap = sol.gap + (1 - 1 / excess) + rounding
        status = jnp.where(sol.converged & ~(gap <= stop.tol), int(Status.MAX_ITER), sol.status)
        report = {"gap": gap, "iterations": steps + sol.iterations, "status": status}
        return better, dataclasses.replace(sol, V=V @ sol.V, dual=sol.dual / excess, **report)

    def unfinished(state: tuple) -> Array:
        """The goal for the last round's gap is infinite before the first."""
        _, sol, goal = state
        has_steps = (sol.status == int(Status.MAX_ITER)) & (sol.iterations < stop.max_iter)
        return jnp.isinf(goal) | (has_steps & (sol.gap < goal))

    def again(state: tuple) -> tuple:
        V, sol, goal = state
        goal = jnp.where(jnp.isinf(goal), _FIRST_GAP, sol.gap / _GAIN)
        return *one_round(V, sol.iterations), goal

    V = _leading(gram(scaled.T), scattered(jnp.arange(n), n // _SHARE).astype(X.dtype))[0]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, V, jnp.int32(0))[1])
    sol = while_loop(unfinished, again, (V, nothing, jnp.full_like(stop.tol, jnp.inf)))[1]
    more = (0, 0), (0, n - len(sol.W))  # The factors have the same shape, whichever method ends.
    V, W, AV = jnp.pad(sol.V, more), jnp.pad(sol.W, more[::-1]), jnp.pad(sol.AV, more)
    return dataclasses.replace(sol, V=V, W=W, AV=AV)


def _leading(G: Array, V: Array) -> tuple[Array, Scalar]:
    """Nearly the leading eigenvectors of ``G``, by power steps from ``V``, and the top value."""
    V = lax.fori_loop(
        0, _POWER_STEPS, lambda _, V: jnp.linalg.qr(G @ V)[0], varying_alike((V, G))[0]
    )
    return V, jnp.linalg.eigvalsh(finite(V.T @ G @ V))[-1]
