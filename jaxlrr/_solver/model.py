"""A convex model: a list of terms, one constraint, and their certificate.

The problem is ``min f_1(x_1) + f_2(x_2) + ...``, where the constraint ties the blocks ``x_i`` to
the data and to each other. For LRR the blocks are ``Z`` and ``E``, and the constraint is ``X = A Z
+ E``. Each block has its own penalty parameter, an entry of ``mu``.

`certify` bounds the optimum from both sides, by a feasible point and a dual feasible point. Their
distance, with what rounding adds, is the duality gap.
"""

import abc
import functools
import itertools
from typing import Any, Literal, NamedTuple

import jax
from jax import Array
from jax.typing import DTypeLike

from jaxlrr._backend.engine import xp
from jaxlrr._backend.operations import select
from jaxlrr._backend.types import Blocks, Scalar
from jaxlrr._linalg.basics import callers_eps, divide, eps, norm
from jaxlrr._solver.status import Status
from jaxlrr._solver.terms import Term

#: Steps this much longer than plain ones converge sooner. Any value below 2 converges.
RELAXATION = 1.6


class Start(NamedTuple):
    """Where the iteration begins, and how it is to go on."""

    T: Blocks
    mu: Array
    warm_start: Any = None  # For the first call of `Constraint.first_step`.
    memory: int = 5  # How many steps Anderson acceleration remembers.


class FirstStep(NamedTuple):
    """The result of `Constraint.first_step`."""

    blocks: Blocks
    multiplier: Any = None  # Of the constraint, unless it follows from the rest.
    warm_start: Any = None  # What the step found by iteration, to start its next call.


class Iterate(NamedTuple):
    """Both steps from one point ``T``."""

    T: Blocks
    mu: Array
    first: FirstStep  # It meets the constraint.
    second: Blocks  # The terms' proxes, which have exact zeros and an exactly low rank.
    vectors: Any  # For each term, any singular vectors that its prox found.

    @property
    def reflected(self) -> Blocks:
        """``2 first - T``, where the proxes were taken."""
        return jax.tree.map(lambda x, T: 2 * x - T, self.first.blocks, self.T)

    def subgradient(self, i: int) -> Array:
        """The subgradient of term ``i`` at ``second``, which its prox has found."""
        return self.mu[i] * (self.reflected[i] - self.second[i])


class Candidate(NamedTuple):
    """A point that meets the constraint, so that its objective is an upper bound."""

    blocks: Blocks  # One for each term, and then anything else that the solution needs.
    is_feasible: Scalar | bool = True  # Whether it also meets the terms' own constraints.


class Dual(NamedTuple):
    """A dual point. Its lower bound is ``value``, less each term's conjugate at its multiplier.

    No term is negative, so the bound still holds when the whole record shrinks by one factor.
    """

    Y: Any  # The multiplier of the constraint.
    multipliers: Blocks  # The one that Y gives to each term, such as A^T Y for the term on Z.
    value: Scalar  # <X, Y>, less the conjugates of any terms that cannot compute their own.


class Certificate(NamedTuple):
    """What one iterate proves."""

    best: Scalar  # The index of the candidate with the least objective.
    objective: Scalar
    excess: Scalar  # The factor by which the dual point must shrink to be feasible.
    gap: Scalar  # It is infinite where there is no bound.
    error: Scalar  # The iteration stops when this is within tol...
    status: Scalar  # ...and then has this status.

    @staticmethod
    def unknown(dtype: DTypeLike) -> "Certificate":
        """Before any measurement."""
        nan = xp.array(xp.nan, dtype)
        return Certificate(xp.int32(0), nan, nan, nan, nan, xp.int32(0))


