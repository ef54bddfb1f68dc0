"""LRR with penalties: ``min ||Z||_* + h_1(Z) + ... + lam g(E)``.

Theorem 4.3 no longer holds, so the unknown is the whole ``Z``, in one copy for each term. The
first step makes the copies equal. The data sees only ``V^T Z``, so there it is plain LRR's own
first step, from their weighted mean. The second step shrinks each copy by its own prox.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg import graded
from jaxlrr._linalg.basics import eps, finite, norm, spectral_excess
from jaxlrr._solver import admm
from jaxlrr._solver.norms import nuclear_bound
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import Fit, Iterate, Splitting, Start
from jaxlrr._types import Blocks, Data, Dictionary, Representation, Scalar

# Steps that reuse one decomposition. After more, its vectors are too stale to help.
_SWEEPS = 6


class _Dual(NamedTuple):
    """A dual point. It stays one when all of it shrinks, since ``h*(G / c) <= h*(G) / c``."""

    Y: Array
    G: Representation  # The sum of the terms' subgradients.
    conjugate: Scalar  # The sum of their h*(G).


class Penalised(Splitting):
    """The blocks are the nuclear norm's copy, each term's copy, then any others of plain LRR."""

    has_flat_pieces = multipliers_drift = True

    def __init__(self, problem: Problem, shift: Data | None, plain: Any) -> None:
        super().__init__(problem, shift)
        self.plain, self.terms = plain, problem.terms.penalties
        self.copies = 1 + len(self.terms)

    def start(self, point: Point | None) -> Start:
        (W, *rest), mu, ridge, _ = self.plain.start(point)
        mu = jnp.append(jnp.full(self.copies, 4 * mu[0]), mu[1:])
        T = *[self.Vt.T @ W] * self.copies, *rest
        return Start(T, mu, ridge, memory=0)  # Acceleration only upsets the sweeps.

    def inner_steps(self, T: Blocks, mu: Array, last: Iterate) -> Blocks:
        return admm.steps_in_basis(self, T, mu, last, _SWEEPS)

    def limited(self, mu: Array, iterate: Iterate) -> Array:
        rest = self.plain.limited(self._merged(mu), self._as_plain(iterate))[1:]
        return jnp.append(mu[: self.copies], rest)

    def fit(self, T: Blocks, mu: Array, ridge: Any) -> Fit:
        seen = self._seen(T, mu)
        (W, *rest), Y, ridge = self.plain.fit(seen, self._merged(mu), ridge)
        Z = self._mean(T, mu) + self.Vt.T @ (W - seen[0])
        return Fit((*[Z] * self.copies, *rest), Y, ridge)

    def shrink(self, M: Blocks, mu: Array, Q: Array | None = None) -> tuple[Blocks, Array]:
        Z, Q = graded.threshold(M[0], 1 / mu[0], Q, differentiable=self.shift is not None)
        copies = (term.step(M[i], 1 / mu[i]) for i, term in enumerate(self.terms, 1))
        rest = self.plain.shrink(self._seen(M, mu), self._merged(mu))[0][1:]
        return (Z, *copies, *rest), Q

    def candidates(self, iterate: Iterate) -> list[Blocks]:
        """Zero, each copy and ``first``, within the constraints and with the error that is left."""
        second, plain = iterate.second, self._as_plain(iterate)
        found: list[Blocks] = []
        for Z in (0 * second[0], *second[1 : self.copies], second[0], iterate.first.blocks[0]):
            for term in self.terms:
                Z = term.confined(Z)
            moved = plain._replace(second=(self.Vt @ Z, *plain.second[1:]))
            found.append((Z, self.plain.candidates(moved)[-1][-1]))
        return found

    def regulariser(self, unknowns: Blocks, iterate: Iterate) -> Scalar:
        Z = unknowns[0]
        total = nuclear_bound(Z, iterate.vectors) + sum(term.at(Z) for term in self.terms)
        # Meeting a later constraint may have broken an earlier one.
        for term in self.terms[:-1]:
            broken = jnp.abs(term.confined(Z) - Z).max() > 4 * eps(Z) * jnp.abs(Z).max()
            total = jnp.where(broken, jnp.inf, total)
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    def dual_point(self, iterate: Iterate) -> Any:
        """A prox gives a subgradient ``G`` at its result ``K``, so ``h*(G) = <G, K> - h(K)``."""
        subgradients, conjugates, M = [], [], admm.reflected(iterate.T, iterate.first)
        for i, term in enumerate(self.terms, 1):
            K = iterate.second[i]
            subgradients.append(G := iterate.mu[i] * (M[i] - K))
            conjugates.append(jnp.sum(G * K) - term.at(K))
        # A^T Y and G nearly cancel, so no column may be shortened alone.
        Y, excess = self.plain.first_multiplier(self._as_plain(iterate))
        parts = Y, jnp.stack(subgradients).sum(0), jnp.stack(conjugates).sum()
        return _Dual(*(part / jnp.max(excess) for part in parts))

    def dual_excess(self, Y: Any) -> Scalar:
        return spectral_excess(self.Vt.T @ self.plain.adjoint(Y.Y)[0] - Y.G)

    def dual_objective(self, Y: Any) -> Scalar:
        return self.plain.dual_objective(Y.Y) - Y.conjugate

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """Plain LRR's bound is for rows of ``Y`` within ``1 / s``. Here the terms lengthen them."""
        longer = norm(self.plain.adjoint(self.dual_point(iterate).Y)[0], 1)
        plain = copy.copy(self.plain)
        plain.svd = plain.svd._replace(s=plain.svd.s / jnp.maximum(1, longer))
        return plain.rounding(self._as_plain(iterate), finite(objective))

    def lift(self, candidate: Blocks, Y: Any) -> Point:
        return self.plain.lift(candidate, Y.Y)

    def outcome(self, iterate: Iterate) -> Point:
        _, E, Y = self.plain.outcome(self._as_plain(iterate))
        return Point(iterate.first.blocks[:1], E, Y)

    def envelope(self, iterate: Iterate) -> Scalar:
        """The terms' Moreau envelopes. Only a constraint needs the motion of their minimisers."""
        total = self.plain.envelope(self._as_plain(iterate))
        for i, term in enumerate(self.terms, 1):
            M, mu = admm.reflected(iterate.T, iterate.first)[i], iterate.mu[i]
            K = jnp.where(term.confines, term.step(M, 1 / mu), iterate.second[i])
            total += term.at(K) + mu * jnp.sum((K - M) ** 2) / 2
        return total

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return A @ unknowns[0]

    def _mean(self, blocks: Blocks, mu: Array) -> Representation:
        shares = mu / mu[: self.copies].sum()
        return sum((shares[i] * blocks[i] for i in range(1, self.copies)), shares[0] * blocks[0])

    def _merged(self, mu: Array) -> Array:
        return jnp.append(mu[: self.copies].sum(), mu[self.copies :])

    def _seen(self, blocks: Blocks, mu: Array) -> Blocks:
        """The blocks of plain LRR."""
        return self.Vt @ self._mean(blocks, mu), *blocks[self.copies :]

    def _as_plain(self, iterate: Iterate) -> Iterate:
        T, mu, first, second, _ = iterate
        first = first._replace(blocks=self._seen(first.blocks, mu))
        T, second = self._seen(T, mu), self._seen(second, mu)
        return Iterate(T, self._merged(mu), first, second, None)
