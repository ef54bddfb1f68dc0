"""The constraint for terms that see the whole of ``Z``, and not only its singular values.

Theorem 4.3 then no longer holds, so the unknown is ``Z`` itself, in one copy for each term. The
first step makes the copies equal. The data sees only ``V^T Z``, so in those coordinates it is the
first step of plain LRR, from the weighted mean of the copies.
"""

from typing import Any

from jax import Array

from jaxlrr._backend.engine import xp
from jaxlrr._backend.types import Blocks, Data, Dictionary, Representation, Scalar
from jaxlrr._linalg.basics import eps, finite, norm
from jaxlrr._linalg.svd import SVD
from jaxlrr._lrr.constraints.data_constraint import DataConstraint
from jaxlrr._lrr.problem import Point
from jaxlrr._solver.custom import Custom
from jaxlrr._solver.model import Candidate, Dual, FirstStep, Iterate, Start
from jaxlrr._solver.terms import Term


class Copies(DataConstraint):
    """A copy of ``Z`` for a ``norm`` and for each of the ``penalties``.

    The constraint ``plain`` ties them to the data. Any other blocks of it come after the copies.
    """

    def __init__(self, plain: Any, norm: Term, penalties: tuple[Custom, ...] = ()) -> None:
        super().__init__(plain.problem, plain.error)
        self.plain: Any = plain
        self.norm, self.penalties, self.count = norm, penalties, 1 + len(penalties)
        self.mu_rule = "drift" if penalties else "changes"

    def explained(self, svd: SVD, A: Dictionary, unknowns: Blocks) -> Data:
        return A @ unknowns[0]

    def start(self, point: Point | None) -> Start:
        (W, *others), mu, warm_start, *_ = self.plain.start(point)
        if not self.penalties:  # An l1 norm gains nothing from the guess for a low rank.
            T = xp.zeros_like(self.Vt.T @ W), *others
            return Start(T, xp.full_like(mu, 20), 0 * warm_start)
        mu = xp.append(xp.full(self.count, 4 * mu[0]), mu[1:])
        T = *[self.Vt.T @ W] * self.count, *others
        # Acceleration only upsets the steps that reuse the singular vectors.
        return Start(T, mu, warm_start, memory=0)

    def first_step(self, T: Blocks, mu: Array, warm_start: Any) -> FirstStep:
        plain_T = self._plain_blocks(T, mu)
        found = self.plain.first_step(plain_T, self._plain_mu(mu), warm_start)
        W, *others = found.blocks
        Z = self._mean(T, mu) + self.Vt.T @ (W - plain_T[0])
        return found._replace(blocks=(*[Z] * self.count, *others))

    def candidates(self, iterate: Iterate) -> list[Candidate]:
        """Zero, each copy and ``first``, within the constraints and with the error that is left."""
        second, plain, found = iterate.second, self._plain_iterate(iterate), []
        for Z in (0 * second[0], *second[1 : self.count], second[0], iterate.first.blocks[0]):
            for term in (self.norm, *self.penalties):
                Z = term.nearest_feasible(Z)
            # Meeting a later constraint may have broken an earlier one.
            moves = [xp.abs(term.nearest_feasible(Z) - Z).max() for term in self.penalties[:-1]]
            is_feasible = xp.all(xp.array(moves, Z.dtype) <= 4 * eps(Z) * xp.abs(Z).max())
            errors = self.plain.with_error((self.Vt @ Z,), plain)[1:]
            found.append(Candidate((*[Z] * self.count, *errors), is_feasible))
        return found

    def dual(self, iterate: Iterate) -> Dual:
        """Each penalty takes its prox's subgradient, and the norm the rest of ``A^T Y``."""
        plain = self.plain.first_dual(self._plain_iterate(iterate))
        if not self.penalties:  # With nothing to cancel, each column can be shortened alone.
            excess = self.norm.excess(self.Vt.T @ plain.multipliers[0])
            plain = self.plain.dual_at(plain.Y / xp.maximum(excess, self.error.excess(plain.Y)))
        Y, (of_W, *of_errors), value = plain
        rest, subgradients = self.Vt.T @ of_W, []
        for i, term in enumerate(self.penalties, 1):
            subgradients.append(G := iterate.subgradient(i))
            value = value - term.conjugate_at(G, iterate.second[i])
            rest = rest - G
        return Dual(Y, (rest, *subgradients, *of_errors), value)

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """Plain LRR's bound is for rows of ``Y`` within ``1 / s``. Here they can be longer."""
        plain = self._plain_iterate(iterate)
        longer = xp.maximum(1, norm(self.plain.first_dual(plain).multipliers[0], 1))
        # Without the nuclear norm, I - Z can also magnify an error in X.
        return self.plain.rounding(plain, finite(objective), longer) * (1 if self.penalties else 2)

    def solution(self, blocks: Blocks, Y: Any) -> Point:
        return self.plain.solution(blocks[self.count - 1 :], Y)

    def first_solution(self, iterate: Iterate) -> Point:
        point = self.plain.first_solution(self._plain_iterate(iterate))
        return point._replace(unknowns=iterate.first.blocks[:1])

    def lagrangian(self, point: Point, iterate: Iterate) -> Scalar:
        total = super().lagrangian(point, iterate)
        for i, term in enumerate(self.penalties, 1):
            total = total + term.envelope(iterate.reflected[i], iterate.second[i], iterate.mu[i])
        return total

    def _mean(self, blocks: Blocks, mu: Array) -> Representation:
        shares = mu / mu[: self.count].sum()
        return sum((shares[i] * blocks[i] for i in range(1, self.count)), shares[0] * blocks[0])

    def _plain_mu(self, mu: Array) -> Array:
        return xp.append(mu[: self.count].sum(), mu[self.count :])

    def _plain_blocks(self, blocks: Blocks, mu: Array) -> Blocks:
        return self.Vt @ self._mean(blocks, mu), *blocks[self.count :]

    def _plain_iterate(self, iterate: Iterate) -> Iterate:
        """The iterate as plain LRR sees it, with ``W = V^T Z`` in place of the copies."""
        T, mu, first, second, _ = iterate
        first = first._replace(blocks=self._plain_blocks(first.blocks, mu))
        T, second = self._plain_blocks(T, mu), self._plain_blocks(second, mu)
        return Iterate(T, self._plain_mu(mu), first, second, None)
