"""A caller's terms of the objective, each known only by its value and its proximal operator."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlrr._compile import jit
from jaxlrr._linalg.basics import eps, finite, norm, scattered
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
    CONSTRAINT = 4


class Term(NamedTuple):
    """``h(x) = value(unit x) / unit``, with what a probe found. Its arrays are all leaves."""

    value: Partial
    prox: Partial
    fault: Scalar
    confines: Scalar  # Whether the prox enforces a constraint.
    unit: Scalar  # The caller's functions know their own units, and not the solver's.

    def at(self, x: Array) -> Scalar:
        """``h(x)``, in the dtype of ``x``."""
        return jnp.asarray(self.value(x * self.unit), x.dtype) / self.unit

    def step(self, M: Array, t: Array | float) -> Array:
        """``argmin t h(x) + ||x - M||^2 / 2``, in the dtype of ``M``."""
        return jnp.asarray(self.prox(M * self.unit, t * self.unit), M.dtype) / self.unit

    def confined(self, x: Array) -> Array:
        """The nearest point to ``x`` that meets the constraint."""
        return lax.cond(self.confines, lambda: self.step(x, _NO_STEP / self.unit), lambda: x)


class Terms(NamedTuple):
    """All that a caller adds to the objective, or replaces in it."""

    penalties: tuple[Term, ...] = ()  # On Z.
    error: Term | None = None  # In place of the norm of E.
    rank: Term | None = None  # On the singular values of Z, in place of their sum.

    @property
    def each(self) -> list[Term]:
        return jax.tree.leaves(tuple(self), is_leaf=lambda x: isinstance(x, Term))

    def in_units(self, Z_unit: Scalar | float, data_unit: Scalar) -> "Terms":
        """For a solver whose ``Z`` and ``E`` are in these units."""

        def scaled(term: Term, unit: Scalar | float) -> Term:
            return term._replace(unit=term.unit * unit)

        penalties = tuple(scaled(term, Z_unit) for term in self.penalties)
        error, rank = self.error, self.rank
        return Terms(penalties, error and scaled(error, data_unit), rank and scaled(rank, Z_unit))


@jit
def probe(value: Partial, prox: Partial, one: Scalar, *, shape: tuple[int, ...], role: str) -> Term:
    """Test the prox against the value, and see whether it enforces a constraint."""
    term = Term(*lax.stop_gradient((value, prox)), one, one, one)
    if role == "rank":
        M, test = jnp.geomspace(2, 0.01, shape[0], dtype=one.dtype), _has_a_better_rival
    else:
        M, test = scattered(jnp.arange(shape[0]), shape[1]).astype(one.dtype), _is_no_subgradient

    def fault_at(t: Scalar) -> Scalar:
        points = jnp.stack([M, 0.97 * M])
        K = lax.map(lambda M: term.step(M, t), points)
        h = lax.map(term.at, K)
        signs = ~jnp.isfinite(h + norm(K)).all(), h.min() < -100 * eps(M), test(term, t, points, K)
        faults = Fault.NOT_FINITE, Fault.NEGATIVE, Fault.MISMATCH
        return jnp.select(signs, [fault.value for fault in faults])

    def moves_at(size: Scalar) -> Scalar:
        return jnp.abs(term.step(size * M, _NO_STEP) - size * M).max() > 1e-3 * size

    fault = lax.map(fault_at, jnp.array(_STEPS, M.dtype)).max()
    confines = lax.map(moves_at, jnp.array([1e-3, 1e4], M.dtype)).any()
    if role == "error":  # Projecting E would break X = A Z + E, so there would be no upper bound.
        fault = jnp.where(confines, Fault.CONSTRAINT.value, fault)
    return Term(value, prox, fault, confines, one)


def _is_no_subgradient(term: Term, t: Scalar, points: Array, K: Array) -> Scalar:
    """If ``K = prox(M, t)`` and ``h`` is convex, ``G = (M - K) / t`` is a subgradient at ``K``.

    The certificate rests on that: ``h(x) >= h(K) + <G, x - K>``. Here ``x`` is a nearby result.
    """
    h, move = lax.map(term.at, K), K[::-1] - K
    promised = jnp.sum((points - K) * move, (1, 2)) / t
    # A value near zero may be a sum that cancels, and then rounds as the unshrunk one does.
    unshrunk = finite(term.at(term.step(points[0], _NO_STEP)))
    rounding = eps(K) * (100 * (h.sum() + norm(points[0]) * norm(move) / t) + 16 * unshrunk)
    return jnp.any(h + promised - h[::-1] > 1e-3 * jnp.abs(promised) + rounding)


def _has_a_better_rival(term: Term, t: Scalar, points: Array, K: Array) -> Scalar:
    """Convex or not, no other point may do better in what the prox minimises."""
    M, K, nearby = points[0], K[0], jnp.array([0.5, 0.97, 1.03, 2], K.dtype)
    rivals = jax.vmap(lambda c: jnp.stack([term.step(M, c * t), term.confined(c * K)]))(nearby)

    def cost(x: Array) -> Scalar:
        return t * term.at(x) + jnp.sum((x - M) ** 2) / 2

    rounding = 100 * eps(M) * (cost(K) + norm(M) * norm(M - K))
    return jnp.any(jax.vmap(jax.vmap(cost))(rivals) < cost(K) - rounding)
