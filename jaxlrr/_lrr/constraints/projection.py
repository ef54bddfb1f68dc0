"""The constraint ``X = A Z + E + N``, for any error and with or without the noise ``N``.

The first step projects the blocks ``(W, E, N)`` on it. That is diagonal in the SVD of the
dictionary. `TwoSided` is the same for latent LRR.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import callers_dtype, fori_loop, xp
from jaxlrr._backend.types import Blocks, Data, Dictionary, Scalar
from jaxlrr._linalg.basics import divide, eps, norm, split
from jaxlrr._linalg.decompositions import polar
from jaxlrr._linalg.svd import SVD
from jaxlrr._lrr.constraints.data_constraint import DataConstraint
from jaxlrr._lrr.problem import Point, Problem
from jaxlrr._solver.model import RELAXATION, Candidate, Dual, FirstStep, Iterate, Start
from jaxlrr._solver.terms import Ball, Norm

# Steps on E alone between two decompositions, so that those are not spent on finding its zeros.
_INNER_STEPS = 8


class Multiplier(NamedTuple):
    """``Y`` and its coordinates. Computed from ``Y``, the weak ones would be only rounding."""

    Y: Data
    in_U: Array  # U^T Y.
    in_V: Any = None  # Y V, for `TwoSided`.


class Projection(DataConstraint):
    """The blocks are the low-rank unknowns, then ``E``, then ``N`` if there is noise.

    ``X - A Z`` is taken as ``U (C - S W)``, so that rounding in a strong direction cannot swamp a
    weak one.
    """

    count = 1  # Of the low-rank unknowns.

    def __init__(self, problem: Problem, error: Any) -> None:
        super().__init__(problem, error)
        self.C, self.remainder = self.s * self.Vt, xp.zeros_like(self.lam)
        if self.has_dictionary:
            self.C, self.remainder = self.split(self.X)
        elif problem.shift is not None:
            inside, self.remainder = self.split(problem.shift)
            self.C = self.C + inside
        self.mu_rule = "changes" if error.is_flat else "sizes"
        # Whether a high lam makes the `closed_form` the optimum.
        self.may_be_exact = isinstance(error, Norm) and error.g.degree == 1
        self.may_be_exact = self.may_be_exact & (problem.noise is None and problem.missing is None)

    def split(self, M: Data) -> tuple[Array, Array]:
        """The coordinates of ``M`` in ``U``, and its part outside: none, if ``U`` is square."""
        if len(self.U) == len(self.s):
            return self.U.T @ M, xp.zeros_like(self.lam)
        return split(self.U, M)

    def misfit(self, unknowns: Blocks) -> Data:
        """What the low-rank unknowns leave of the data."""
        return self.U @ (self.C - self.s * unknowns[0]) + self.remainder

    def with_coordinates(self, Y: Data) -> Multiplier:
        return Multiplier(Y, self.U.T @ Y)

    def adjoint(self, multiplier: Multiplier) -> Blocks:
        """The multiplier of each low-rank unknown."""
        return (self.s * multiplier.in_U,)

    def project(self, T: Blocks, errors: Data, mu: Array, ridge: Scalar) -> Multiplier:
        """The ``Y`` whose moves, ``adjoint(Y) / mu`` and ``ridge Y``, close the misfit at ``T``."""
        inside, outside = self.split(errors)
        inside = (self.C - self.s * T[0] - inside) / (self.s**2 / mu[0] + ridge)
        return Multiplier(self.U @ inside + (self.remainder - outside) / ridge, inside)

    def closed_form(self) -> tuple[Blocks, Data, Multiplier]:
        """``Z = pinv(A) X``, its error and its ``Y``: the optimum, if both are feasible."""
        W, E = self.Vt, xp.zeros_like(self.X)
        if self.has_dictionary:
            W, E = divide(self.C, self.s), self.U @ (self.C * (self.s == 0)) + self.remainder
        inside = divide(polar(stop_gradient(W)) if self.has_dictionary else W, self.s)
        return (W,), E, Multiplier(self.U @ inside, inside)

    def start(self, point: Point | None) -> Start:
        zero = xp.zeros_like(self.X)
        point = point or Point(self.adjoint(self.with_coordinates(zero)), zero, zero)
        start = point.unknowns, point.E, self.with_coordinates(point.Y)
        if self.may_be_exact:
            exact = _, E, multiplier = self.closed_form()
            is_optimal = xp.max(self.error.excess(multiplier.Y)) <= 1
            is_optimal = is_optimal & (norm(E) <= 64 * eps(zero) * norm(self.X))
            start = jax.tree.map(lambda *x: xp.where(is_optimal, *x), exact, start)
        unknowns, E, multiplier = start
        # The first mu for E is the size of its multiplier over that of a third of the data.
        mu = divide(3 * self.error.value(self.X), xp.sum(self.X**2))
        is_squared = isinstance(self.error, Norm) and self.error.g.degree == 2
        mu = 2 * self.lam if is_squared else xp.where((mu > 0) & (mu < xp.inf), mu, 3 * self.lam)
        Y, pairs = multiplier.Y, zip(unknowns, self.adjoint(multiplier), strict=True)
        T = [*(x - G / 2 for x, G in pairs), E - Y / mu]
        if self.problem.noise is not None:
            T.append(self.problem.noise * divide(Y, norm(Y)) - Y / mu)
        return Start(
            tuple(T),
            xp.where(xp.arange(len(T)) < self.count, 2, mu),
            # Beside the inner steps, a long memory pays only at tight tolerances.
            memory=2 if self.error.is_flat and callers_dtype(zero) == xp.float32 else 5,
        )

    def first_step(self, T: Blocks, mu: Array, warm_start: None = None) -> FirstStep:
        errors = sum(T[self.count + 1 :], T[self.count])
        found = self.project(T, errors, mu, xp.sum(1 / mu[self.count :]))
        multipliers = *self.adjoint(found), found.Y, found.Y
        return FirstStep(tuple(x + multipliers[i] / mu[i] for i, x in enumerate(T)), found)

    def inner_steps(self, T: Blocks, mu: Array) -> Blocks:
        """Most of the work is to find which entries of ``E`` are zero, and that needs no SVD."""
        if not self.error.is_flat:
            return T
        before, after, t = T[: self.count], T[self.count + 1 :], 1 / mu[self.count]

        def step_on_error(_: int, E: Data) -> Data:
            first = self.first_step((*before, E, *after), mu).blocks[self.count]
            return E + RELAXATION * (self.error.prox(2 * first - E, t)[0] - first)

        return *before, fori_loop(0, _INNER_STEPS, step_on_error, T[self.count]), *after

    def with_error(self, unknowns: Blocks, iterate: Iterate, misfit: Data | None = None) -> Blocks:
        """The low-rank unknowns, and the error and the noise that make them feasible."""
        misfit = self.misfit(unknowns) if misfit is None else misfit
        if self.problem.noise is None:
            return *unknowns, misfit
        N = Ball(self.problem.noise).nearest_feasible(misfit - iterate.second[self.count])
        return *unknowns, misfit - N, N

    def candidates(self, iterate: Iterate) -> list[Candidate]:
        """Zero, the closed form, ``first`` and ``second``."""
        first, second, count = iterate.first.blocks, iterate.second, self.count
        if self.problem.centre is not None:
            return [self._affine(W, iterate) for W in (first[0], second[0])]
        options = [
            ((xp.zeros_like(self.lam),) * count, self.X),
            *([self.closed_form()[:2]] if self.may_be_exact else []),
            (first[:count], sum(first[count + 1 :], first[count])),
            (second[:count], None),
        ]
        return [Candidate(self.with_error(x, iterate, misfit)) for x, misfit in options]

    def _affine(self, W: Array, iterate: Iterate) -> Candidate:
        """Move ``W`` as little as leaves no error in the constant row, so that ``Z`` sums to 1."""
        constant = self.U[-1][:, None] * self.s
        W = W + divide(constant, xp.sum(constant**2)) * self.misfit((W,))[-1]
        return Candidate(self.with_error((W,), iterate))

    def dual(self, iterate: Iterate) -> Dual:
        """Shorten each column of ``Y`` to the error's bound, which raises no spectral norm."""
        multiplier, conjugate = self._nearest_multiplier(iterate)
        excess = self.error.excess(multiplier.Y)
        return self.dual_at(jax.tree.map(lambda part: part / excess, multiplier), conjugate)

    def first_dual(self, iterate: Iterate) -> Dual:
        """The dual point of the first step's multiplier, with no column shortened."""
        return self.dual_at(*self._nearest_multiplier(iterate))

    def dual_at(self, multiplier: Multiplier, conjugate: Any = 0) -> Dual:
        Y = multiplier.Y
        value = xp.sum(self.remainder * Y) + xp.sum(self.C * multiplier.in_U) - conjugate
        of_errors = (Y,) if self.problem.noise is None else (Y, Y)
        return Dual(Y, (*self.adjoint(multiplier), *of_errors), value)

    def _nearest_multiplier(self, iterate: Iterate) -> tuple[Multiplier, Any]:
        """The first step's multiplier, as the error needs it, and any conjugate that it gives."""
        found, E, mu = iterate.first.multiplier, iterate.second[self.count], iterate.mu[self.count]
        share, change, conjugate = self.error.nearest_multiplier(found.Y, E, mu)
        if change is not None:
            found = jax.tree.map(lambda a, b: share * a + b, found, self.with_coordinates(change))
        return found, conjugate

    def rounding(self, iterate: Iterate, objective: Scalar, longer: Any = 1) -> Scalar:
        radius = self.error.dual_radius(self.X, objective, iterate.first.multiplier.Y)
        # The projection rounds what it subtracts from the data. With two unknowns, X Z and L X
        # also cancel with X itself.
        parts = *iterate.T[self.count :], *([self.X] if self.count > 1 else [])
        in_step = 2 * eps(self.X) * sum(map(norm, parts))
        return self.cost_of_rounding(objective, radius, iterate.second[0], in_step, longer)

    def solution(self, blocks: Blocks, Y: Data) -> Point:
        return Point(blocks[: self.count], blocks[self.count], Y)

    def first_solution(self, iterate: Iterate) -> Point:
        return self.solution(iterate.first.blocks, iterate.first.multiplier.Y)


