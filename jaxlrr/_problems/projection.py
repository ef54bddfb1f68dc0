"""LRR's general splitting, for the l1 norm and for ``||X - A Z - E||_F <= noise``.

The first step projects ``(W, E, N)`` onto ``X = B W + E + N``. The second shrinks ``W`` and ``E``
and clips the noise ``N`` to its ball. That is still two blocks of updates, so it converges.
"""

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine.splitting import Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point
from jaxlrr._math.linalg import divide, norm, spectral_norm, split
from jaxlrr._math.norms import nuclear_bound, shrink_nuclear
from jaxlrr._types import Blocks, Data, Scalar


def solve_gram(U: Array, stiffness: Array, ridge: Array, M: Array) -> tuple[Array, Array]:
    """``Y = (U diag(stiffness) U^T + ridge I)^-1 M``, and ``U^T Y``."""
    if U.shape[0] == U.shape[1]:
        inside = (U.T @ M) / (stiffness[:, None] + ridge)
        return U @ inside, inside
    inside, outside = split(U, M)
    inside /= stiffness[:, None] + ridge
    return U @ inside + outside / ridge, inside


class Projection(Splitting):
    """The blocks are the low-rank unknowns, then ``E``, then ``N`` if there is noise."""

    count = 1  # Of the low-rank unknowns.

    def misfit(self, unknowns: Blocks) -> Data:
        """What the unknowns leave of the data."""
        return self.X - (self.U * self.s) @ unknowns[0]

    def adjoint(self, Y: Data) -> Blocks:
        """The multiplier of each unknown, for a multiplier ``Y`` of the constraint."""
        return (self.s[:, None] * (self.U.T @ Y),)

    def project(self, misfit: Data, penalty: Array, ridge: Scalar) -> tuple[Data, Blocks]:
        """The ``Y`` whose moves ``adjoint(Y) / penalty`` and ``ridge Y`` close the misfit."""
        Y, inside = solve_gram(self.U, self.s**2 / penalty[0], ridge, misfit)
        return Y, (self.s[:, None] * inside,)

    def start(self, point: Point | None) -> Start:
        zero = jnp.zeros_like(self.X)
        unknowns, E, Y = point or Point(self.adjoint(zero), zero, zero)
        # The first penalty for E is the size of its multiplier over that of a third of the data.
        typical = divide(jnp.sum(self.X**2), self.error.value(self.X))
        weight = self.lam * (
            2 if self.error.degree == 2 else 3 / jnp.where(typical > 0, typical, 1)
        )
        T = [*(x - G / 2 for x, G in zip(unknowns, self.adjoint(Y), strict=True)), E - Y / weight]
        if self.noise is not None:
            T.append(self.noise * divide(Y, norm(Y)) - Y / weight)
        return Start(tuple(T), jnp.where(jnp.arange(len(T)) < self.count, 2, weight))

    def fit(self, T: Blocks, penalty: Array, ridge: None) -> Fit:
        misfit = self.misfit(T[: self.count]) - sum(T[self.count :])
        Y, multipliers = self.project(misfit, penalty, jnp.sum(1 / penalty[self.count :]))
        multipliers = *multipliers, Y, Y
        return Fit(tuple(block + multipliers[i] / penalty[i] for i, block in enumerate(T)), Y)

    def shrink(self, M: Blocks, penalty: Array) -> tuple[Blocks, Blocks]:
        shrunk = (shrink_nuclear(M[i], 1 / penalty[i]) for i in range(self.count))
        unknowns, vectors = zip(*shrunk, strict=True)
        E = self.error.prox(M[self.count], self.lam / penalty[self.count])
        return (*unknowns, E, *map(self._clipped, M[self.count + 1 :])), vectors

    def candidates(self, trial: Trial) -> list[Blocks]:
        """Zero, ``first`` and ``second``, each with the error that makes it feasible."""
        first, second, count = trial.first.blocks, trial.second, self.count
        options = [
            ((jnp.zeros_like(self.lam),) * count, self.X),
            (first[:count], sum(first[count + 1 :], first[count])),
            (second[:count], self.misfit(second[:count])),
        ]
        if self.noise is None:
            return [(*x, misfit) for x, misfit in options]
        return [(*x, misfit - self._clipped(misfit - second[count])) for x, misfit in options]

    def regulariser(self, unknowns: Blocks, trial: Trial) -> Scalar:
        return jnp.stack(list(map(nuclear_bound, unknowns, trial.vectors))).sum()

    def dual_excess(self, Y: Data) -> Scalar:
        return jnp.stack(list(map(spectral_norm, self.adjoint(Y)))).max()

    def dual_objective(self, Y: Data) -> Scalar:
        return super().dual_objective(Y) - (0 if self.noise is None else self.noise * norm(Y))

    def outcome(self, trial: Trial) -> Point:
        return self.lift(trial.first.blocks[: self.count + 1], trial.first.Y)

    def _clipped(self, N: Data) -> Data:
        assert self.noise is not None
        return N * jnp.where(norm(N) > self.noise, divide(self.noise, norm(N)), 1)
