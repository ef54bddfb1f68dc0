"""The rule for the penalty parameter ``mu``, of which each block has its own.

The best ``mu`` is ``||Y - Y*|| / ||Z - Z*||``: the distance of the multiplier from its optimum,
over that of its block. Those are not known, and a model chooses one of four estimates:

- ``"sizes"``: their distances from zero. That serves a smooth problem, which ends in a few steps.
- ``"changes"``: the distances covered since ``mu`` was last balanced (Applegate et al. 2021). With
  an l1 error, a few large entries dominate the sizes, though they converge in the first steps.
- ``"drift"``: the sizes again, with a bias to a higher ``mu``. It is for multipliers that are far
  from unique, and drift among equally good values. A higher ``mu`` speeds that drift, so on the
  changes it would raise itself without end.
- ``"both"``: the changes, but within a small factor of the sizes. It is for a model of which
  nothing is known.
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
# The rule of both keeps the ratio of the changes within these multiples of that of the sizes.
_BOUNDS = 0.7, 2
# This share of the squared residual is negligible.
_NEGLIGIBLE = 0.01


class Checkpoint(NamedTuple):
    """Where the iteration was when ``mu`` was last balanced.

    The rule of sizes needs none, and balances whenever the gap is measured.
    """

    blocks: Blocks  # The rule of drift leaves these two empty.
    multipliers: Blocks
    step: Scalar
    current_step: Scalar
    bounds: tuple[Scalar, ...]  # Only the rule of both has any.

    @property
    def is_due(self) -> Scalar:
        """Whether to balance again. That grows rarer, so that the iteration can converge."""
        return self.current_step >= self.step + jnp.maximum(1, self.step // 6)


def first_checkpoint(start: Start) -> Checkpoint | None:
    """Zero, before the first step."""
    if start.mu_rule == "sizes":
        return None
    zero = () if start.mu_rule == "drift" else jax.tree.map(jnp.zeros_like, start.T)
    bounds = tuple(jnp.array(_BOUNDS, start.mu.dtype)) if start.mu_rule == "both" else ()
    return Checkpoint(zero, zero, jnp.int32(0), jnp.int32(0), bounds)


def multipliers_of(iterate: Iterate) -> Blocks:
    """``mu (first - T)``."""
    return tuple(iterate.mu[i] * (x - iterate.T[i]) for i, x in enumerate(iterate.first.blocks))


def balanced(iterate: Iterate, last: Checkpoint | None) -> tuple[Array, Checkpoint | None]:
    """Move each ``mu`` halfway, in logarithm, to the rule's value. Also give a new checkpoint."""
    multipliers = multipliers_of(iterate)
    primal, dual = lengths_of(iterate.first.blocks), lengths_of(multipliers)
    if last is not None and last.blocks:
        by_sizes = divide(dual, primal)
        primal = lengths_of(jax.tree.map(jnp.subtract, iterate.second, last.blocks))
        dual = lengths_of(jax.tree.map(jnp.subtract, multipliers, last.multipliers))
        if last.bounds:
            dual = jnp.clip(dual, *(bound * by_sizes * primal for bound in last.bounds))
        last = last._replace(blocks=iterate.second, multipliers=multipliers)
    elif last is not None:
        dual *= 3
    factor = jnp.where(primal == 0, jnp.inf, root(1.5 * divide(dual, primal) / iterate.mu))
    factor = jnp.clip(factor, 1 / _GREATEST_FACTOR, _GREATEST_FACTOR)
    if last is not None and last.bounds:
        # A block that rests, as at zero, would raise its mu without end. Once its residual is
        # negligible that gains nothing, and it makes the first step ill-conditioned.
        residuals = lengths_of(jax.tree.map(jnp.subtract, iterate.second, iterate.first.blocks))
        squares = iterate.mu * residuals**2
        factor = jnp.where(squares < _NEGLIGIBLE * squares.sum(), jnp.minimum(factor, 1), factor)
    return iterate.mu * factor, last and last._replace(step=last.current_step)


def lengths_of(blocks: Blocks) -> Array:
    """The Frobenius norm of each block."""
    return jnp.stack([norm(x) for x in blocks])
