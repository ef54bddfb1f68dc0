"""What a convex model supplies, to be solved, certified and differentiated.

A model is ``min h(x) + f(x)``, where ``h`` ties the blocks ``x`` to the data and ``f`` holds the
norms. ``penalty`` has one entry for each block, and weighs its distance in both steps.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine.certificate import cost_of_errors
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import eps, norm
from jaxlrr._types import Blocks, Data, Dictionary, Scalar

RELAXATION = 1.6


class Start(NamedTuple):
    """Where the iteration begins."""

    T: Blocks
    penalty: Array
    ridge: Array | None = None
    memory: int = 5  # Of Anderson acceleration.


class Fit(NamedTuple):
    """The result of the first step."""

    blocks: Blocks
    Y: Any = None  # The multiplier of the data constraint, unless `ridge` gives it.
    ridge: Any = None  # The roots that a step found by iteration, to start its next call.


class Trial(NamedTuple):
    """Both proximal steps from one point ``T``."""

    T: Blocks
    penalty: Array
    first: Fit
    second: Blocks
    vectors: Any  # The singular vectors that the second step found.


class Splitting(abc.ABC):
    """A model on the data ``X + shift``. Only the derivative shifts, and only to first order."""

    multipliers_drift = False  # Whether they are far from unique, and wander among equals.

    def __init__(self, task: Task, shift: Data | None = None) -> None:
        self.shift = shift
        self.X = task.data.X if shift is None else task.data.X + shift
        self.U, self.s, self.Vt, *_ = self.svd = task.data.svd
        self.features = jnp.any(task.data.X, 1) | jnp.any(task.data.dictionary, 1)
        self.has_dictionary = task.data.A is not None
        self.lam, self.noise, self.missing = task.lam, task.noise, task.missing
        self.error = task.error.ignoring(task.missing)

    @property
    def has_flat_pieces(self) -> bool:
        """Whether an l1 norm, or gaps that cost nothing, make it nearly a linear program."""
        return self.error.entrywise or self.missing is not None

    @property
    def has_many_scales(self) -> bool:
        """Whether large parts, which settle at once, hide the small ones that take the steps."""
        return self.has_flat_pieces

    @abc.abstractmethod
    def start(self, point: Point | None) -> Start:
        """The state that reproduces ``point``, or a cold one."""

    def swept(self, T: Blocks, penalty: Array, last: Trial) -> Blocks:
        """``T`` after any cheap steps, which need no decomposition of their own."""
        return T

    @abc.abstractmethod
    def fit(self, T: Blocks, penalty: Array, ridge: Any) -> Fit:
        """The first step: ``argmin h(x) + penalty ||x - T||^2 / 2``."""

    @abc.abstractmethod
    def shrink(self, M: Blocks, penalty: Array) -> tuple[Blocks, Any]:
        """The second step, ``argmin f(x) + penalty ||x - M||^2 / 2``, and any singular vectors."""

    @abc.abstractmethod
    def candidates(self, trial: Trial) -> list[Blocks]:
        """Feasible points ``(*unknowns, E)`` made from a trial, the preferred one first."""

    @abc.abstractmethod
    def regulariser(self, unknowns: Blocks, trial: Trial) -> Scalar:
        """An upper bound on the objective's terms other than the error's."""

    @abc.abstractmethod
    def dual_excess(self, Y: Array) -> Scalar:
        """The factor by which ``Y`` must shrink to meet the regulariser's dual constraint."""

    def dual_point(self, trial: Trial) -> Array:
        """A multiplier within the constraint that the error norm puts on the dual."""
        return self.error.feasible(trial.first.Y, self.lam)

    def dual_objective(self, Y: Array) -> Scalar:
        """The dual objective at a feasible ``Y``: a lower bound on the optimum."""
        return self.error.dual_objective(self.X, Y, self.lam)

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        """How far the optimum may lie from that of the problem as it was factorised."""
        return self.cost_of(jnp.zeros_like(objective), trial.second[0], objective)

    def cost_of(self, stray: Scalar, W: Array, objective: Scalar) -> Scalar:
        """The cost of the factorisation's error, and of a ``stray`` one in no set direction."""
        s, errors = self.svd.s, self.svd.error
        d = self.features.sum(dtype=s.dtype)
        radius = self.error.dual_radius(self.X, self.lam, objective)
        if self.has_dictionary:
            # An error in A acts through Z. One large enough to change Z could make it any size.
            errors *= jnp.where(errors * radius > 0.1, objective, norm(W))
            stray += 2 * eps(s) * norm(self.X)  # Rotating X rounds it.
        each = stray / jnp.sqrt(jnp.maximum(d, 1))
        rank = jnp.sum(s > 0, dtype=s.dtype)
        # The last entry stands for all the directions that the dictionary does not span.
        errors = jnp.append(errors + each * (s > 0), each * jnp.sqrt(jnp.maximum(d - rank, 0)))
        # U is not quite orthonormal, so rotating X also stretches it.
        stretch = 16 * eps(s) * self.error.degree * self.has_dictionary
        return cost_of_errors(errors, jnp.pad(s, (0, 1)), radius) + stretch * objective

    def lift(self, candidate: Blocks, Y: Array) -> Point:
        """A candidate and a dual point, in the coordinates of the data."""
        return Point(candidate[:-1], candidate[-1], Y)

    @abc.abstractmethod
    def outcome(self, trial: Trial) -> Point:
        """The first step's point and multiplier, which are the optimum at a fixed point."""

    def envelope(self, trial: Trial) -> Scalar:
        """A function of the task's ``terms`` whose derivative is that of the optimum."""
        return jnp.zeros_like(self.lam)

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        """The part of the data constraint that holds the dictionary: ``A Z``."""
        return (A @ self.Vt.T) @ unknowns[0]
