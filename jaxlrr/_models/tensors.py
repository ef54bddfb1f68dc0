"""Robust PCA and LRR of three-way tensors, under the tensor nuclear norm.

The tensors travel through the `driver` unfolded, as matrices. That gives them its checks, its masks
and its scaling against overflow. It also makes the l21 norm a sum over the samples ``X[:, j]``.
"""

import dataclasses
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Blocks, structure
from jaxlrr._linalg.basics import finite, norm, peak
from jaxlrr._linalg.tensors import (
    fold,
    hartley,
    right_singular_vectors,
    t_product,
    t_transpose,
    unfold,
)
from jaxlrr._lrr.problem import Problem
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments, Solver
from jaxlrr._lrr.solution import Solution, TensorRepresentation, TensorSolution
from jaxlrr._minimize.affine_maps import Objective, analyse, objective_model
from jaxlrr._minimize.preconditioner import Sides
from jaxlrr._models.low_rank import rpca_model
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.terms import Norm, TensorNuclear


def _rpca(n3: int, problem: Problem, init: None, stop: Stop) -> Solution:
    """``min ||D||_tnn + lam g(E)`` subject to ``X = D + E``.

    The driver expects a `Solution`. This model has no ``Z``, so the factors of that are empty, and
    the field ``AV``, which is scaled like the data, carries ``D``.
    """
    ((D,), E, Y), report = optimum(partial(rpca_model, n3=n3), problem, init, stop)
    return Solution(D[:0], D[:0], D, E, Y, *report)


def _lrr(n3: int, problem: Problem, init: None, stop: Stop) -> Solution:
    """``min ||Z||_tnn + lam g(X - A * Z)``.

    As in Theorem 4.3, ``Z = V * W`` for the t-SVD ``A = U * S * V^T``. The unknown is the Hartley
    transform of ``W``, in which ``(A * V)^T * (A * V)`` only scales each row.
    """
    X, A = problem.data.X, fold(problem.data.dictionary, n3)
    V = right_singular_vectors(stop_gradient(A))
    B = t_product(A, V)
    gains = stop_gradient(norm(xp.fft.fft(B), 0).T.reshape(1, -1, 1) ** 2)

    terms = (
        TensorNuclear(xp.ones_like(problem.lam), decomposition="graded"),
        Norm(problem.error, problem.lam),
    )
    zero = xp.zeros((gains.size, X.shape[1]), X.dtype)
    objective: Objective = _Representation(
        terms, Partial(_W_and_E, X, B), (zero,), uses=((0,), (0,))
    )
    objective = analyse(objective, [Sides(None, None, x) for x in (xp.ones_like(gains), gains)])
    found, report = optimum(objective_model, objective, init, stop)
    (W, E), Y = _W_and_E(X, B, *found.x), found.y[1]

    # The SVD has no derivative, but V must have one: it turns by the part of dA^T Y Y^T B that lies
    # outside its span (docs/method.md). The value of dA is zero, so only the derivative changes.
    dA, Y_value = A - stop_gradient(A), finite(stop_gradient(fold(Y, n3)))
    turn = t_product(t_transpose(dA), reduce(t_product, (Y_value, t_transpose(Y_value), B)))
    V = V + (turn - t_product(V, t_product(t_transpose(V), turn)))
    return Solution(V, W, B, E, Y, *report)


@structure
class _Representation(Objective):
    """The objective of `_lrr`, with its maps written out, so that NumPy can run it too."""

    def whole_map(self) -> tuple[Any, Callable, Callable]:
        X, B = self.arguments.args

        def transpose(y: Blocks) -> Blocks:
            return (unfold(hartley(y[0] - t_product(t_transpose(B), fold(y[1], B.shape[2])))),)

        b = xp.zeros_like(fold(self.x0[0], B.shape[2])), X
        return b, lambda x: _W_and_E(0, B, *x), transpose

    def own_map(self, i: int, unknowns: tuple[int, ...]) -> tuple[Any, Callable, Callable]:
        b, K, transpose = self.whole_map()

        def own_transpose(y: Array) -> dict[int, Array]:
            return {0: transpose((y, 0 * b[1]) if i == 0 else (0 * b[0], y))[0]}

        return b[i], lambda x: K((x[0],))[i], own_transpose


def _W_and_E(X: Array | int, B: Array, unknown: Array) -> Blocks:
    W = hartley(fold(unknown, B.shape[2]))
    return W, X - unfold(t_product(B, W))


@cache  # So that equal solvers are one object, and compile once.
def solver(n3: int, is_lrr: bool) -> Solver:
    """Tensor LRR or tensor robust PCA, for tensors of ``n3`` slices."""
    run = partial(_lrr if is_lrr else _rpca, n3)
    return Solver(run, degree=0 if is_lrr else 1, uses_dictionary_svd=False)


@jit
def solve(arguments: Arguments, *, n3: int, scales_lam: bool) -> TensorSolution:
    """Run a `solver` on unfolded tensors, and fold its results.

    With ``scales_lam``, ``lam`` is for entries that average 1/2, and is put in the data's own unit.
    """
    if scales_lam:
        X, A = arguments.X, arguments.X if arguments.A is None else arguments.A
        lam = arguments.lam / _unit_of(A) / _unit_of(X) ** (arguments.error.degree - 1)
        arguments = dataclasses.replace(arguments, lam=lam)
    sol = driver.solve(arguments)
    E, report = fold(sol.E, n3), (sol.objective, sol.gap, sol.iterations, sol.status)
    if sol.W.ndim == 3:
        return TensorRepresentation(fold(arguments.X, n3) - E, E, *report, sol.V, sol.W)
    return TensorSolution(fold(sol.AV, n3), E, *report)


def _unit_of(M: Array) -> Array:
    """Twice the mean absolute entry, or 1 for zeros. One gross error hardly moves it."""
    return xp.where(xp.any(M), 2 * xp.abs(M / peak(M)).mean() * peak(M), 1)
