"""Latent LRR, which explains the data from both sides (section VI-C)."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, eps, norm, split
from jaxlrr._models.projection import Projection
from jaxlrr._solution import LatentSolution
from jaxlrr._solver.implicit import differentiable_basis, optimum
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import Iterate
from jaxlrr._types import Blocks, Data, Dictionary, Scalar


class _Latent(Projection):
    """The unknowns ``(W, K)``, with ``L = K U^T``, tied by ``X = U S W + K S V^T + E``.

    ``S`` weighs ``Y V`` as it does ``U^T Y``, so that is kept too, in d rows between the two.
    """

    count = 2

    def misfit(self, unknowns: Blocks) -> Data:
        return super().misfit(unknowns) - (unknowns[1] * self.s.T) @ self.Vt

    def adjoint(self, Y: Array) -> Blocks:
        d, r = self.U.shape
        return *super().adjoint(Y), Y[d : 2 * d, :r] * self.s.T

    def stacked(self, Y: Data) -> Array:
        return _stack(Y, Y @ self.Vt.T, self.U.T @ Y)

    def project(self, T: Blocks, rest: Data, mu: Array, ridge: Scalar) -> Array:
        # The projection is diagonal in U on the left and in V on the right.
        left, right = self.s**2 / mu[0], self.s.T**2 / mu[1]

        def solve(M: Array, KS: Array, ridge: Array) -> tuple[Array, Array]:
            """``Y`` and ``Y V`` for ``M - KS V^T``, which, if formed, loses the weak directions."""
            along, across = split(self.Vt.T, M.T)
            YV = (along.T - KS) / (right + ridge)
            Y = YV @ self.Vt
            return (Y if len(self.s) == M.shape[1] else Y + across.T / ridge), YV

        rest_inside, rest_outside = self.split(rest)
        KS_inside, KS_outside = self.split(T[1] * self.s.T)
        inside, inside_V = solve(self.C - self.s * T[0] - rest_inside, KS_inside, left + ridge)
        Y, YV = self.U @ inside, self.U @ inside_V
        if len(self.s) < len(Y):
            outside, outside_V = solve(self.remainder - rest_outside, KS_outside, ridge)
            Y, YV = Y + outside, YV + outside_V
        return _stack(Y, YV, inside)

    def closed_form(self) -> Point:
        (W,), E, Y = super().closed_form()
        d = len(self.X)
        Y = _stack(Y[:d], divide(self.U, self.s.T), Y[d:])
        return Point((W / 2, self.U * (self.s.T > 0) / 2), E, Y)

    def dual_point(self, iterate: Iterate) -> Array:
        """Shortening single columns would mix the weak directions of the rows into the strong."""
        Y, excess = self.first_multiplier(iterate)
        return Y / jnp.max(excess)

    def stray_rounding(self, iterate: Iterate) -> Scalar:
        """``X Z`` and ``L X`` cancel with ``X``, and that rounds in every direction."""
        return 2 * eps(self.X) * (norm(self.X) + norm(iterate.T[2]))

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return super().explained(A, unknowns) + unknowns[1] @ (self.U.T @ A)


def _stack(Y: Data, YV: Array, inside: Array) -> Array:
    return jnp.vstack([Y, jnp.pad(YV, ((0, 0), (0, Y.shape[1] - YV.shape[1]))), inside])


def latent_lrr(problem: Problem, init: Point | None, stop: Stop) -> LatentSolution:
    """Minimise ``||Z||_* + ||L||_* + lam g(E)`` subject to ``X = X Z + L X + E``."""
    ((W, K), E, Y), report = optimum(_Latent, problem, init, stop)
    X, (U, s, Vt, *_) = problem.data.X, problem.data.svd
    V, B = differentiable_basis(X, Vt.T, U * s, Y)
    U, _ = differentiable_basis(X.T, U, Vt.T * s, Y.T)
    return LatentSolution(V, W, B, E, Y, *report, K=K, U=U, _X=X)
