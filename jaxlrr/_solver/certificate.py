"""The duality gap: a feasible point, a dual feasible point, and what rounding adds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxlrr._linalg.basics import divide, eps
from jaxlrr._solution import Status
from jaxlrr._solver.problem import Point
from jaxlrr._solver.splitting import Iterate, Splitting
from jaxlrr._types import Scalar

# The sums in the two bounds round by up to this many eps.
_SUMS = 16


class Certificate(NamedTuple):
    """The bounds that one iterate gives."""

    best: Scalar  # Which of the splitting's candidates has the least objective.
    objective: Scalar
    excess: Scalar  # The factor by which the dual point must shrink to be feasible.
    gap: Scalar

    @staticmethod
    def unknown(dtype: DTypeLike) -> "Certificate":
        """Before any measurement."""
        return Certificate(jnp.int32(0), *[jnp.array(jnp.nan, dtype)] * 3)


def certify(splitting: Splitting, iterate: Iterate, tol: Scalar) -> tuple[Certificate, Scalar]:
    """The certificate, and the part of its gap that further steps should bring within ``tol``."""
    objectives = jnp.stack(
        [
            splitting.regulariser(tuple(unknowns), iterate)
            + splitting.lam * splitting.error.value(E)
            for *unknowns, E in splitting.candidates(iterate)
        ]
    )
    # The first candidate wins a tie that is only rounding. A tight tol allows less of that.
    tie = jnp.clip(tol / 16, 4 * eps(tol), _SUMS * eps(tol))
    best = jnp.argmax(objectives <= objectives.min() * (1 + tie)).astype(jnp.int32)
    upper = objectives[best]
    if not splitting.is_convex:  # There is no lower bound.
        unknown = jnp.full_like(upper, jnp.inf)
        return Certificate(best, upper, jnp.ones_like(upper), unknown), unknown

    Y = splitting.dual_point(iterate)
    excess = splitting.dual_excess(Y)
    lower = splitting.dual_objective(jax.tree.map(lambda part: part / excess, Y))

    gap, rounding = relative_gap(upper, lower), splitting.rounding(iterate, upper)
    rounding = jnp.where(jnp.isnan(rounding), jnp.inf, divide(rounding, upper))
    return Certificate(best, upper, excess, gap + rounding), unrounded(gap, rounding, tol)


def unrounded(gap: Scalar, rounding: Scalar, tol: Scalar) -> Scalar:
    """No step reduces the rounding. If it alone is too large, stop as if there were none."""
    return jnp.where(rounding < 0.9 * tol, gap + rounding, gap)


def solution_of(splitting: Splitting, iterate: Iterate, certificate: Certificate) -> Point:
    """The two points that gave the bounds."""
    candidate = jax.tree.map(
        lambda *x: lax.select_n(certificate.best, *jnp.broadcast_arrays(*x)),
        *splitting.candidates(iterate),
    )
    Y = jax.tree.map(lambda part: part / certificate.excess, splitting.dual_point(iterate))
    return splitting.lift(candidate, Y)


def relative_gap(upper: Scalar, lower: Scalar) -> Scalar:
    """The relative distance between the bounds, with room for rounding in their own sums."""
    # Bounds that cross can only be rounding error, and then neither is known better than that.
    gap = jnp.abs(1 - lower / upper) + _SUMS * eps(upper)
    return jnp.where(upper == 0, 0, gap)


def unless_imprecise(status: Scalar, gap: Scalar, tol: Scalar) -> Scalar:
    """A solve that met its rule but for rounding says so."""
    imprecise = (status == int(Status.CONVERGED)) & ~(gap <= tol)
    return jnp.where(imprecise, int(Status.IMPRECISE), status)
