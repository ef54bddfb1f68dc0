"""Robust PCA and LRR of three-way tensors, under the tensor nuclear norm.

The tensors travel through the `driver` unfolded, as matrices. That gives them its checks, its masks
and its units, and makes the l21 norm a sum over the lateral slices.
"""

from functools import cache, partial, reduce

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlrr._linalg.basics import finite, norm
from jaxlrr._linalg.tensors import (
    fold,
    hartley,
    right_singular_vectors,
    t_product,
    t_transpose,
    unfold,
)
from jaxlrr._models import driver
from jaxlrr._models.affine_maps import Objective, analyse, objective_model
from jaxlrr._models.driver import Arguments, Solver
from jaxlrr._models.low_rank import rpca_model
from jaxlrr._models.preconditioner import Sides
from jaxlrr._models.problem import Problem
from jaxlrr._solution import Solution, TensorRepresentation, TensorSolution
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.terms import Norm, TensorNuclear
from jaxlrr._tracing import jit
from jaxlrr._types import Blocks


def _rpca(n3: int, problem: Problem, init: None, stop: Stop) -> Solution:
    """``min ||D||_tnn + lam g(E)`` subject to ``X = D + E``. There is no ``Z``, and AV is ``D``."""
    ((D,), E, Y), report = optimum(partial(rpca_model, n3=n3), problem, init, stop)
    return Solution(D[:0], D[:0], D, E, Y, *report)


def _lrr(n3: int, problem: Problem, init: None, stop: Stop) -> Solution:
    """``min ||Z||_tnn + lam g(X - A * Z)``.

    As in Theorem 4.3, ``Z = V * W`` for the t-SVD ``A = U * S * V^T``. The unknown is the Hartley
    transform of ``W``, in which ``(A * V)^T * (A * V)`` only scales each row.
    """
    X, A = problem.data.X, fold(problem.data.dictionary, n3)
    V = right_singular_vectors(lax.stop_gradient(A))
    B = t_product(A, V)
    gains = lax.stop_gradient(norm(jnp.fft.fft(B), 0).T.reshape(1, -1, 1) ** 2)

    terms = TensorNuclear(jnp.ones_like(problem.lam), "graded"), Norm(problem.error, problem.lam)
    zero = jnp.zeros((gains.size, X.shape[1]), X.dtype)
    objective = Objective(terms, Partial(_W_and_E, X, B), (zero,), uses=((0,), (0,)))
    objective = analyse(objective, [Sides(None, None, x) for x in (jnp.ones_like(gains), gains)])
    found, report = optimum(objective_model, objective, init, stop)
    (W, E), Y = _W_and_E(X, B, *found.x), found.y[1]

    # V is held constant above. This is zero, but has its derivative: see `differentiable_basis`.
    dA, held = A - lax.stop_gradient(A), finite(lax.stop_gradient(fold(Y, n3)))
    turn = t_product(t_transpose(dA), reduce(t_product, (held, t_transpose(held), B)))
    V += turn - t_product(V, t_product(t_transpose(V), turn))
    return Solution(V, W, B, E, Y, *report)


def _W_and_E(X: Array, B: Array, unknown: Array) -> Blocks:
    W = hartley(fold(unknown, B.shape[2]))
    return W, X - unfold(t_product(B, W))


@cache  # So that equal solvers are one object, and compile once.
def solver(n3: int, is_lrr: bool) -> Solver:
    """Tensor LRR or tensor robust PCA, for tensors of ``n3`` slices."""
    return Solver(partial(_lrr if is_lrr else _rpca, n3), int(not is_lrr), has_dictionary=False)


@jit
def solve(arguments: Arguments, *, n3: int) -> TensorSolution:
    """Run a `solver` on unfolded tensors, and fold its results."""
    sol = driver.solve(arguments)
    E, report = fold(sol.E, n3), (sol.objective, sol.gap, sol.iterations, sol.status)
    if sol.W.ndim == 3:
        return TensorRepresentation(fold(arguments.X, n3) - E, E, *report, sol.V, sol.W)
    return TensorSolution(fold(sol.AV, n3), E, *report)
