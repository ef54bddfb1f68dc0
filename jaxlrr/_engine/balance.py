"""The rule for the penalties: each is the way its multiplier has to go, over its block's way.

Those distances are not known. A smooth problem ends in a few steps, so the distances from zero
serve. With many scales they mislead, since a few gross errors or strong directions hide the many
small ones that take the steps. There the distances covered lately serve (as in Applegate et al.
2021), unless the multipliers drift: a higher penalty would then speed the drift, and so raise
itself without end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._engine.splitting import Trial
from jaxlrr._math.linalg import divide, norm
from jaxlrr._types import Blocks, Scalar


class Anchor(NamedTuple):
    """Where the iteration was when the penalties were last reviewed."""

    blocks: Blocks
    multipliers: Blocks
    then: Scalar
    now: Scalar

    def ticked(self) -> "Anchor":
        """One step later."""
        return self._replace(now=self.now + 1)

    @property
    def is_due(self) -> Scalar:
        """Reviews grow rarer, so that the iteration can converge between them."""
        return self.now >= self.then + jnp.maximum(1, self.then // 6)


def first_anchor(T: Blocks) -> Anchor:
    """Zero, before the first step."""
    zero = jax.tree.map(jnp.zeros_like, T)
    return Anchor(zero, zero, jnp.int32(0), jnp.int32(0))


def penalties(trial: Trial, anchor: Anchor | None, drift: bool) -> tuple[Array, Anchor | None]:
    """Move each penalty halfway, in logarithm, to the rule's value. Also give the next anchor."""
    first = trial.first.blocks
    multipliers = tuple(trial.penalty[i] * (x - trial.T[i]) for i, x in enumerate(first))
    if anchor is None or drift:
        ways, dual_ways = _distances(first), _distances(multipliers) * (3 if drift else 1)
    else:
        ways = _distances(jax.tree.map(jnp.subtract, trial.second, anchor.blocks))
        dual_ways = _distances(jax.tree.map(jnp.subtract, multipliers, anchor.multipliers))
    if anchor is not None:
        place = ((), ()) if drift else (trial.second, multipliers)
        anchor = Anchor(*place, anchor.now, anchor.now)
    factor = jnp.where(ways == 0, 4, jnp.sqrt(1.5 * divide(dual_ways, ways) / trial.penalty))
    return trial.penalty * jnp.clip(factor, 1 / 4, 4), anchor


def _distances(blocks: Blocks) -> Array:
    return jnp.stack([norm(x) for x in blocks])
