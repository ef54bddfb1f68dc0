"""What the constraints that tie the unknowns to the data, such as ``X = A Z + E``, have in common.

Singular vectors have no derivative where singular values repeat, so under a derivative the SVD of
the dictionary stays constant. That is possible because, to first order, a change ``dA``

- acts as a change ``-dA Z`` of the data;
- takes the linear term ``<dA^T Y, Z>`` off the objective;
- turns the basis ``V`` out of its span, which `differentiable_basis` accounts for.
"""

import dataclasses
from functools import partial
from typing import Any

import jax

from jaxlrr._backend.derivatives import custom_jvp, stop_gradient
from jaxlrr._backend.engine import xp
from jaxlrr._backend.tracing import precise
from jaxlrr._backend.types import Blocks, ColumnBasis, Data, Dictionary, RowBasis, Scalar
from jaxlrr._linalg.basics import eps, finite, norm, orthogonality_error
from jaxlrr._linalg.svd import SVD
from jaxlrr._lrr.problem import Point, Problem
from jaxlrr._solver.model import Constraint, Iterate, cost_of_errors


class DataConstraint(Constraint):
    """A constraint on the data of ``problem``, whose error ``E`` has the term ``error``.

    Its solution is a `Point`. The dictionary is ``U diag(s) Vt``, and here ``s`` is a column.
    """

    def __init__(self, problem: Problem, error: Any) -> None:
        data = problem.data
        self.problem, self.error, self.lam = problem, error, problem.lam
        self.X = data.X if problem.shift is None else data.X + problem.shift
        self.U, self.s, self.Vt = data.svd.U, data.svd.s[:, None], data.svd.Vt
        self.has_dictionary = data.A is not None
        # Rotating X by a U that is not quite orthonormal stretches its errors by this much.
        self.stretch = 2 * orthogonality_error(self.U).max() if self.has_dictionary else 0

    def explained(self, svd: SVD, A: Dictionary, unknowns: Blocks) -> Data:
        """The part of the constraint that holds the dictionary: ``A Z``, for ``Z = V W``."""
        return (A @ svd.Vt.T) @ unknowns[0]

    def linearised(self, point: Point, slack: Scalar) -> tuple[Problem, Blocks]:
        """Hold the data constant, and let its change enter through a ``shift`` whose value is 0."""
        given, held = self.problem.data, stop_gradient(self.problem.data)
        dX, dA = given.X - held.X, given.dictionary - held.dictionary
        moved, transposed = jax.vjp(partial(self.explained, held.svd, dA), point.unknowns)
        problem = dataclasses.replace(
            self.problem, data=held, shift=dX - moved, lam=self.lam * slack
        )
        return problem, transposed(point.Y)[0]

    def lagrangian(self, point: Point, iterate: Iterate) -> Scalar:
        total = xp.sum(point.Y * self.X) + self.error.value(point.E)
        return total if self.problem.noise is None else total - self.problem.noise * norm(point.Y)

    def cost_of_rounding(
        self, objective: Scalar, radius: Scalar, W: Data, in_step: Any = 0, longer: Any = 1
    ) -> Scalar:
        """What the error of the factorisation, and the rounding of a step, can cost.

        Args:
            objective: The objective of the best candidate.
            radius: The most that a unit change of ``X`` can cost.
            W: The coordinates of ``Z``.
            in_step: The length of what a step rounds off the data, in no particular direction.
            longer: For each direction, how much longer than ``1 / s`` its row of ``Y`` can be.
        """
        data = self.problem.data
        s, errors = data.svd.s / longer, data.svd.error
        d = xp.sum(
            xp.any(data.X, 1) | xp.any(data.dictionary, 1), dtype=s.dtype
        )  # Zeros are exact.
        if self.has_dictionary:
            # An error in A acts through Z. One large enough to change Z could make it any size.
            errors = errors * xp.where(errors * radius > 0.1, objective, norm(W))
            in_step = in_step + 2 * eps(s) * norm(self.X)  # Rotating X rounds it.
        each = in_step / xp.sqrt(xp.maximum(d, 1))
        rank = xp.sum(s > 0, dtype=s.dtype)
        # The last entry stands for all the directions that the dictionary does not span.
        errors = xp.append(errors + each * (s > 0), each * xp.sqrt(xp.maximum(d - rank, 0)))
        stretch = self.stretch * self.problem.error.degree
        return cost_of_errors(errors, xp.pad(s, (0, 1)), radius) + stretch * objective


@custom_jvp
def differentiable_basis(
    A: Dictionary, V: RowBasis, B: ColumnBasis, Y: Data
) -> tuple[RowBasis, ColumnBasis]:
    """``V`` and ``B = A V``, with the derivatives that make ``V W`` and ``B W`` right.

    At the optimum ``Z = A^T Y Y^T B W``, so ``V`` turns by the part of ``dA^T Y Y^T B`` that lies
    outside its span.
    """
    # JAX needs the result to be vmapped whenever its derivative is, and that depends on Y.
    return xp.where(Y[:0].any(), V, V), B


@differentiable_basis.defjvp
@precise
def _differentiable_basis_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (_, V, B, Y), dA = primals, tangents[0]
    turn = dA.T @ (finite(Y) @ (finite(Y).T @ B))
    return differentiable_basis(*primals), (turn - V @ (V.T @ turn), dA @ V)
