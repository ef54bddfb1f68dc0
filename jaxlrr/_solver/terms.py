"""A caller's convex term ``h(Z) >= 0``, known only by its value and its proximal operator."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlrr._compile import jit
from jaxlrr._linalg.basics import eps, norm, scattered
from jaxlrr._types import Scalar

# At so short a step, a prox only projects on the set where its term is finite.
_NO_STEP = 1e-18
# One of these steps shrinks a little, whatever the weight.
_STEPS = [16.0**i for i in range(-5, 6)]


class Fault(enum.IntEnum):
    """What a probe found wrong with a term."""

    NONE = 0
    MISMATCH = 1
    NEGATIVE = 2
    NOT_FINITE = 3


class Term(NamedTuple):
    """The two functions, whose arrays are leaves, and what a probe found of them."""

    value: Partial
    prox: Partial
    fault: Scalar
    confines: Scalar  # Whether the prox enforces a constraint.

    def confined(self, Z: Array) -> Array:
        """The nearest point to ``Z`` that meets the constraint."""
        return lax.cond(self.confines, lambda: self.step(Z, _NO_STEP), lambda: Z)

    def step(self, M: Array, t: Array | float) -> Array:
        """``prox(M, t)``, in the dtype of ``M``."""
        return jnp.asarray(self.prox(M, jnp.asarray(t, M.dtype)), M.dtype)

    def at(self, Z: Array) -> Scalar:
        """``h(Z)``, in the dtype of ``Z``."""
        return jnp.asarray(self.value(Z), Z.dtype)


@jit
def probe(value: Partial, prox: Partial, one: Scalar, *, shape: tuple[int, int]) -> Term:
    """Test the prox against the value, and see whether it enforces a constraint.

    If ``K = prox(M, t)``, then ``G = (M - K) / t`` is a subgradient at ``K``. The certificate rests
    on that: ``h(Z) >= h(K) + <G, Z - K>``. It is tested between pairs of nearby results.
    """
    term = Term(*lax.stop_gradient((value, prox)), one, one)
    M = scattered(jnp.arange(shape[0]), shape[1]).astype(one.dtype)

    def fault_at(t: Scalar) -> Scalar:
        points = jnp.stack([M, 0.97 * M])
        K = lax.map(lambda M: term.step(M, t), points)
        h, move = lax.map(term.at, K), K[::-1] - K
        promised = jnp.sum((points - K) * move, (1, 2)) / t
        rounding = 100 * eps(M) * (h.sum() + norm(M) * norm(move) / t)
        mismatch = h + promised - h[::-1] > 1e-3 * jnp.abs(promised) + rounding
        signs = ~jnp.isfinite(h + norm(K)).all(), h.min() < -100 * eps(M), mismatch.any()
        return jnp.select(
            signs, [Fault.NOT_FINITE.value, Fault.NEGATIVE.value, Fault.MISMATCH.value]
        )

    def moves_at(size: Scalar) -> Scalar:
        return jnp.abs(term.step(size * M, _NO_STEP) - size * M).max() > 1e-3 * size

    fault = lax.map(fault_at, jnp.array(_STEPS, M.dtype)).max()
    confines = lax.map(moves_at, jnp.array([1e-3, 1e4], M.dtype)).any()
    return Term(value, prox, fault, confines)