class TwoSided(Projection):
    """``X = X Z + L X + E``.

    With ``Z = V W`` and ``L = K U^T``, that is ``X = U S W + K S V^T + E``.
    """

    count = 2

    def misfit(self, unknowns: Blocks) -> Data:
        return super().misfit(unknowns) - (unknowns[1] * self.s.T) @ self.Vt

    def explained(self, svd: SVD, A: Dictionary, unknowns: Blocks) -> Data:
        return super().explained(svd, A, unknowns) + unknowns[1] @ (svd.U.T @ A)

    def with_coordinates(self, Y: Data) -> Multiplier:
        return Multiplier(Y, self.U.T @ Y, Y @ self.Vt.T)

    def adjoint(self, multiplier: Multiplier) -> Blocks:
        return *super().adjoint(multiplier), self.s.T * multiplier.in_V

    def project(self, T: Blocks, errors: Data, mu: Array, ridge: Scalar) -> Multiplier:
        """The projection is diagonal in ``U`` on the left, and in ``V`` on the right."""
        left, right = self.s**2 / mu[0], self.s.T**2 / mu[1]

        def solve(M: Array, KS: Array, ridge: Array) -> tuple[Array, Array]:
            """``Y`` and ``Y V`` for ``M - KS V^T``, which, if formed, loses the weak directions."""
            along, across = split(self.Vt.T, M.T)
            YV = (along.T - KS) / (right + ridge)
            Y = YV @ self.Vt
            return (Y if len(self.s) == M.shape[1] else Y + across.T / ridge), YV

        errors_inside, errors_outside = self.split(errors)
        KS_inside, KS_outside = self.split(T[1] * self.s.T)
        inside, inside_V = solve(self.C - self.s * T[0] - errors_inside, KS_inside, left + ridge)
        Y, YV = self.U @ inside, self.U @ inside_V
        if len(self.s) < len(Y):
            outside, outside_V = solve(self.remainder - errors_outside, KS_outside, ridge)
            Y, YV = Y + outside, YV + outside_V
        return Multiplier(Y, inside, YV)

    def closed_form(self) -> tuple[Blocks, Data, Multiplier]:
        """``Z`` and ``L`` each explain half of the data."""
        (W,), E, multiplier = super().closed_form()
        multiplier = multiplier._replace(in_V=divide(self.U, self.s.T))
        return (W / 2, self.U * (self.s.T > 0) / 2), E, multiplier

    def dual(self, iterate: Iterate) -> Dual:
        """Shortening single columns would mix the weak directions of the rows into the strong."""
        return self.first_dual(iterate)
