"""What needs no iteration: the solution for clean data, and the range of useful ``lam``."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxlrr._linalg.basics import directions, divide, eps, norm
from jaxlrr._linalg.decompositions import gram_eigh, thin_svd
from jaxlrr._solution import Solution, Status
from jaxlrr._solver.certificate import relative_gap
from jaxlrr._solver.implicit import report_tangent
from jaxlrr._solver.problem import Reduction
from jaxlrr._tracing import first_order, precise
from jaxlrr._types import Scalar


def useful_range(data: Reduction) -> tuple[Scalar, Scalar]:
    """`jaxlrr.lam_range`."""
    data = data.at_numerical_rank()
    # Z = 0 is optimal while the error's gradient at E = X is dual feasible.
    largest = gram_eigh(data.B.T @ directions(lax.stop_gradient(data.X)))[0][-1]
    exact = norm(divide(data.svd.Vt, data.svd.s[:, None]), 0).max()
    ends = 1 / largest / data.data_unit, exact / data.data_unit
    return jax.tree.map(lambda end: jnp.where(data.is_finite, end, jnp.nan), ends)


def _closed_form(data: Reduction) -> Solution:
    X, B, (U, s, Vt, error, _) = data.X, data.B, data.svd
    inverse = divide(U, s)
    if data.A is None:
        W, E, subgradient, objective = Vt, jnp.zeros_like(X), Vt, jnp.sum(s > 0, dtype=X.dtype)
    else:
        W = inverse.T @ X
        left, sigma, right = thin_svd(W)
        E, subgradient, objective = X - B @ W, left @ right, sigma.sum()
    Y = inverse @ subgradient
    feasible = norm(E) <= eps(X) ** 0.5 * norm(X)
    gap = relative_gap(objective, objective)
    if data.A is not None:  # The dual is Y, so errors in X and in A Z cost their product with it.
        errors = error * norm(W) + 2 * eps(X) * norm(X) / len(X) ** 0.5
        gap += divide(divide(errors, s).sum(), objective)
    gap = jnp.where(feasible, gap, jnp.inf)
    status = jnp.where(feasible, int(Status.CONVERGED), int(Status.INFEASIBLE))
    return Solution(Vt.T, W, B, E, Y, objective, gap, jnp.int32(0), status.astype(jnp.int32))


#: ``Z = pinv(A) X`` (Theorem 4.1).
pseudoinverse = jax.custom_jvp(_closed_form)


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
    dobjective = jnp.sum((solution.AV.T @ solution.dual) * dW)
    dV, dE = turn - V @ (V.T @ turn), shift - solution.AV @ dW
    dreport = report_tangent(solution, dobjective)
    return solution, Solution(dV, dW, dB, dE, jnp.zeros_like(dE), *dreport)
