"""Anderson acceleration of a fixed-point iteration, restarted when the residual grows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrr._linalg.basics import eps, root
from jaxlrr._types import Blocks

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


def begin(blocks: Blocks, memory: int) -> History:
    """A history of up to ``memory`` steps, starting from ``blocks``."""
    affordable = _BUDGET // (2 * sum(block.size for block in blocks))
    # The tight tolerances of float64 can be out of reach with no memory at all.
    memory = min(memory, max(affordable, int(blocks[0].dtype == jnp.float64)))
    past = (jax.tree.map(jnp.zeros_like, blocks),) * memory
    return History(blocks, past, past, jnp.zeros((memory, memory), blocks[0].dtype), jnp.int32(0))


def restart_if(condition: Array, history: History, blocks: Blocks) -> History:
    """Forget the past, and go on from ``blocks``."""
    iterate = jax.tree.map(lambda *x: jnp.where(condition, *x), blocks, history.iterate)
    return history._replace(iterate=iterate, steps=jnp.where(condition, 0, history.steps))


def record(history: History, update: Blocks, residual: Blocks) -> tuple[History, Array]:
    """Add the iterate's plain update and residual. Also return the norm of that residual.

    The next iterate is the mixture of least residual or, if the last mixture raised the
    residual, the plain update from before it.
    """
    if not history.updates:
        return history._replace(iterate=update), root(squared_norm(residual))
    updates, residuals = (update, *history.updates), (residual, *history.residuals)
    overlaps = jnp.stack([inner(residual, other) for other in residuals])
    own, cross, past = overlaps[0], overlaps[1:], history.gram

    # Least squares over the differences from this residual. The ridge covers their cancellation.
    ages = np.arange(len(past))
    used, identity = ages < history.steps, np.eye(len(past), dtype=past.dtype)
    ridge = eps(own) ** 0.75 * (own + jnp.sum(past * identity, 1))
    normal = own - cross - cross[:, None] + past + ridge * identity
    normal = jnp.where(used & used[:, None], normal, identity)
    weights = _solve_small(normal, jnp.where(used, own - cross, 0))

    failed = (history.steps > 1) & (own > past[0, 0])
    weights = jnp.where(failed, ages == 0, jnp.where(jnp.isfinite(weights), weights, 0))
    iterate = jax.tree.map(
        lambda new, *old: sum((weights[i] * (x - new) for i, x in enumerate(old)), new), *updates
    )
    gram = jnp.vstack([overlaps, jnp.column_stack([cross, past])])[:-1, :-1]
    steps = jnp.where(failed, 0, history.steps + 1)
    return History(iterate, updates[:-1], residuals[:-1], gram, steps), root(own)


def inner(a: Blocks, b: Blocks) -> Array:
    """The inner product of two iterates."""
    return jnp.stack([jnp.sum(x * y) for x, y in zip(a, b, strict=True)]).sum()


def squared_norm(blocks: Blocks) -> Array:
    """The sum of the squares of all entries."""
    return inner(blocks, blocks)


def _solve_small(M: Array, b: Array) -> Array:
    """Gauss-Jordan on a tiny positive definite system: LAPACK calls cost a tenth of a step."""
    rows = np.arange(len(b))[:, None]

    def eliminate(i: Array, system: Array) -> Array:
        pivot = system[i] / system[i, i]
        return jnp.where(rows == i, pivot, system - system[:, i, None] * pivot)

    return lax.fori_loop(0, len(b), eliminate, jnp.column_stack([M, b]))[:, -1]
