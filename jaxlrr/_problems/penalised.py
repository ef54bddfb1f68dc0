"""LRR with penalties: ``min ||Z||_* + h_1(Z) + ... + lam g(E)``.

Theorem 4.3 no longer holds, so the unknown is the whole ``Z``, in one copy for each term. The
first step makes the copies equal. The data sees only ``V^T Z``, so there it is plain LRR's own
first step, from their weighted mean. The second step shrinks each copy by its own prox.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine import admm
from jaxlrr._engine.implicit import optimum
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.splitting import Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point, Task
from jaxlrr._math import graded
from jaxlrr._math.linalg import eps, finite, norm, spectral_norm
from jaxlrr._math.norms import nuclear_bound
from jaxlrr._problems.lrr import splitting_for
from jaxlrr._solution import DenseSolution
from jaxlrr._types import Blocks, Data, Dictionary, Representation, Scalar

_SWEEPS = 6


class _Dual(NamedTuple):
    """A dual point. It stays one when all of it shrinks, since ``h*(G / c) <= h*(G) / c``."""

    Y: Array
    G: Representation  # The sum of the terms' subgradients.
    conjugate: Scalar  # The sum of their h*(G).


class _Penalised(Splitting):
    """The blocks are the nuclear norm's copy, each term's copy, then any others of plain LRR."""

    has_flat_pieces = multipliers_drift = True

    def __init__(self, task: Task, shift: Data | None = None) -> None:
        super().__init__(task, shift)
        self.plain: Any = splitting_for(task)(task, shift)
        self.terms, self.copies = task.terms, 1 + len(task.terms)
        self.unit = task.data.Z_unit  # The terms know Z in the caller's units.

    def start(self, point: Point | None) -> Start:
        (W, *rest), penalty, ridge, _ = self.plain.start(point)
        penalty = jnp.append(jnp.full(self.copies, 4 * penalty[0]), penalty[1:])
        T = *[self.Vt.T @ W] * self.copies, *rest
        return Start(T, penalty, ridge, memory=0)  # Acceleration only upsets the sweeps.

    def swept(self, T: Blocks, penalty: Array, last: Trial) -> Blocks:
        return admm.steps_in_basis(self, T, penalty, last, _SWEEPS)

    def fit(self, T: Blocks, penalty: Array, ridge: Any) -> Fit:
        seen = self._seen(T, penalty)
        (W, *rest), Y, ridge = self.plain.fit(seen, self._merged(penalty), ridge)
        Z = self._mean(T, penalty) + self.Vt.T @ (W - seen[0])
        return Fit((*[Z] * self.copies, *rest), Y, ridge)

    def shrink(self, M: Blocks, penalty: Array, Q: Array | None = None) -> tuple[Blocks, Array]:
        Z, Q = graded.threshold(M[0], 1 / penalty[0], Q, differentiable=self.shift is not None)
        copies = (self._prox(i, M[i], 1 / penalty[i]) for i in range(1, self.copies))
        rest = self.plain.shrink(self._seen(M, penalty), self._merged(penalty))[0][1:]
        return (Z, *copies, *rest), Q

    def candidates(self, trial: Trial) -> list[Blocks]:
        """Zero, each copy and ``first``, within the constraints and with the error that is left."""
        second, plain = trial.second, self._as_plain(trial)
        found: list[Blocks] = []
        for Z in (0 * second[0], *second[1 : self.copies], second[0], trial.first.blocks[0]):
            for term in self.terms:
                Z = term.confined(Z * self.unit) / self.unit
            moved = plain._replace(second=(self.Vt @ Z, *plain.second[1:]))
            found.append((Z, self.plain.candidates(moved)[-1][-1]))
        return found

    def regulariser(self, unknowns: Blocks, trial: Trial) -> Scalar:
        Z = unknowns[0] * self.unit
        total = nuclear_bound(Z, trial.vectors) + sum(term.at(Z) for term in self.terms)
        # Meeting a later constraint may have broken an earlier one.
        for term in self.terms[:-1]:
            broken = jnp.abs(term.confined(Z) - Z).max() > 4 * eps(Z) * jnp.abs(Z).max()
            total = jnp.where(broken, jnp.inf, total)
        return jnp.where(jnp.isnan(total), jnp.inf, total) / self.unit

    def dual_point(self, trial: Trial) -> Any:
        """A prox gives a subgradient ``G`` at its result ``K``, so ``h*(G) = <G, K> - h(K)``."""
        subgradients, conjugates, M = [], [], admm.reflected(trial.T, trial.first)
        for i in range(1, self.copies):
            K = trial.second[i]
            subgradients.append(G := trial.penalty[i] * (M[i] - K))
            conjugates.append(jnp.sum(G * K) - self._value(i, K))
        # A^T Y and G nearly cancel, so no column may be shortened alone.
        Y, excess = self.plain.first_multiplier(self._as_plain(trial))
        parts = Y, jnp.stack(subgradients).sum(0), jnp.stack(conjugates).sum()
        return _Dual(*(part / jnp.max(excess) for part in parts))

    def dual_excess(self, Y: Any) -> Scalar:
        return spectral_norm(self.Vt.T @ self.plain.adjoint(Y.Y)[0] - Y.G)

    def dual_objective(self, Y: Any) -> Scalar:
        return self.plain.dual_objective(Y.Y) - Y.conjugate

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        """Plain LRR's bound is for rows of ``Y`` within ``1 / s``. Here the terms lengthen them."""
        longer = norm(self.plain.adjoint(self.dual_point(trial).Y)[0], 1)
        plain = copy.copy(self.plain)
        plain.svd = plain.svd._replace(s=plain.svd.s / jnp.maximum(1, longer))
        return plain.rounding(self._as_plain(trial), finite(objective))

    def lift(self, candidate: Blocks, Y: Any) -> Point:
        return self.plain.lift(candidate, Y.Y)

    def outcome(self, trial: Trial) -> Point:
        return self.plain.outcome(self._as_plain(trial))._replace(unknowns=trial.first.blocks[:1])

    def envelope(self, trial: Trial) -> Scalar:
        """The terms' Moreau envelopes. Only a constraint needs the motion of their minimisers."""
        total = jnp.zeros_like(self.lam)
        for i, term in enumerate(self.terms, 1):
            M, penalty = admm.reflected(trial.T, trial.first)[i], trial.penalty[i]
            K = jnp.where(term.confines, self._prox(i, M, 1 / penalty), trial.second[i])
            total += self._value(i, K) + penalty * jnp.sum((K - M) ** 2) / 2
        return total

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return A @ unknowns[0]

    def _prox(self, i: int, M: Representation, t: Scalar) -> Representation:
        return self.terms[i - 1].step(M * self.unit, t * self.unit) / self.unit

    def _value(self, i: int, Z: Representation) -> Scalar:
        return self.terms[i - 1].at(Z * self.unit) / self.unit

    def _mean(self, blocks: Blocks, penalty: Array) -> Representation:
        shares = penalty / penalty[: self.copies].sum()
        return sum((shares[i] * blocks[i] for i in range(1, self.copies)), shares[0] * blocks[0])

    def _merged(self, penalty: Array) -> Array:
        return jnp.append(penalty[: self.copies].sum(), penalty[self.copies :])

    def _seen(self, blocks: Blocks, penalty: Array) -> Blocks:
        """The blocks of plain LRR."""
        return self.Vt @ self._mean(blocks, penalty), *blocks[self.copies :]

    def _as_plain(self, trial: Trial) -> Trial:
        T, penalty, first, second, _ = trial
        first = first._replace(blocks=self._seen(first.blocks, penalty))
        T, second = self._seen(T, penalty), self._seen(second, penalty)
        return Trial(T, self._merged(penalty), first, second, None)


def penalised_lrr(task: Task, init: Point | None, stop: Stop) -> DenseSolution:
    """Minimise ``||Z||_* + h(Z) + lam g(E)`` subject to ``X = A Z + E``."""
    ((Z,), E, Y), report = optimum(_Penalised, task, init, stop)
    return DenseSolution(jnp.eye(len(Z), dtype=Z.dtype), Z, task.data.dictionary, E, Y, *report)
