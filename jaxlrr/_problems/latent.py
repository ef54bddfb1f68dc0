"""Latent LRR, which explains the data from both sides (section VI-C)."""

from jax import Array

from jaxlrr._engine.implicit import optimum, turning
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import split
from jaxlrr._problems.projection import Projection, solve_gram
from jaxlrr._solution import LatentSolution
from jaxlrr._types import Blocks, Data, Dictionary, Scalar


class _Latent(Projection):
    """The unknowns ``(W, K)``, with ``L = K U^T``, tied by ``X = U S W + K S V^T + E``."""

    count = 2

    def misfit(self, unknowns: Blocks) -> Data:
        return super().misfit(unknowns) - (unknowns[1] * self.s) @ self.Vt

    def adjoint(self, Y: Data) -> Blocks:
        return *super().adjoint(Y), (Y @ self.Vt.T) * self.s

    def project(self, misfit: Data, penalty: Array, ridge: Scalar) -> tuple[Data, Blocks]:
        # The projection is diagonal in U on the left and in V on the right.
        left, right = self.s**2 / penalty[0], self.s**2 / penalty[1]
        inside, outside = split(self.U, misfit)
        inside = solve_gram(self.Vt.T, right, left + ridge, inside.T)[0].T
        Y = self.U @ inside + solve_gram(self.Vt.T, right, ridge, outside.T)[0].T
        return Y, (self.s[:, None] * inside, (Y @ self.Vt.T) * self.s)

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return super().explained(A, unknowns) + unknowns[1] @ (self.U.T @ A)


def latent_lrr(task: Task, init: Point | None, stop: Stop) -> LatentSolution:
    """Minimise ``||Z||_* + ||L||_* + lam g(E)`` subject to ``X = X Z + L X + E``."""
    ((W, K), E, Y), report = optimum(_Latent, task, init, stop)
    X, (U, s, Vt) = task.data.X, task.data.svd
    V, B = turning(X, Vt.T, U * s, Y)
    U, _ = turning(X.T, U, Vt.T * s, Y.T)
    return LatentSolution(V, W, B, E, Y, *report, K=K, U=U, _X=X)
