"""The rule for the penalty parameter ``mu``, of which each block has its own.

The best ``mu`` is the distance that the multiplier has to go, over the distance that its block has
to go. Those are not known, and a model chooses one of three estimates:

- ``"sizes"``: their distances from zero. That serves a smooth problem, which ends in a few steps.
- ``"changes"``: the distances covered since ``mu`` was last balanced (Applegate et al. 2021). With
  an l1 error, a few large entries dominate the sizes, though they converge in the first steps.
- ``"drift"``: the sizes again, with a bias to a higher ``mu``. It is for multipliers that are far
  from unique, and drift among equally good values. A higher ``mu`` speeds that drift, so on the
  changes it would raise itself without end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, norm, root
from jaxlrr._solver.model import Iterate, Start
from jaxlrr._types import Blocks, Scalar

# Each balancing changes mu by at most this factor, so that one odd step cannot throw it far off.
_GREATEST_FACTOR = 4


class Checkpoint(NamedTuple):
    """Where the iteration was when ``mu`` was last balanced.

    The rule of sizes needs none, and balances whenever the gap is measured.
    """

    blocks: Blocks  # Only the rule of changes keeps these two.
    multipliers: Blocks
    step: Scalar
    current_step: Scalar

    @property
    def is_due(self) -> Scalar:
        """Whether to balance again. That grows rarer, so that the iteration can converge."""
        return self.current_step >= self.step + jnp.maximum(1, self.step // 6)


def first_checkpoint(start: Start) -> Checkpoint | None:
    """Zero, before the first step."""
    zero = jax.tree.map(jnp.zeros_like, start.T) if start.mu_rule == "changes" else ()
    return None if start.mu_rule == "sizes" else Checkpoint(zero, zero, jnp.int32(0), jnp.int32(0))


def multipliers_of(iterate: Iterate) -> Blocks:
    """``mu (first - T)``."""
    return tuple(iterate.mu[i] * (x - iterate.T[i]) for i, x in enumerate(iterate.first.blocks))


def balanced(iterate: Iterate, last: Checkpoint | None) -> tuple[Array, Checkpoint | None]:
    """Move each ``mu`` halfway, in logarithm, to the rule's value. Also give a new checkpoint."""
    multipliers = multipliers_of(iterate)
    if last is not None and last.blocks:
        primal = _lengths(jax.tree.map(jnp.subtract, iterate.second, last.blocks))
        dual = _lengths(jax.tree.map(jnp.subtract, multipliers, last.multipliers))
        last = last._replace(blocks=iterate.second, multipliers=multipliers)
    else:
        primal = _lengths(iterate.first.blocks)
        dual = _lengths(multipliers) * (1 if last is None else 3)
    factor = jnp.where(primal == 0, jnp.inf, root(1.5 * divide(dual, primal) / iterate.mu))
    factor = jnp.clip(factor, 1 / _GREATEST_FACTOR, _GREATEST_FACTOR)
    return iterate.mu * factor, last and last._replace(step=last.current_step)


def _lengths(blocks: Blocks) -> Array:
    return jnp.stack([norm(x) for x in blocks])
