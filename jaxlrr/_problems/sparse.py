"""Sparse representation, the paper's SR baseline (section VI-B)."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._engine.certificate import cost_of_errors
from jaxlrr._engine.implicit import optimum
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.splitting import Fit, Start, Trial
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import divide
from jaxlrr._math.norms import shrink_entries
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._solution import SparseSolution
from jaxlrr._types import Blocks, Data, Dictionary, PerSample, Representation, Scalar


class _Sparse(Columnwise):
    """One block, ``Z``. The data sees only ``V^T Z``, so the first step is LRR's own."""

    has_flat_pieces = True

    def start(self, point: Point | None) -> Start:
        n, dtype = self.X.shape[1], self.X.dtype
        return Start((jnp.zeros((n, n), dtype),), jnp.full(1, 20, dtype), jnp.zeros_like(self.X[0]))

    def fit(self, T: Blocks, penalty: Array, ridge: PerSample) -> Fit:
        seen = self.Vt @ T[0]
        (W,), _, ridge = super().fit((seen,), penalty, ridge)
        return Fit(
            (T[0] + self.Vt.T @ (W - seen),), self.multiplier((seen,), penalty, ridge), ridge
        )

    def shrink(self, M: Blocks, penalty: Array) -> tuple[Blocks, None]:
        return (_hollow(shrink_entries(M[0], 1 / penalty[0])),), None

    def candidates(self, trial: Trial) -> list[Blocks]:
        options = trial.second[0], _hollow(trial.first.blocks[0])
        return [(Z, self.C - self.s * (self.Vt @ Z)) for Z in options]

    def regulariser(self, unknowns: Blocks, trial: Trial) -> Scalar:
        return jnp.abs(unknowns[0]).sum()

    def dual_point(self, trial: Trial) -> Array:
        Y = trial.first.Y
        return self.error.feasible(Y, self.lam) / jnp.maximum(1, self._peaks(Y))

    def dual_excess(self, Y: Array) -> Scalar:
        return self._peaks(Y).max()

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        """Here ``|x_i . y_j| <= 1``, so a row of ``S Y`` can be as long as ``sqrt(n)``."""
        root = jnp.sqrt(jnp.any(self.X, 0).sum(dtype=self.X.dtype))
        return cost_of_errors(2 * self.svd.error, divide(self.svd.s, root), self.lam * root)

    def outcome(self, trial: Trial) -> Point:
        return super().outcome(trial._replace(T=(self.Vt @ trial.T[0],)))

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return A @ unknowns[0]

    def _peaks(self, Y: Array) -> PerSample:
        """The dual norm of each column: the largest entry of ``X^T y`` off the diagonal."""
        return jnp.abs(_hollow(self.C.T @ Y)).max(0)


def _hollow(Z: Representation) -> Representation:
    return jnp.where(jnp.eye(len(Z), dtype=bool), 0, Z)


def sparse_representation(task: Task, init: Point | None, stop: Stop) -> SparseSolution:
    """Minimise ``||Z||_1 + lam ||E||_{2,1}`` subject to ``X = X Z + E`` and ``diag(Z) = 0``."""
    ((Z,), E, Y), report = optimum(_Sparse, task, init, stop)
    return SparseSolution(jnp.eye(len(Z), dtype=Z.dtype), Z, task.data.X, E, Y, *report)
