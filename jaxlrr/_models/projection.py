"""LRR's general splitting, for the l1 norm, for gaps, and for ``||X - A Z - E||_F <= noise``.

The first step projects ``(W, E, N)`` onto ``X = B W + E + N``. The second shrinks ``W`` and ``E``
and clips the noise ``N`` to its ball. That is still two blocks of updates, so it converges.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._linalg.basics import divide, eps, norm, spectral_excess, split
from jaxlrr._linalg.decompositions import polar
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import RELAXATION, Fit, Iterate, Splitting, Start
from jaxlrr._types import Blocks, Data, Scalar

# Cheap steps on E between two decompositions, so that those are not spent on finding its zeros.
_SWEEPS = 8


class Projection(Splitting):
    """The blocks are the low-rank unknowns, then ``E``, then ``N`` if there is noise.

    ``X - B W`` is taken as ``U (C - S W)``, so that rounding in a strong direction cannot swamp a
    weak one. For the same reason ``U^T Y`` is kept, as the last r rows under ``Y``.
    """

    count = 1  # Of the low-rank unknowns.

    def __init__(self, problem: Problem, shift: Data | None = None) -> None:
        super().__init__(problem, shift)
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
        return (self.s * Y[-len(self.s) :],)

    def stacked(self, Y: Data) -> Array:
        return jnp.vstack([Y, self.U.T @ Y])

    def project(self, T: Blocks, rest: Data, mu: Array, ridge: Scalar) -> Array:
        """The ``Y`` whose moves ``adjoint(Y) / mu`` and ``ridge Y`` close the misfit."""
        inside, outside = self.split(rest)
        inside = (self.C - self.s * T[0] - inside) / (self.s**2 / mu[0] + ridge)
        return jnp.vstack([self.U @ inside + (self.remainder - outside) / ridge, inside])

    def closed_form(self) -> Point:
        """``Z = pinv(A) X``, the optimum if it leaves no error and its ``Y`` is feasible."""
        W, E = self.Vt, jnp.zeros_like(self.X)
        if self.has_dictionary:
            W, E = divide(self.C, self.s), self.U @ (self.C * (self.s == 0)) + self.remainder
        inside = divide(polar(lax.stop_gradient(W)) if self.has_dictionary else W, self.s)
        return Point((W,), E, jnp.vstack([self.U @ inside, inside]))

    def start(self, point: Point | None) -> Start:
        zero = jnp.zeros_like(self.X)
        point = point or Point(self.adjoint(self.stacked(zero)), zero, zero)
        point = point._replace(Y=self.stacked(point.Y))
        if self.may_be_exact:
            exact = self.closed_form()
            optimal = jnp.max(self.error.excess(exact.Y[: len(zero)], self.lam)) <= 1
            optimal &= norm(exact.E) <= 64 * eps(zero) * norm(self.X)
            point = jax.tree.map(lambda *x: jnp.where(optimal, *x), exact, point)
        unknowns, E, Y = point.unknowns, point.E, point.Y[: len(zero)]
        # The first mu for E is the size of its multiplier over that of a third of the data.
        typical = divide(jnp.sum(self.X**2), self.error.value(self.X))
        typical = jnp.where(typical > 0, typical, 1)
        weight = self.lam * (2 if self.error.degree == 2 else 3 / typical)
        multipliers = self.adjoint(point.Y)
        T = [*(x - G / 2 for x, G in zip(unknowns, multipliers, strict=True)), E - Y / weight]
        if self.noise is not None:
            T.append(self.noise * divide(Y, norm(Y)) - Y / weight)
        # Beside the sweeps, a long memory pays only at tight tolerances.
        memory = 2 if self.has_flat_pieces and zero.dtype == jnp.float32 else 5
        return Start(tuple(T), jnp.where(jnp.arange(len(T)) < self.count, 2, weight), memory=memory)

    def inner_steps(self, T: Blocks, mu: Array, last: Iterate) -> Blocks:
        """Most of the work is to find which entries of ``E`` are zero, and that needs no SVD."""
        if not self.has_flat_pieces:
            return T
        before, after, t = T[: self.count], T[self.count + 1 :], self.lam / mu[self.count]

        def sweep(_: int, E: Data) -> Data:
            first = self.fit((*before, E, *after), mu, None).blocks[self.count]
            return E + RELAXATION * (self.error.prox(2 * first - E, t) - first)

        return *before, lax.fori_loop(0, _SWEEPS, sweep, T[self.count]), *after

    def fit(self, T: Blocks, mu: Array, ridge: None) -> Fit:
        rest = sum(T[self.count + 1 :], T[self.count])
        Y = self.project(T, rest, mu, jnp.sum(1 / mu[self.count :]))
        multipliers = *self.adjoint(Y), Y[: len(self.X)], Y[: len(self.X)]
        return Fit(tuple(block + multipliers[i] / mu[i] for i, block in enumerate(T)), Y)

    def shrink(self, M: Blocks, mu: Array) -> tuple[Blocks, Blocks]:
        shrunk = (self.shrink_rank(M[i], 1 / mu[i]) for i in range(self.count))
        unknowns, vectors = zip(*shrunk, strict=True)
        E = self.error.prox(M[self.count], self.lam / mu[self.count])
        return (*unknowns, E, *map(self._clipped, M[self.count + 1 :])), vectors

    def candidates(self, iterate: Iterate) -> list[Blocks]:
        """Zero, the closed form, ``first`` and ``second``, with errors that make them feasible."""
        first, second, count = iterate.first.blocks, iterate.second, self.count
        options = [
            ((jnp.zeros_like(self.lam),) * count, self.X),
            *([self.closed_form()[:2]] if self.may_be_exact else []),
            (first[:count], sum(first[count + 1 :], first[count])),
            (second[:count], self.misfit(second[:count])),
        ]
        if self.noise is None:
            return [(*x, misfit) for x, misfit in options]
        return [(*x, misfit - self._clipped(misfit - second[count])) for x, misfit in options]

    def regulariser(self, unknowns: Blocks, iterate: Iterate) -> Scalar:
        return jnp.stack(list(map(self.rank_value, unknowns, iterate.vectors))).sum()

    def first_multiplier(self, iterate: Iterate) -> tuple[Array, Array]:
        """The first step's ``Y``, and the factor by which each of its columns is too long."""
        Y = iterate.first.Y
        if self.missing is not None:  # A free E needs a zero multiplier.
            Y -= self.stacked(Y[: len(self.X)] * self.missing)
        return Y, self.error.excess(Y[: len(self.X)], self.lam)

    def dual_point(self, iterate: Iterate) -> Array:
        Y, excess = self.first_multiplier(iterate)
        return Y / excess

    def dual_excess(self, Y: Array) -> Scalar:
        return jnp.stack([spectral_excess(M) for M in self.adjoint(Y)]).max()

    def dual_objective(self, Y: Array) -> Scalar:
        Y, inside = Y[: len(self.X)], Y[-len(self.s) :]
        value = self.error.dual_objective(self.remainder, Y, self.lam) + jnp.sum(self.C * inside)
        return value if self.noise is None else value - self.noise * norm(Y)

    def stray_rounding(self, iterate: Iterate) -> Scalar:
        """The projection rounds what it subtracts from the data."""
        return 2 * eps(self.X) * jnp.stack([norm(x) for x in iterate.T[self.count :]]).sum()

    def lift(self, candidate: Blocks, Y: Array) -> Point:
        return super().lift(candidate, Y[: len(self.X)])

    def outcome(self, iterate: Iterate) -> Point:
        return self.lift(iterate.first.blocks[: self.count + 1], iterate.first.Y)

    @property
    def may_be_exact(self) -> bool:
        """Whether a high ``lam`` makes the closed form the optimum."""
        return self.error.degree == 1 and self.noise is None and self.missing is None

    def _clipped(self, N: Data) -> Data:
        assert self.noise is not None
        return N * jnp.where(norm(N) > self.noise, divide(self.noise, norm(N)), 1)