class Constraint(abc.ABC):
    """What ties the blocks together. It serves the iteration, the certificate and the derivative.

    A constraint may take the last term into its own step, if it can still solve that exactly.
    That term then has no block in ``T``, but it has one in a `Candidate` and in a `Dual`.
    """

    #: How ``mu`` is balanced: see `admm.balance_mu`.
    mu_rule: Literal["sizes", "changes", "drift", "bounded changes"] = "sizes"

    # The iteration.

    @abc.abstractmethod
    def start(self, point: Any) -> Start:
        """The state that reproduces an earlier `solution`, or a first guess for ``None``."""

    @abc.abstractmethod
    def first_step(self, T: Blocks, mu: Array, warm_start: Any) -> FirstStep:
        """The blocks nearest to ``T`` that meet the constraint, by ``sum mu_i ||x_i - T_i||^2``."""

    def inner_steps(self, T: Blocks, mu: Array) -> Blocks:
        """``T`` after any steps that are far cheaper than a whole one. Most have none."""
        return T

    def greatest_mu(self, multipliers: Blocks) -> Array | float:
        """The ``mu`` of each block, above which the first step's rounding would spoil these."""
        return xp.inf

    # The certificate.

    @abc.abstractmethod
    def candidates(self, iterate: Iterate) -> list[Candidate]:
        """Feasible points near an iterate. The earlier of two wins a tie."""

    @abc.abstractmethod
    def dual(self, iterate: Iterate) -> Dual:
        """A dual point near the iterate's multiplier. It may still have to shrink a little."""

    @abc.abstractmethod
    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """How far rounding may have moved the two bounds from those of the caller's problem."""

    def verdict(self, certificate: Certificate, iterate: Iterate, tol: Scalar) -> Certificate:
        """The certificate with another rule for stopping, if the gap is not the only one."""
        return certificate

    @abc.abstractmethod
    def solution(self, blocks: Blocks, Y: Any) -> Any:
        """The result, from a candidate's blocks and the multiplier of a dual point."""

    # The derivative.

    @abc.abstractmethod
    def linearised(self, point: Any, slack: Scalar) -> tuple[Any, Blocks]:
        """This constraint's problem, in a form whose steps have the right derivative at ``point``.

        Also gives the coefficients of any linear terms that a change of the problem adds to the
        objective, for the first blocks. The weight of an error is raised by the factor ``slack``.
        """

    @abc.abstractmethod
    def first_solution(self, iterate: Iterate) -> Any:
        """The `solution` at the first step. It is the optimum at a fixed point, and is smooth."""

    @abc.abstractmethod
    def lagrangian(self, point: Any, iterate: Iterate) -> Scalar:
        """The part of the Lagrangian that depends on the `linearised` problem, at a fixed point.

        By the envelope theorem, its derivative is that of the optimal objective.
        """


class Model(NamedTuple):
    """The objective and its constraint."""

    terms: tuple[Term, ...]
    constraint: Constraint
    #: The number of steps, between two decompositions, that reuse the last singular vectors.
    reusing_steps: int = 0

    @property
    def is_convex(self) -> bool:
        return all(term.is_convex for term in self.terms)


# --- The certificate ------------------------------------------------------------------------------

# The sums in the two bounds round by up to this many eps.
_SUMS = 16


def certify(model: Model, iterate: Iterate, movement: Scalar, tol: Scalar) -> Certificate:
    """Bound the optimum from both sides. ``movement`` is the last relative change of ``T``."""
    constraint, candidates = model.constraint, model.constraint.candidates(iterate)
    objectives = xp.stack(
        [objective_at(model.terms, x.blocks, iterate.vectors) for x in candidates]
    )
    is_feasible = xp.stack([x.is_feasible for x in candidates]) & ~xp.isnan(objectives)
    ranked = xp.where(is_feasible, objectives, xp.inf)
    # The earlier candidate wins a tie that is only rounding. A tight tol allows less of that.
    tie = xp.clip(tol / 16, 4 * eps(tol), _SUMS * eps(tol))
    best = xp.argmax(ranked <= ranked.min() * (1 + tie)).astype(xp.int32)
    upper, converged = objectives[best], xp.int32(Status.CONVERGED)
    if not model.is_convex:  # There is no lower bound, so it stops when it no longer moves.
        one = xp.ones_like(upper)
        return Certificate(best, upper, one, one * xp.inf, movement, converged)

    lower, excess = lower_bound(model, constraint.dual(iterate))
    gap = xp.where(is_feasible[best] | xp.isnan(upper), relative_gap(upper, lower), xp.inf)
    rounding = constraint.rounding(iterate, upper)
    rounding = xp.where(xp.isnan(rounding), xp.inf, divide(rounding, upper))
    status = unless_imprecise(converged, gap + rounding, tol)
    found = Certificate(best, upper, excess, gap + rounding, reducible(gap, rounding, tol), status)
    return constraint.verdict(found, iterate, tol)


