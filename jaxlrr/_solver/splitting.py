"""What a convex model supplies, to be solved, certified and differentiated.

A model is ``min h(x) + f(x)``, where ``h`` ties the blocks ``x`` to the data and ``f`` holds the
norms. ``mu`` has one entry for each block, and weighs its distance in both steps.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import eps, norm, orthogonality_error
from jaxlrr._linalg.matrix_functions import refined_decomposition, singular_values, spectral
from jaxlrr._solver.norms import ErrorNorm, nuclear_bound, shrink_nuclear
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._types import Blocks, Data, Dictionary, Scalar

#: Steps this much longer than plain ones converge sooner. Any value below 2 converges.
RELAXATION = 1.6


class Start(NamedTuple):
    """Where the iteration begins."""

    T: Blocks
    mu: Array
    ridge: Array | None = None
    memory: int = 5  # Of Anderson acceleration.


class Fit(NamedTuple):
    """The result of the first step."""

    blocks: Blocks
    Y: Any = None  # The multiplier of the data constraint, unless `ridge` gives it.
    ridge: Any = None  # The roots that a step found by iteration, to start its next call.


class Iterate(NamedTuple):
    """Both proximal steps from one point ``T``."""

    T: Blocks
    mu: Array
    first: Fit
    second: Blocks
    vectors: Any  # The singular vectors that the second step found.


class Splitting(abc.ABC):
    """A model on the data ``X + shift``. Only the derivative shifts, and only to first order."""

    multipliers_drift = False  # Whether they are far from unique, and wander among equals.

    def __init__(self, problem: Problem, shift: Data | None = None) -> None:
        self.shift = shift
        self.X = problem.data.X if shift is None else problem.data.X + shift
        self.U, self.s, self.Vt, *_ = self.svd = problem.data.svd
        self.features = jnp.any(problem.data.X, 1) | jnp.any(problem.data.dictionary, 1)
        self.has_dictionary = problem.data.A is not None
        self.stretch = 2 * orthogonality_error(self.U).max() if self.has_dictionary else 0
        self.lam, self.noise, self.missing = problem.lam, problem.noise, problem.missing
        given, self.rank = problem.terms.error, problem.terms.rank
        error = ErrorNorm.any(given.step, given.at) if given else problem.error
        self.error, self.is_convex = error.ignoring(problem.missing), self.rank is None

    @property
    def has_flat_pieces(self) -> bool:
        """Whether an l1 norm, or gaps that cost nothing, make it nearly a linear program."""
        return self.error.entrywise or self.missing is not None

    def is_curved_at(self, iterate: Iterate) -> Scalar | bool:
        """Whether a model that may have flat pieces turns out to have none here."""
        return False

    @property
    def has_many_scales(self) -> bool:
        """Whether large parts, which settle at once, hide the small ones that take the steps."""
        return self.has_flat_pieces

    @abc.abstractmethod
    def start(self, point: Point | None) -> Start:
        """The state that reproduces ``point``, or a cold one."""

    def inner_steps(self, T: Blocks, mu: Array, last: Iterate) -> Blocks:
        """``T`` after any cheap steps, which need no decomposition of their own."""
        return T

    def limited(self, mu: Array, iterate: Iterate) -> Array:
        """A new ``mu``, within any bound that the model's certificate needs."""
        return mu

    @abc.abstractmethod
    def fit(self, T: Blocks, mu: Array, ridge: Any) -> Fit:
        """The first step: ``argmin h(x) + mu ||x - T||^2 / 2``."""

    @abc.abstractmethod
    def shrink(self, M: Blocks, mu: Array) -> tuple[Blocks, Any]:
        """The second step, ``argmin f(x) + mu ||x - M||^2 / 2``, and any singular vectors."""

    def shrink_rank(self, M: Array, t: Scalar) -> tuple[Array, Array | None]:
        """Singular value thresholding and its vectors, or the prox of the problem's ``rank``."""
        if (rank := self.rank) is None:
            return shrink_nuclear(M, t)
        return spectral(M, lambda s: rank.step(s, t), refined_decomposition), None

    def rank_value(self, W: Array, vectors: Array) -> Scalar:
        """The nuclear norm, or the problem's ``rank``. A scalar zero stands for the zero matrix."""
        if self.rank is None:
            return nuclear_bound(W, vectors)
        s = singular_values(W) if W.ndim else jnp.zeros(min(self.Vt.shape[0], self.X.shape[1]))
        # A steep function would make much of the rounding in a zero singular value.
        return self.rank.at(jnp.where(s > 32 * eps(W) * s[0], s, 0).astype(W.dtype))

    @abc.abstractmethod
    def candidates(self, iterate: Iterate) -> list[Blocks]:
        """Feasible points ``(*unknowns, E)`` made from an iterate, the preferred one first."""

    @abc.abstractmethod
    def regulariser(self, unknowns: Blocks, iterate: Iterate) -> Scalar:
        """An upper bound on the objective's terms other than the error's."""

    @abc.abstractmethod
    def dual_excess(self, Y: Array) -> Scalar:
        """The factor, 1 or more, by which ``Y`` must shrink to meet the dual's constraint."""

    def dual_point(self, iterate: Iterate) -> Array:
        """A multiplier within the constraint that the error norm puts on the dual."""
        return self.error.feasible(iterate.first.Y, self.lam)

    def dual_objective(self, Y: Array) -> Scalar:
        """The dual objective at a feasible ``Y``: a lower bound on the optimum."""
        return self.error.dual_objective(self.X, Y, self.lam)

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """How far the optimum may lie from that of the problem as it was factorised."""
        stray, radius = self.stray_rounding(iterate), self.dual_radius(iterate, objective)
        return self.cost_of(stray, iterate.second[0], objective, radius)

    def stray_rounding(self, iterate: Iterate) -> Scalar:
        """The length of what a step itself rounds off the data."""
        return jnp.zeros_like(self.lam)

    def dual_radius(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """The most that a unit change of ``X`` can cost."""
        return self.error.dual_radius(self.X, self.lam, objective)

    def cost_of(self, stray: Scalar, W: Array, objective: Scalar, radius: Scalar) -> Scalar:
        """The cost of the factorisation's error, and of a ``stray`` one in no set direction."""
        s, errors = self.svd.s, self.svd.error
        d = self.features.sum(dtype=s.dtype)
        if self.has_dictionary:
            # An error in A acts through Z. One large enough to change Z could make it any size.
            errors *= jnp.where(errors * radius > 0.1, objective, norm(W))
            stray += 2 * eps(s) * norm(self.X)  # Rotating X rounds it.
        each = stray / jnp.sqrt(jnp.maximum(d, 1))
        rank = jnp.sum(s > 0, dtype=s.dtype)
        # The last entry stands for all the directions that the dictionary does not span.
        errors = jnp.append(errors + each * (s > 0), each * jnp.sqrt(jnp.maximum(d - rank, 0)))
        # U is not quite orthonormal, so rotating X also stretches it.
        stretch = self.stretch * self.error.degree
        return cost_of_errors(errors, jnp.pad(s, (0, 1)), radius) + stretch * objective

    def lift(self, candidate: Blocks, Y: Array) -> Point:
        """A candidate and a dual point, in the coordinates of the data."""
        return Point(candidate[:-1], candidate[-1], Y)

    @abc.abstractmethod
    def outcome(self, iterate: Iterate) -> Point:
        """The first step's point and multiplier, which are the optimum at a fixed point."""

    def envelope(self, iterate: Iterate) -> Scalar:
        """A function of the problem's ``terms`` whose derivative is that of the optimum."""
        return jnp.zeros_like(self.lam)

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        """The part of the data constraint that holds the dictionary: ``A Z``."""
        return (A @ self.Vt.T) @ unknowns[0]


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
