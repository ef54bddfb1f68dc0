"""The constraint ``X = A Z + E``, for the errors that a rotation leaves alone: l21 and squares.

With ``C = U^T X`` the problem is ``min ||W||_* + lam g(C - S W)``, free of the dimension d. What a
dictionary cannot span enters as one more row of ``C``, the length of each column's remainder,
with a zero singular value. The first step is

    Y_ij = (C - S T)_ij / (row_ridge_i + ridge_j),    W = T + S Y / mu,    E_j = ridge_j Y_j,

where ``row_ridge_i = s_i^2 / mu``. For l21, ``ridge_j`` is the least value >= 0 at which
``||Y_j|| <= lam``. For Frobenius it is ``1 / (2 lam)``.
"""

from functools import partial
from typing import Any

from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import fori_loop, xp
from jaxlrr._backend.types import Blocks, Data, PerSample, Scalar
from jaxlrr._linalg.basics import divide, finite, is_rounding, norm, split, with_height
from jaxlrr._linalg.svd import SVD
from jaxlrr._lrr.constraints.data_constraint import DataConstraint
from jaxlrr._lrr.problem import Point, Problem, Reduction
from jaxlrr._lrr.ridges import at_least_tiny, diagonal_optimum, newton
from jaxlrr._solver.model import Candidate, Dual, FirstStep, Iterate, Model, Start
from jaxlrr._solver.terms import ErrorNorm, Norm, Nuclear

#: The first ``mu``. For ``A = X``, ``W`` and its multiplier both have singular values of order 1.
MU = 1.5