def objective_at(terms: tuple[Term, ...], blocks: Blocks, vectors: tuple = ()) -> Scalar:
    """The sum of the terms. ``vectors`` may hold singular vectors for the first of the blocks."""
    each = zip(terms, blocks, itertools.chain(vectors, itertools.repeat(None)), strict=False)
    return xp.stack([term.value(x, Q) for term, x, Q in each]).sum()


def lower_bound(model: Model, dual: Any) -> tuple[Scalar, Scalar]:
    """The dual objective of a `Dual`, and the factor by which it shrank to become feasible."""
    pairs = list(zip(model.terms, dual.multipliers, strict=True))
    excess = functools.reduce(xp.maximum, [xp.max(term.excess(G)) for term, G in pairs])
    return dual.value / excess - sum(term.conjugate(G / excess) for term, G in pairs), excess


def certified_solution(model: Model, iterate: Iterate, certificate: Certificate) -> Any:
    """The two points that gave the bounds."""
    blocks = jax.tree.map(
        functools.partial(select, certificate.best),
        *(candidate.blocks for candidate in model.constraint.candidates(iterate)),
    )
    Y = jax.tree.map(lambda part: part / certificate.excess, model.constraint.dual(iterate).Y)
    return model.constraint.solution(blocks, Y)


def relative_gap(upper: Scalar, lower: Scalar) -> Scalar:
    """The relative distance between the bounds, with room for rounding.

    Their own sums round, and so does the objective as it goes back to the caller's dtype.
    """
    # Bounds that cross can only be rounding error, and then neither is known better than that.
    gap = xp.abs(1 - lower / upper) + max(_SUMS * eps(upper), callers_eps(upper))
    return xp.where(upper == 0, 0, gap)


def reducible(gap: Scalar, rounding: Scalar, tol: Scalar) -> Scalar:
    """What further steps should bring within ``tol``.

    No step reduces the rounding. If it alone is too large, stop as if there were none.
    """
    return xp.where(rounding < 0.9 * tol, gap + rounding, gap)


def unless_imprecise(status: Scalar, gap: Scalar, tol: Scalar) -> Scalar:
    """The status, or ``IMPRECISE`` for a solve that met its rule only by ignoring the rounding."""
    imprecise = (status == int(Status.CONVERGED)) & ~(gap <= tol)
    return xp.where(imprecise, int(Status.IMPRECISE), status)


def cost_of_errors(errors: Array, s: Array, radius: Scalar) -> Scalar:
    """How far the optimum can move when the data is wrong by ``errors[i]`` along direction i.

    It moves by ``<Y, error>``. Row i of a dual feasible ``Y`` is no longer than ``1 / s[i]``, and
    all of ``Y`` is no longer than ``radius``. The first bound serves the strong directions and the
    second the rest, wherever that split gives the least.
    """
    as_strong = xp.arange(len(s)) < xp.arange(len(s) + 1)[:, None]  # One row for each split.
    strong = xp.where(as_strong & (errors > 0), errors / s, 0).sum(1)
    weak = norm(xp.where(as_strong | (errors == 0), 0, errors * radius), 1)
    return xp.min(strong + weak)
