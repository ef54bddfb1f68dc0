"""Low-rank representation and its relatives, each as a list of terms and a constraint.

Clean data needs no iteration, and nor does the range of useful ``lam``. Their closed forms are
last.
"""

import dataclasses

import jax

from jaxlrr._backend.derivatives import custom_jvp, first_order, stop_gradient
from jaxlrr._backend.engine import xp
from jaxlrr._backend.tracing import precise
from jaxlrr._backend.types import ColumnBasis, RowBasis, Scalar
from jaxlrr._linalg.basics import callers_eps, directions, divide, eps, norm
from jaxlrr._linalg.decompositions import gram_eigh, thin_svd
from jaxlrr._lrr.constraints.columnwise import Columnwise
from jaxlrr._lrr.constraints.copies import Copies
from jaxlrr._lrr.constraints.data_constraint import differentiable_basis
from jaxlrr._lrr.constraints.projection import Projection, TwoSided
from jaxlrr._lrr.problem import Point, Problem, Reduction
from jaxlrr._lrr.solution import LatentSolution, Solution
from jaxlrr._solver.custom import ExceptLastRow, OfSingularValues
from jaxlrr._solver.implicit import optimum, report_tangent
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.model import Model, relative_gap
from jaxlrr._solver.status import Report, Status
from jaxlrr._solver.terms import Ball, Norm, Nuclear, OffDiagonalL1, Term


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
        identity = xp.eye(len(W), dtype=W.dtype)
        return Solution(identity, W, problem.data.dictionary, E, Y, *report, _kind="penalised")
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


def sparse_representation(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Solve `sparse_model`."""
    ((Z,), E, Y), report = optimum(sparse_model, problem, init, stop)
    identity = xp.eye(len(Z), dtype=Z.dtype)
    return Solution(identity, Z, problem.data.X, E, Y, *report, _kind="sparse")


# --- Closed forms ---------------------------------------------------------------------------------


def useful_range(data: Reduction) -> tuple[Scalar, Scalar]:
    """`jaxlrr.lam_range`."""
    data = data.at_numerical_rank()
    # Z = 0 is optimal while the error's gradient at E = X is dual feasible.
    largest = gram_eigh(data.B.T @ directions(stop_gradient(data.X)))[0][-1]
    exact = norm(divide(data.svd.Vt, data.svd.s[:, None]), 0).max()
    ends = 1 / largest / data.data_unit, exact / data.data_unit
    return jax.tree.map(lambda end: xp.where(data.is_finite, end, xp.nan), ends)


def _closed_form(data: Reduction) -> Solution:
    X, B, (U, s, Vt, error, _) = data.X, data.B, data.svd
    inverse = divide(U, s)
    if data.A is None:
        W, E, subgradient, objective = Vt, xp.zeros_like(X), Vt, xp.sum(s > 0, dtype=X.dtype)
    else:
        W = inverse.T @ X
        left, sigma, right = thin_svd(W)
        E, subgradient, objective = X - B @ W, left @ right, sigma.sum()
    Y = inverse @ subgradient
    feasible = norm(E) <= callers_eps(X) ** 0.5 * norm(X)
    gap = relative_gap(objective, objective)
    if data.A is not None:  # The dual is Y, so errors in X and in A Z cost their product with it.
        errors = error * norm(W) + 2 * eps(X) * norm(X) / len(X) ** 0.5
        gap = gap + divide(divide(errors, s).sum(), objective)
    gap = xp.where(feasible, gap, xp.inf)
    status = xp.where(feasible, int(Status.CONVERGED), int(Status.INFEASIBLE))
    return Solution(Vt.T, W, B, E, Y, objective, gap, xp.int32(0), status.astype(xp.int32))


#: ``Z = pinv(A) X`` (Theorem 4.1).
pseudoinverse = custom_jvp(_closed_form)


@pseudoinverse.defjvp
@precise
def _pseudoinverse_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """The derivative of ``pinv(A) X`` at constant rank. The dual is not unique, and has none."""
    (data,), dX, dA = primals, tangents[0].X, tangents[0].dictionary
    solution = first_order(_closed_form)(data)
    V, W, (U, s, *_) = solution.V, solution.W, data.svd
    inverse = divide(U, s)
    dB, turn = dA @ V, dA.T @ inverse
    shift = dX - dB @ W
    dW = inverse.T @ shift + divide(dB.T @ solution.E, s[:, None] ** 2)
    dobjective = xp.sum((solution.AV.T @ solution.dual) * dW)
    dV, dE = turn - V @ (V.T @ turn), shift - solution.AV @ dW
    dreport = report_tangent(solution, dobjective)
    return solution, Solution(dV, dW, dB, dE, xp.zeros_like(dE), *dreport)
