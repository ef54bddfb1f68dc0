"""The rule for the penalty parameter ``mu``, of which each block has its own.

The best ``mu`` is the way that the multiplier has to go, over the way that its block has to go.
Those distances are not known. A smooth problem ends in a few steps, so the distances from zero
serve. With many scales they mislead, since a few gross errors or strong directions hide the many
small ones that take the steps. There the distances covered lately serve (as in Applegate et al.
2021), unless the multipliers drift: a higher ``mu`` would then speed the drift, and so raise
itself without end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, norm, root
from jaxlrr._solver.splitting import Iterate
from jaxlrr._types import Blocks, Scalar

# One review changes mu by at most this factor, so that one odd step cannot throw it far off.
_MOST = 4


class Review(NamedTuple):
    """Where the iteration was when ``mu`` was last reviewed, at which step, and the step now."""

    blocks: Blocks
    multipliers: Blocks
    then: Scalar
    now: Scalar

    def one_step_later(self) -> "Review":
        return self._replace(now=self.now + 1)

    @property
    def is_due(self) -> Scalar:
        """Reviews grow rarer, so that the iteration can converge between them."""
        return self.now >= self.then + jnp.maximum(1, self.then // 6)


def first_review(T: Blocks, drift: bool) -> Review:
    """Zero, before the first step."""
    zero = () if drift else jax.tree.map(jnp.zeros_like, T)
    return Review(zero, zero, jnp.int32(0), jnp.int32(0))


def balanced(iterate: Iterate, last: Review | None, drift: bool) -> tuple[Array, Review | None]:
    """Move each ``mu`` halfway, in logarithm, to the rule's value. Also record this review."""
    first = iterate.first.blocks
    multipliers = tuple(iterate.mu[i] * (x - iterate.T[i]) for i, x in enumerate(first))
    if last is None or drift:
        primal, dual = _lengths(first), _lengths(multipliers) * (3 if drift else 1)
    else:
        primal = _lengths(jax.tree.map(jnp.subtract, iterate.second, last.blocks))
        dual = _lengths(jax.tree.map(jnp.subtract, multipliers, last.multipliers))
    if last is not None:
        place = ((), ()) if drift else (iterate.second, multipliers)
        last = Review(*place, last.now, last.now)
    factor = jnp.where(primal == 0, _MOST, root(1.5 * divide(dual, primal) / iterate.mu))
    return iterate.mu * jnp.clip(factor, 1 / _MOST, _MOST), last


def _lengths(blocks: Blocks) -> Array:
    return jnp.stack([norm(x) for x in blocks])
