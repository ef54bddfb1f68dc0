"""Low-rank representation and its relatives, each as a list of terms and a constraint."""

import dataclasses

import jax.numpy as jnp

from jaxlrr._models.columnwise import Columnwise
from jaxlrr._models.copies import Copies
from jaxlrr._models.data_constraint import differentiable_basis
from jaxlrr._models.projection import Projection, TwoSided
from jaxlrr._solution import DenseSolution, LatentSolution, Report, Solution, SparseSolution
from jaxlrr._solver.custom import ExceptLastRow, OfSingularValues
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.model import Model
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.terms import Ball, Norm, Nuclear, OffDiagonalL1, Term
from jaxlrr._types import ColumnBasis, RowBasis


def lrr_model(problem: Problem) -> Model:
    """``min ||Z||_* + lam g(E)`` subject to ``X = A Z + E``, with all the options of `solve`."""
    penalties, own_error, own_rank = problem.terms
    error: Term = Norm(problem.error, problem.lam, problem.missing)
    if own_error:
        error = dataclasses.replace(own_error, weight=problem.lam)
    if problem.centre is not None:  # Z is affine, so it must represent a constant row exactly.
        error = ExceptLastRow(error)
    noise = () if problem.noise is None else (Ball(problem.noise),)

    constraint: Columnwise | Projection
    if isinstance(error, Norm) and not error.is_flat and not noise:
        constraint = Columnwise(problem, error)
    else:
        constraint = Projection(problem, error)
    if penalties:
        nuclear = accurate(Nuclear(), problem)
        terms = nuclear, *penalties, error, *noise
        # After more than six steps, the singular vectors are too stale to help.
        return Model(terms, Copies(constraint, nuclear, penalties), reusing_steps=6)
    directions = min(len(problem.data.svd.s), problem.data.X.shape[1])
    rank = OfSingularValues(own_rank, directions) if own_rank else Nuclear()
    return Model((rank, error, *noise), constraint)


def latent_model(problem: Problem) -> Model:
    """``min ||Z||_* + ||L||_* + lam g(E)`` subject to ``X = X Z + L X + E`` (section VI-C)."""
    error = Norm(problem.error, problem.lam)
    return Model((Nuclear(), Nuclear(), error), TwoSided(problem, error))


def sparse_model(problem: Problem) -> Model:
    """``min ||Z||_1 + lam g(E)`` subject to ``X = X Z + E`` and ``diag(Z) = 0`` (section VI-B)."""
    sparsity, error = OffDiagonalL1(), Norm(problem.error, problem.lam)
    return Model((sparsity, error), Copies(Columnwise(problem, error), sparsity))


def accurate(nuclear: Nuclear, problem: Problem) -> Nuclear:
    """The same norm, for an unknown whose singular values may be far above the threshold."""
    return dataclasses.replace(
        nuclear, decomposition="graded" if problem.shift is None else "exact"
    )


def lrr(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Solve `lrr_model`."""
    (point, report), data = optimum(lrr_model, problem, init, stop), problem.data
    V, B = differentiable_basis(data.dictionary, data.svd.Vt.T, data.B, point.Y)
    return lrr_solution(problem, V, B, point, report)


def lrr_solution(
    problem: Problem, V: RowBasis, B: ColumnBasis, point: Point, report: Report
) -> Solution:
    """The `Solution` at a point of `lrr_model`, for the dictionary ``B V^T``."""
    (W,), E, Y = point
    if problem.terms.penalties:  # Then W is all of Z.
        identity = jnp.eye(len(W), dtype=W.dtype)
        return DenseSolution(identity, W, problem.data.dictionary, E, Y, *report)
    return Solution(V, W, B, E, Y, *report)


def latent_lrr(problem: Problem, init: Point | None, stop: Stop) -> LatentSolution:
    """Solve `latent_model`."""
    return latent_solution(problem, *optimum(latent_model, problem, init, stop))


def latent_solution(problem: Problem, point: Point, report: Report) -> LatentSolution:
    """The solution at a point of `latent_model`."""
    (W, K), E, Y = point
    X, (U, s, Vt, *_) = problem.data.X, problem.data.svd
    V, B = differentiable_basis(X, Vt.T, U * s, Y)
    U, _ = differentiable_basis(X.T, U, Vt.T * s, Y.T)
    return LatentSolution(V, W, B, E, Y, *report, K=K, U=U, _X=X)


def sparse_representation(problem: Problem, init: Point | None, stop: Stop) -> SparseSolution:
    """Solve `sparse_model`."""
    ((Z,), E, Y), report = optimum(sparse_model, problem, init, stop)
    return SparseSolution(jnp.eye(len(Z), dtype=Z.dtype), Z, problem.data.X, E, Y, *report)
