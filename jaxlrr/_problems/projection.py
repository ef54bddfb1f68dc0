"""LRR's general splitting, for the l1 norm and for ``||X - A Z - E||_F <= noise``.

The first step projects ``(W, E, N)`` onto ``X = B W + E + N``. The second shrinks ``W`` and ``E``
and clips the noise ``N`` to its ball. That is still two blocks of updates, so it converges.
"""

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine.splitting import Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import divide, eps, norm, spectral_norm, split
from jaxlrr._math.norms import nuclear_bound, shrink_nuclear
from jaxlrr._types import Blocks, Data, Scalar


class Projection(Splitting):
    """The blocks are the low-rank unknowns, then ``E``, then ``N`` if there is noise.

    ``X - B W`` is taken as ``U (C - S W)``, so that rounding in a strong direction cannot swamp a
    weak one. For the same reason ``U^T Y`` is kept, as r more rows under ``Y``.
    """

    count = 1  # Of the low-rank unknowns.

    def __init__(self, task: Task, shift: Data | None = None) -> None:
        super().__init__(task, shift)
        self.s = self.s[:, None]
        self.C, self.remainder = self.s * self.Vt, jnp.zeros_like(self.lam)
        if self.has_dictionary:
            self.C, self.remainder = self.split(self.X)
        elif shift is not None:
            inside, self.remainder = self.split(shift)
            self.C += inside

    def split(self, M: Data) -> tuple[Array, Array]:
        """The coordinates of ``M`` in ``U``, and its part outside: none, if ``U`` is square."""
        if len(self.U) == len(self.s):
            return self.U.T @ M, jnp.zeros_like(self.lam)
        return split(self.U, M)

    def misfit(self, unknowns: Blocks) -> Data:
        """What the unknowns leave of the data."""
        return self.U @ (self.C - self.s * unknowns[0]) + self.remainder

    def adjoint(self, Y: Array) -> Blocks:
        """The multiplier of each unknown, for a multiplier of the constraint."""
        return (self.s * Y[len(self.X) :],)

    def stacked(self, Y: Data) -> Array:
        return jnp.vstack([Y, self.U.T @ Y])

    def project(self, T: Blocks, rest: Data, penalty: Array, ridge: Scalar) -> Array:
        """The ``Y`` whose moves ``adjoint(Y) / penalty`` and ``ridge Y`` close the misfit."""
        inside, outside = self.split(rest)
        inside = (self.C - self.s * T[0] - inside) / (self.s**2 / penalty[0] + ridge)
        return jnp.vstack([self.U @ inside + (self.remainder - outside) / ridge, inside])

    def start(self, point: Point | None) -> Start:
        zero = jnp.zeros_like(self.X)
        unknowns, E, Y = point or Point(self.adjoint(self.stacked(zero)), zero, zero)
        # The first penalty for E is the size of its multiplier over that of a third of the data.
        typical = divide(jnp.sum(self.X**2), self.error.value(self.X))
        weight = self.lam * (
            2 if self.error.degree == 2 else 3 / jnp.where(typical > 0, typical, 1)
        )
        multipliers = self.adjoint(self.stacked(Y))
        T = [*(x - G / 2 for x, G in zip(unknowns, multipliers, strict=True)), E - Y / weight]
        if self.noise is not None:
            T.append(self.noise * divide(Y, norm(Y)) - Y / weight)
        return Start(tuple(T), jnp.where(jnp.arange(len(T)) < self.count, 2, weight))

    def fit(self, T: Blocks, penalty: Array, ridge: None) -> Fit:
        rest = sum(T[self.count + 1 :], T[self.count])
        Y = self.project(T, rest, penalty, jnp.sum(1 / penalty[self.count :]))
        multipliers = *self.adjoint(Y), Y[: len(self.X)], Y[: len(self.X)]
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

    def dual_point(self, trial: Trial) -> Array:
        return trial.first.Y / self.error.excess(trial.first.Y[: len(self.X)], self.lam)

    def dual_excess(self, Y: Array) -> Scalar:
        return jnp.stack(list(map(spectral_norm, self.adjoint(Y)))).max()

    def dual_objective(self, Y: Array) -> Scalar:
        Y, inside = Y[: len(self.X)], Y[len(self.X) :]
        value = self.error.dual_objective(self.remainder, Y, self.lam) + jnp.sum(self.C * inside)
        return value if self.noise is None else value - self.noise * norm(Y)

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        """The projection rounds what it subtracts from the data, too."""
        subtracted = jnp.stack([norm(block) for block in trial.T[self.count :]]).sum()
        return self.cost_of(2 * eps(self.X) * subtracted, trial.second[0], objective)

    def lift(self, candidate: Blocks, Y: Array) -> Point:
        return super().lift(candidate, Y[: len(self.X)])

    def outcome(self, trial: Trial) -> Point:
        return self.lift(trial.first.blocks[: self.count + 1], trial.first.Y)

    def _clipped(self, N: Data) -> Data:
        assert self.noise is not None
        return N * jnp.where(norm(N) > self.noise, divide(self.noise, norm(N)), 1)
