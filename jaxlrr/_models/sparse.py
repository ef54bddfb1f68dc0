"""Sparse representation, the paper's SR baseline (section VI-B)."""

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide
from jaxlrr._models.columnwise import Columnwise
from jaxlrr._solution import SparseSolution
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.norms import shrink_entries
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import Fit, Iterate, Start, cost_of_errors
from jaxlrr._types import Blocks, Data, Dictionary, PerSample, Representation, Scalar


class _Sparse(Columnwise):
    """One block, ``Z``. The data sees only ``V^T Z``, so the first step is LRR's own."""

    has_flat_pieces = True

    def start(self, point: Point | None) -> Start:
        n, dtype = self.X.shape[1], self.X.dtype
        return Start((jnp.zeros((n, n), dtype),), jnp.full(1, 20, dtype), jnp.zeros_like(self.X[0]))

    def fit(self, T: Blocks, mu: Array, ridge: PerSample) -> Fit:
        seen = self.Vt @ T[0]
        (W,), _, ridge = super().fit((seen,), mu, ridge)
        return Fit((T[0] + self.Vt.T @ (W - seen),), self.multiplier((seen,), mu, ridge), ridge)

    def shrink(self, M: Blocks, mu: Array) -> tuple[Blocks, None]:
        return (_hollow(shrink_entries(M[0], 1 / mu[0])),), None

    def candidates(self, iterate: Iterate) -> list[Blocks]:
        options = iterate.second[0], _hollow(iterate.first.blocks[0])
        return [(Z, self.C - self.s * (self.Vt @ Z)) for Z in options]

    def regulariser(self, unknowns: Blocks, iterate: Iterate) -> Scalar:
        return jnp.abs(unknowns[0]).sum()

    def dual_point(self, iterate: Iterate) -> Array:
        Y = iterate.first.Y
        return self.error.feasible(Y, self.lam) / jnp.maximum(1, self._peaks(Y))

    def dual_excess(self, Y: Array) -> Scalar:
        return jnp.maximum(1, self._peaks(Y).max())

    def rounding(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """Here ``|x_i . y_j| <= 1``, so a row of ``S Y`` can be as long as ``sqrt(n)``."""
        root = jnp.sqrt(jnp.any(self.X, 0).sum(dtype=self.X.dtype))
        return cost_of_errors(2 * self.svd.error, divide(self.svd.s, root), self.lam * root)

    def outcome(self, iterate: Iterate) -> Point:
        return super().outcome(iterate._replace(T=(self.Vt @ iterate.T[0],)))

    def explained(self, A: Dictionary, unknowns: Blocks) -> Data:
        return A @ unknowns[0]

    def _peaks(self, Y: Array) -> PerSample:
        """The dual norm of each column: the largest entry of ``X^T y`` off the diagonal."""
        return jnp.abs(_hollow(self.C.T @ Y)).max(0)


def _hollow(Z: Representation) -> Representation:
    return jnp.where(jnp.eye(len(Z), dtype=bool), 0, Z)


def sparse_representation(problem: Problem, init: Point | None, stop: Stop) -> SparseSolution:
    """Minimise ``||Z||_1 + lam ||E||_{2,1}`` subject to ``X = X Z + E`` and ``diag(Z) = 0``."""
    ((Z,), E, Y), report = optimum(_Sparse, problem, init, stop)
    return SparseSolution(jnp.eye(len(Z), dtype=Z.dtype), Z, problem.data.X, E, Y, *report)
