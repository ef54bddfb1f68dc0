"""LRR's fast splitting, for the error norms that a rotation leaves alone: l21 and Frobenius.

With ``C = U^T X`` the problem is ``min ||W||_* + lam g(C - S W)``, free of the dimension d. What a
dictionary cannot span enters as one more row of ``C``, the length of each column's remainder,
with a zero singular value. The first step is

    Y_ij = (C - S T)_ij / (row_ridge_i + ridge_j),    W = T + S Y / mu,    E_j = ridge_j Y_j,

where ``row_ridge_i = s_i^2 / mu``. For l21, ``ridge_j`` is the least value >= 0 at which
``||Y_j|| <= lam``. For Frobenius it is ``1 / (2 lam)``.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, finite, gram_excess, is_rounding, norm, split
from jaxlrr._linalg.svd import SVD
from jaxlrr._solver.norms import ErrorNorm
from jaxlrr._solver.problem import Point, Problem, Reduction
from jaxlrr._solver.ridges import diagonal_optimum, floored, newton
from jaxlrr._solver.splitting import Fit, Iterate, Splitting, Start
from jaxlrr._types import Blocks, Data, PerSample, Scalar

#: The first ``mu``. For ``A = X``, ``W`` and its multiplier both have singular values of order 1.
MU = 1.5


class Columnwise(Splitting):
    """One block, ``W``. Here ``s`` is a column, with a last zero if there is a remainder."""

    def __init__(self, problem: Problem, shift: Data | None = None) -> None:
        super().__init__(problem)
        self.U, self.s = self.U * (self.s > 0), self.s[:, None]
        self.C, self.remainder, self.dropped = self.s * self.Vt, None, jnp.zeros_like(self.s[0, 0])
        if self.has_dictionary:
            C, remainder = self._split()
            # A remainder that is only rounding has no direction.
            rounding = is_rounding(remainder, C)
            self.remainder, self.dropped = remainder * ~rounding, norm(remainder * rounding)
            self.C = jnp.vstack([C, norm(self.remainder, 0)])
            self.s = jnp.pad(self.s, ((0, 1), (0, 0)))
        self.shift, self.newton_steps = shift, 3
        if shift is not None:  # At the root, one Newton step has the root's own derivative.
            self.C, self.newton_steps = self.C + self._rotate(shift), 1

    def start(self, point: Point | None) -> Start:
        if point is None:
            W, Y, ridge = self._guess()
        else:
            W, Y, ridge = point.unknowns[0], self.U.T @ point.Y, norm(point.E, 0) / self.lam
        mu = jnp.full(1, MU, W.dtype)
        if self.has_dictionary:  # Then the singular values of W are of the order of C / s.
            ratio = finite(divide(norm(self.s), norm(self._top(self.C))))
            mu *= jnp.where(ratio > 0, ratio, 1)
        T = finite(W - self._top(self.s) * Y / mu)
        return Start((T,), mu, finite(ridge), memory=2)

    def fit(self, T: Blocks, mu: Array, ridge: PerSample) -> Fit:
        """Find each column's ridge. The multiplier follows from it, so it is not kept."""
        c, row_ridge = self.misfit(T[0]), floored(self.s**2 / mu[0])
        steps = self.newton_steps
        ridge = lax.fori_loop(0, steps, lambda _, ridge: self._improve(c, row_ridge, ridge), ridge)
        W = T[0] + self._top(self.s * self.multiplier(T, mu, ridge)) / mu[0]
        return Fit((W,), ridge=ridge)

    def multiplier(self, T: Blocks, mu: Array, ridge: PerSample) -> Array:
        """The first step's ``Y``."""
        return self.misfit(T[0]) / (floored(self.s**2 / mu[0]) + ridge)

    def adjoint(self, Y: Array) -> Blocks:
        """The multiplier of ``W``, for a multiplier of the constraint."""
        return (self._top(self.s * Y),)

    def shrink(self, M: Blocks, mu: Array) -> tuple[Blocks, Array | None]:
        W, Q = self.shrink_rank(M[0], 1 / mu[0])
        return (W,), Q

    def candidates(self, iterate: Iterate) -> list[Blocks]:
        """Zero; ``first``, whose error is exactly sparse; and ``second``, of exactly low rank."""
        ((first,), _, ridge), (second,) = iterate.first, iterate.second
        # In a row so weak that its ridge was floored, the floor is error too.
        row_ridge = self.s**2 / iterate.mu[0]
        both_ridges = ridge + (floored(row_ridge) - row_ridge)
        return [
            (jnp.zeros_like(self.lam), self.C),
            (first, both_ridges * self.multiplier(iterate.T, iterate.mu, ridge)),
            (second, self.misfit(second)),
        ]

    def regulariser(self, unknowns: Blocks, iterate: Iterate) -> Scalar:
        return self.rank_value(unknowns[0], iterate.vectors)

    def first_multiplier(self, iterate: Iterate) -> tuple[Array, Array]:
        """The first step's ``Y``, and the factor by which each of its columns is too long."""
        Y = self.multiplier(iterate.T, iterate.mu, iterate.first.ridge)
        return Y, self.error.excess(Y, self.lam)

    def dual_point(self, iterate: Iterate) -> Array:
        """The second step's multiplier, but the first's in rows too weak to divide by ``s``.

        It meets the spectral bound, whose excess would cost the whole dual objective; a column's
        excess costs only that column's share. The gap closes about two steps sooner.
        """
        (first,), _, ridge = iterate.first
        difference = self._padded(first - iterate.second[0]) * iterate.mu[0]
        Y = self.multiplier(iterate.T, iterate.mu, ridge)
        Y += difference * self.s / floored(self.s**2 + 0.05 * ridge)
        return self.error.feasible(Y, self.lam)

    def dual_excess(self, Y: Array) -> Scalar:
        return gram_excess(self.s * (Y @ Y.T) * self.s.T)

    def dual_objective(self, Y: Array) -> Scalar:
        return self.error.dual_objective(self.C, Y, self.lam)

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        radius = self.dual_radius(iterate, objective)
        return super().rounding(iterate, objective) + radius * self.dropped

    def lift(self, candidate: Blocks, Y: Array) -> Point:
        return Point(candidate[:1], self._unrotate(candidate[1]), self._unrotate(Y))

    def outcome(self, iterate: Iterate) -> Point:
        (W,), _, ridge = iterate.first
        Y = self.multiplier(iterate.T, iterate.mu, ridge)
        unknowns, E, Y = self.lift((W, ridge * Y), Y)
        # What a shift adds in the directions that the rotation leaves out is all error.
        assert self.shift is not None
        rest = self.shift - self._unrotate(self._rotate(self.shift))
        return Point(unknowns, E + rest, Y + rest * divide(1, ridge))

    def _improve(self, c: Array, row_ridge: Array, ridge: Array) -> Array:
        """Step towards the ridge at which each ``y`` is the multiplier of the error norm."""
        if self.error.degree == 2:
            return jnp.ones_like(ridge) / (2 * self.lam)
        least = 0 if self.remainder is None else self.C[-1] / self.lam
        ridge = jnp.maximum(ridge, lax.stop_gradient(least))
        root = newton(c, row_ridge[:, 0], ridge, 1 / self.lam, axis=0)
        return jnp.where(root > least, root, least)

    def _guess(self) -> tuple[Array, Array, Array]:
        """``W``, ``Y`` and the ridges of the `diagonal_optimum`."""
        row_ridge, ridge = diagonal_optimum(
            self.C, self.s, self.lam, partial(self._improve, self.C)
        )
        Y = self.C / (row_ridge + ridge)
        return self._top(divide(row_ridge, self.s) * Y), self._top(Y), ridge

    def misfit(self, W: Array) -> Array:
        return self.C - self.s * self._padded(W)

    def _padded(self, W: Array) -> Array:
        return jnp.pad(W, ((0, len(self.s) - len(W)), (0, 0)))

    def _top(self, M: Array) -> Array:
        return M[: self.U.shape[1]]

    def _split(self) -> tuple[Array, Array]:
        return split(self.U, self.X)

    def _rotate(self, M: Array) -> Array:
        if self.remainder is None:
            return self.U.T @ M
        return jnp.vstack([self.U.T @ M, jnp.sum(self._directions() * M, 0)])

    def _unrotate(self, M: Array) -> Array:
        if self.remainder is None:
            return self.U @ M
        return self.U @ M[:-1] + self._directions() * M[-1]

    def _directions(self) -> Array:
        assert self.remainder is not None
        return divide(self.remainder, norm(self.remainder, 0))


class Compressed(Columnwise):
    """For heuristics, which know the samples only by ``C`` and the lengths of their remainders."""

    @staticmethod
    def of(C: Array, rest: PerSample, s: Array, lam: Scalar, error: ErrorNorm) -> "Compressed":
        """The dictionary has the singular values ``s``."""
        U, zero, one = jnp.eye(len(s) + 1, len(s), dtype=s.dtype), 0 * s, jnp.ones_like(lam)
        svd = SVD(U, s, divide(C, s[:, None]), zero, zero)
        data = Reduction(jnp.vstack([C, rest]), U * s, svd, one, one, jnp.array(True))
        return Compressed(Problem(data, lam, None, error))

    def _split(self) -> tuple[Array, Array]:
        return self.X[:-1], self.X[-1:]
