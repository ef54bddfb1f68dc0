"""Latent LRR, which explains the data from both sides (section VI-C)."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine.implicit import optimum, turning
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.splitting import Trial
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import eps, norm, split
from jaxlrr._problems.projection import Projection
from jaxlrr._solution import LatentSolution
from jaxlrr._types import Blocks, Data, Dictionary, Scalar


class _Latent(Projection):
    """The unknowns ``(W, K)``, with ``L = K U^T``, tied by ``X = U S W + K S V^T + E``."""

    count = 2

    def misfit(self, unknowns: Blocks) -> Data:
        return super().misfit(unknowns) - (unknowns[1] * self.s.T) @ self.Vt

    def adjoint(self, Y: Array) -> Blocks:
        return *super().adjoint(Y), (Y[: len(self.X)] @ self.Vt.T) * self.s.T

    def project(self, T: Blocks, rest: Data, penalty: Array, ridge: Scalar) -> Array:
        # The projection is diagonal in U on the left and in V on the right.
        left, right = self.s**2 / penalty[0], self.s.T**2 / penalty[1]

        def solve(M: Array, ridge: Array) -> Array:
            along, across = split(self.Vt.T, M.T)
            Y = (along.T / (right + ridge)) @ self.Vt
            return Y if len(self.s) == M.shape[1] else Y + across.T / ridge

        inside, outside = split(self.U, self.misfit(T) - rest)
        inside = solve(inside, left + ridge)
        Y = self.U @ inside
        return jnp.vstack([Y if len(self.s) == len(Y) else Y + solve(outside, ridge), inside])

    def closed_form(self) -> Point:
        (W,), E, Y = super().closed_form()
        return Point((W / 2, self.U * (self.s.T > 0) / 2), E, Y)

    def dual_point(self, trial: Trial) -> Array:
        """Shortening single columns would mix the weak directions of the rows into the strong."""
        Y, excess = self.first_multiplier(trial)
        return Y / jnp.max(excess)

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        """``X Z`` and ``L X`` cancel with ``X``, and that rounds in every direction."""
        stray = 2 * eps(self.X) * (norm(self.X) + norm(trial.T[2]))
        return self.cost_of(stray, trial.second[0], objective)

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return super().explained(A, unknowns) + unknowns[1] @ (self.U.T @ A)


def latent_lrr(task: Task, init: Point | None, stop: Stop) -> LatentSolution:
    """Minimise ``||Z||_* + ||L||_* + lam g(E)`` subject to ``X = X Z + L X + E``."""
    ((W, K), E, Y), report = optimum(_Latent, task, init, stop)
    X, (U, s, Vt, *_) = task.data.X, task.data.svd
    V, B = turning(X, Vt.T, U * s, Y)
    U, _ = turning(X.T, U, Vt.T * s, Y.T)
    return LatentSolution(V, W, B, E, Y, *report, K=K, U=U, _X=X)
