"""The duality gap: a feasible point, a dual feasible point, and what rounding adds."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, norm
from jaxlrr._solution import Status
from jaxlrr._solver.model import Certificate, Iterate, Model
from jaxlrr._solver.terms import Term
from jaxlrr._types import Blocks, Scalar

# The sums in the two bounds round by up to this many eps.
_SUMS = 16


def certify(model: Model, iterate: Iterate, movement: Scalar, tol: Scalar) -> Certificate:
    """Bound the optimum from both sides. ``movement`` is the last relative change of ``T``."""
    constraint, candidates = model.constraint, model.constraint.candidates(iterate)
    objectives = jnp.stack(
        [objective_at(model.terms, x.blocks, iterate.vectors) for x in candidates]
    )
    is_feasible = jnp.stack([x.is_feasible for x in candidates]) & ~jnp.isnan(objectives)
    ranked = jnp.where(is_feasible, objectives, jnp.inf)
    # The earlier candidate wins a tie that is only rounding. A tight tol allows less of that.
    tie = jnp.clip(tol / 16, 4 * eps(tol), _SUMS * eps(tol))
    best = jnp.argmax(ranked <= ranked.min() * (1 + tie)).astype(jnp.int32)
    upper, converged = objectives[best], jnp.int32(Status.CONVERGED)
    if not model.is_convex:  # There is no lower bound, so it stops when it no longer moves.
        one = jnp.ones_like(upper)
        return Certificate(best, upper, one, one * jnp.inf, movement, converged)

    lower, excess = lower_bound(model, constraint.dual(iterate))
    gap = jnp.where(is_feasible[best] | jnp.isnan(upper), relative_gap(upper, lower), jnp.inf)
    rounding = constraint.rounding(iterate, upper)
    rounding = jnp.where(jnp.isnan(rounding), jnp.inf, divide(rounding, upper))
    status = unless_imprecise(converged, gap + rounding, tol)
    found = Certificate(best, upper, excess, gap + rounding, reducible(gap, rounding, tol), status)
    return constraint.verdict(found, iterate, tol)


def objective_at(terms: tuple[Term, ...], blocks: Blocks, vectors: tuple = ()) -> Scalar:
    """The sum of the terms. ``vectors`` may hold singular vectors for the first of the blocks."""
    each = zip(terms, blocks, itertools.chain(vectors, itertools.repeat(None)), strict=False)
    return jnp.stack([term.value(x, Q) for term, x, Q in each]).sum()


def lower_bound(model: Model, dual: Any) -> tuple[Scalar, Scalar]:
    """The dual objective of a `Dual`, and the factor by which it shrank to become feasible."""
    pairs = list(zip(model.terms, dual.multipliers, strict=True))
    excess = functools.reduce(jnp.maximum, [jnp.max(term.excess(G)) for term, G in pairs])
    return dual.value / excess - sum(term.conjugate(G / excess) for term, G in pairs), excess


def certified_solution(model: Model, iterate: Iterate, certificate: Certificate) -> Any:
    """The two points that gave the bounds."""
    blocks = jax.tree.map(
        lambda *x: lax.select_n(certificate.best, *jnp.broadcast_arrays(*x)),
        *(candidate.blocks for candidate in model.constraint.candidates(iterate)),
    )
    Y = jax.tree.map(lambda part: part / certificate.excess, model.constraint.dual(iterate).Y)
    return model.constraint.solution(blocks, Y)


def relative_gap(upper: Scalar, lower: Scalar) -> Scalar:
    """The relative distance between the bounds, with room for rounding in their own sums."""
    # Bounds that cross can only be rounding error, and then neither is known better than that.
    gap = jnp.abs(1 - lower / upper) + _SUMS * eps(upper)
    return jnp.where(upper == 0, 0, gap)


def reducible(gap: Scalar, rounding: Scalar, tol: Scalar) -> Scalar:
    """What further steps should bring within ``tol``.

    No step reduces the rounding. If it alone is too large, stop as if there were none.
    """
    return jnp.where(rounding < 0.9 * tol, gap + rounding, gap)


def unless_imprecise(status: Scalar, gap: Scalar, tol: Scalar) -> Scalar:
    """The status, or ``IMPRECISE`` for a solve that met its rule only by ignoring the rounding."""
    imprecise = (status == int(Status.CONVERGED)) & ~(gap <= tol)
    return jnp.where(imprecise, int(Status.IMPRECISE), status)


def cost_of_errors(errors: Array, s: Array, radius: Scalar) -> Scalar:
    """How far the optimum can move when the data is wrong by ``errors[i]`` along direction i.

    It moves by ``<Y, error>``. Row i of a dual feasible ``Y`` is no longer than ``1 / s[i]``, and
    all of ``Y`` is no longer than ``radius``. The first bound serves the strong directions and the
    second the rest, wherever that split gives the least.
    """
    as_strong = jnp.arange(len(s)) < jnp.arange(len(s) + 1)[:, None]  # One row for each split.
    strong = jnp.where(as_strong & (errors > 0), errors / s, 0).sum(1)
    weak = norm(jnp.where(as_strong | (errors == 0), 0, errors * radius), 1)
    return jnp.min(strong + weak)