class Columnwise(DataConstraint):
    """The one block is ``W``, as the step solves for the error too.

    Its warm start is each column's ridge, which for l21 is ``||E_j|| / lam``.
    ``Y`` and ``E`` are in the rows of ``C``, until `solution` turns them back.
    """

    def __init__(self, problem: Problem, error: Norm, parts: tuple | None = None) -> None:
        """``parts`` may give the coordinates of the data in ``U``, and its remainder."""
        super().__init__(problem, error)
        self.U = self.U * (self.s.T > 0)
        self.C, self.remainder, self.dropped = self.s * self.Vt, None, xp.zeros_like(self.lam)
        if self.has_dictionary:
            C, remainder = parts or split(self.U, problem.data.X)
            has_no_direction = is_rounding(remainder, C, C.dtype)
            self.remainder = remainder * ~has_no_direction
            self.dropped = norm(remainder * has_no_direction)
            self.C = xp.vstack([C, norm(self.remainder, 0)])
            self.s = xp.pad(self.s, ((0, 1), (0, 0)))
        self.newton_steps = 3
        if problem.shift is not None:  # At the root, one Newton step has the root's own derivative.
            self.C, self.newton_steps = self.C + self._rotated(problem.shift), 1

    def start(self, point: Point | None) -> Start:
        """Without a ``point``, start from the `diagonal_optimum`."""
        if point is None:
            improve = partial(self._newton_step, self.C)
            row_ridge, ridge = diagonal_optimum(self.C, self.s, self.lam, improve)
            Y = self.C / (row_ridge + ridge)
            W, Y = self._top(divide(row_ridge, self.s) * Y), self._top(Y)
        else:
            W, Y, ridge = point.unknowns[0], self.U.T @ point.Y, norm(point.E, 0) / self.lam
        mu = xp.full(1, MU, W.dtype)
        if self.has_dictionary:  # Then the singular values of W are of the order of C / s.
            ratio = finite(divide(norm(self.s), norm(self._top(self.C))))
            mu = mu * xp.where(ratio > 0, ratio, 1)
        T = finite(W - self._top(self.s) * Y / mu)
        return Start((T,), mu, finite(ridge), memory=2)

    def first_step(self, T: Blocks, mu: Array, warm_start: PerSample) -> FirstStep:
        """Find each column's ridge. The multiplier follows from it, so it is not kept."""
        c, row_ridge = self.misfit(T[0]), at_least_tiny(self.s**2 / mu[0])
        ridge = fori_loop(
            0, self.newton_steps, lambda _, x: self._newton_step(c, row_ridge, x), warm_start
        )
        W = T[0] + self._top(self.s * (c / (row_ridge + ridge))) / mu[0]
        return FirstStep((W,), warm_start=ridge)

    def misfit(self, W: Array) -> Array:
        """``C - S W``."""
        return self.C - self.s * self._padded(W)

    def multiplier(self, iterate: Iterate) -> Array:
        """The first step's ``Y``."""
        row_ridge = at_least_tiny(self.s**2 / iterate.mu[0])
        return self.misfit(iterate.T[0]) / (row_ridge + iterate.first.warm_start)

    def with_error(self, unknowns: Blocks, iterate: Iterate) -> Blocks:
        """``W``, and the error that makes it feasible."""
        return unknowns[0], self.misfit(unknowns[0])

    def candidates(self, iterate: Iterate) -> list[Candidate]:
        """Zero; ``first``, whose error is exactly sparse; and ``second``, of exactly low rank."""
        # In a row so weak that its ridge was floored, the floor is error too.
        row_ridge = self.s**2 / iterate.mu[0]
        ridges = iterate.first.warm_start + (at_least_tiny(row_ridge) - row_ridge)
        return [
            Candidate((xp.zeros_like(self.lam), self.C)),
            Candidate((iterate.first.blocks[0], ridges * self.multiplier(iterate))),
            Candidate(self.with_error(iterate.second, iterate)),
        ]

    def dual(self, iterate: Iterate) -> Dual:
        """The second step's multiplier, but the first's in rows too weak to divide by ``s``.

        It meets the spectral bound, whose excess would cost the whole dual objective; a column's
        excess costs only that column's share. The gap closes about two steps sooner.
        """
        (first,), _, ridge = iterate.first
        difference = self._padded(first - iterate.second[0]) * iterate.mu[0]
        Y = self.multiplier(iterate) + difference * self.s / at_least_tiny(self.s**2 + 0.05 * ridge)
        return self.dual_at(Y / self.error.excess(Y))

    def first_dual(self, iterate: Iterate) -> Dual:
        """The dual point of the first step's multiplier, as it is."""
        return self.dual_at(self.multiplier(iterate))

    def dual_at(self, Y: Array) -> Dual:
        return Dual(Y, (self._top(self.s * Y), Y), xp.sum(self.C * Y))

    def rounding(self, iterate: Iterate, objective: Scalar, longer: Any = 1) -> Scalar:
        radius = self.error.dual_radius(self.X, objective)
        cost = self.cost_of_rounding(objective, radius, iterate.second[0], longer=longer)
        return cost + radius * self.dropped

    def solution(self, blocks: Blocks, Y: Array) -> Point:
        return Point(blocks[:1], self._unrotated(blocks[1]), self._unrotated(Y))

    def first_solution(self, iterate: Iterate) -> Point:
        ((W,), _, ridge), shift = iterate.first, self.problem.shift
        Y = self.multiplier(iterate)
        unknowns, E, Y = self.solution((W, ridge * Y), Y)
        # What a shift adds in the directions that the rotation leaves out is all error.
        assert shift is not None
        rest = shift - self._unrotated(self._rotated(shift))
        return Point(unknowns, E + rest, Y + rest * divide(1, ridge))

    def _newton_step(self, c: Array, row_ridge: Array, ridge: Array) -> Array:
        """Step towards the ridge at which each ``y`` is the multiplier of the error norm."""
        if self.error.g.degree == 2:
            return xp.ones_like(ridge) / (2 * self.lam)
        least = 0 if self.remainder is None else self.C[-1] / self.lam
        ridge = xp.maximum(ridge, stop_gradient(least))
        root = newton(c, row_ridge[:, 0], ridge, 1 / self.lam, axis=0)
        return xp.where(root > least, root, least)

    def _padded(self, W: Array) -> Array:
        """With a zero row for any remainder."""
        return with_height(W, len(self.s))

    def _top(self, M: Array) -> Array:
        """Without the row of any remainder."""
        return M[: self.U.shape[1]]

    def _rotated(self, M: Data) -> Array:
        if self.remainder is None:
            return self.U.T @ M
        return xp.vstack([self.U.T @ M, xp.sum(_unit_columns(self.remainder) * M, 0)])

    def _unrotated(self, M: Array) -> Data:
        if self.remainder is None:
            return self.U @ M
        return self.U @ M[:-1] + _unit_columns(self.remainder) * M[-1]


def _unit_columns(M: Array) -> Array:
    return divide(M, norm(M, 0))


def compressed_lrr(
    C: Array, rest: PerSample, s: Array, lam: Scalar, g: ErrorNorm
) -> tuple[Model, Columnwise]:
    """LRR for a heuristic, which knows the samples only by ``C`` and the lengths of their ``rest``.

    The dictionary has the singular values ``s``. Gives the model, and its constraint.
    """
    U, zero, one = xp.eye(len(s) + 1, len(s), dtype=s.dtype), 0 * s, xp.ones_like(lam)
    svd = SVD(U, s, divide(C, s[:, None]), zero, zero)
    data = Reduction(xp.vstack([C, rest]), U * s, svd, one, one, xp.array(True))
    constraint = Columnwise(Problem(data, lam, None, g), Norm(g, lam), (C, rest[None]))
    return Model((Nuclear(), constraint.error), constraint), constraint
