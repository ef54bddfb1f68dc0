"""LRR on large data, with work that follows the rank of ``Z`` and not that of ``X``.

For orthonormal columns ``V``, the dictionary ``X V`` gives a feasible ``Z = V W`` from a small
problem. Its dual point ``Y`` certifies the whole problem too, if ``G = X^T Y Y^T X`` has no
eigenvalue above 1. The optimal ``Z`` lies in the leading eigenvectors of ``G``, so ``V`` is found
by steps of the ADMM, in turn with power steps on ``G``. The gap is of second order in the error of
``V``, and so that search can afford the rounding of Gram matrices.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxlrr._backend.engine import (
    callers_dtype,
    fori_loop,
    only_if,
    size_or,
    varying_alike,
    while_loop,
    xp,
)
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, Dictionary, PerSample, Scalar
from jaxlrr._linalg.basics import (
    divide,
    eps,
    finite,
    gram_excess,
    is_rounding,
    lengths,
    norm,
    orthogonality_error,
    peak,
    pseudorandom,
)
from jaxlrr._linalg.decompositions import cholesky, eigh, gram, qr
from jaxlrr._lrr.constraints.columnwise import MU, compressed_lrr
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver import admm
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.model import Start
from jaxlrr._solver.terms import ERROR_NORMS

# The search carries this many directions for each one that it keeps, or it would converge slowly.
_CARRIED = 5 / 3
# Of the ADMM, for each power step.
_STEPS = 3
# A plain power step overshoots, since the error takes up some of each new direction.
_DAMPING = 0.15
# A round cuts the excess ten to thirty times. One that gains less than this ends the search.
_GAIN = 3

#: ``V -> X^T X V``.
Product = Callable[[Array], Array]


class Subspace(NamedTuple):
    """Where ``Z`` seems to lie."""

    V: Array
    A: Dictionary  # X V.
    stop: Stop  # For the solve with that dictionary, which must leave room for the excess.
    is_found: Scalar


class _Round(NamedTuple):
    """What one round of the search hands to the next."""

    V: Array
    T: Array  # The ADMM's variable, in the coordinates of V.
    ridge: PerSample
    excess: Scalar  # About ||X^T Y||_2 - 1, before the power step. Infinite if the rank outgrew V.
    last_excess: Scalar
    rank: Scalar  # Of Z, within V.


def width(rank: int) -> int:
    """The number of columns of ``V`` in a compiled program, for data that could have this rank."""
    return int(min(rank, (600 * rank) ** 0.5) / 4)  # A quarter, or a lesser share of a high rank.


def _kept(X: Data, rank: Scalar) -> int:
    """How many directions to keep: a few more than the ``rank`` of ``Z``, or else the `width`."""
    return size_or(rank + rank // 4 + 8, width(min(X.shape)))


@jit
def search(X: Data, lam: Scalar, stop: Stop) -> Subspace:
    """The span of ``Z``, closely enough for a gap of ``stop.tol``."""
    (d, n), size, tol, dtype = X.shape, peak(X), stop.tol, callers_dtype(X)
    scaled, lam = finite(X / size).astype(dtype), (lam * size).astype(dtype)
    product = gram(scaled.T).__matmul__ if d > n else lambda V: ((scaled @ V).T @ scaled).T
    carried = int(_CARRIED * width(min(d, n)))
    V = varying_alike((pseudorandom(xp.arange(n), carried).astype(dtype), X))[0]
    V = fori_loop(0, 2, lambda _, V: qr(product(V))[0], V)
    squares = norm(scaled, 0) ** 2

    def unfinished(state: _Round) -> Scalar:
        return (state.excess > tol) & (state.excess < state.last_excess / _GAIN)

    def one_round(state: _Round) -> _Round:
        return _improved(state, product, squares, lam, partial(_kept, X))

    zero = xp.zeros_like(V.T)
    start = _Round(V, zero, zero[0], xp.full_like(tol, 10), xp.full_like(tol, xp.inf), xp.int32(0))
    found = while_loop(unfinished, one_round, start)
    V, is_found = found.V[:, : _kept(X, found.rank)].astype(X.dtype), found.excess <= tol
    return Subspace(V, X @ V, Stop(tol / 2, stop.max_iter).only_if(is_found), is_found)


def _improved(
    state: _Round, product: Product, squares: PerSample, lam: Scalar, kept: Callable[[Scalar], int]
) -> _Round:
    """Steps of the ADMM within ``V``, then a power step. The samples' lengths are ``squares``."""
    # The dictionary is X V = U S R^T, and C = U^T X.
    image = product(state.V)
    values, R = eigh(state.V.T @ image)
    s = xp.sqrt(xp.where(values > 8 * eps(R) * values[-1], values, 0))
    V, C = state.V @ R, (image @ divide(R, s)).T
    rest = xp.sqrt(xp.maximum(squares - norm(C, 0) ** 2, 8 * eps(C) * squares))
    model, constraint = compressed_lrr(C, rest, s, lam, ERROR_NORMS["l21"])
    start = Start((R.T @ state.T,), xp.full(1, MU, C.dtype), state.ridge)
    iterate = admm.plain_steps(model, start, _STEPS)

    # The columns of Y are U y + (x - U c) / ridge. Q turns V so that the span of Z comes first,
    # and then G V Q = X^T Y H.
    ridge, Q = iterate.first.warm_start, iterate.vectors[0][:, ::-1]
    y = constraint.multiplier(iterate)[:-1]
    H = y.T @ (s[:, None] * Q)
    weighted = divide(H, ridge[:, None])
    GV = product(weighted) + C.T @ (y @ H - C @ weighted)

    # Within V, the eigenvalues of G will be those of the second step's multiplier.
    roots = MU * norm(Q.T @ iterate.reflected[0], 1)
    outside = GV - V @ (V.T @ GV)
    excess = gram_excess(xp.diag(xp.minimum(roots, 1) ** 4) + gram(outside.T)) - 1
    rank = xp.sum(roots >= 1, dtype=xp.int32)
    excess = xp.where((rank <= kept(rank)) & (kept(rank) <= len(roots)), excess, xp.inf)
    better = qr((GV + _DAMPING * V @ Q)[:, : int(_CARRIED * kept(rank))])[0]
    T = (better.T @ V) @ admm.relaxed_update(iterate)[0]
    return _Round(better, T, ridge, excess, state.excess, rank)


@jit
def certify_point(X: Data, V: Array, sol: Solution, tol: Scalar) -> tuple[Solution, Scalar]:
    """The whole problem's solution from that with the dictionary ``X V``, and whether it failed."""
    size = peak(X)
    # The products with X round, and so does a QR decomposition along its rows.
    rounding = 4 * eps(X) * norm(X / size) * norm(sol.dual * size, 0).max()
    rounding = rounding * max(X.shape[1] / len(X), 1) ** 0.5
    rounding = rounding + orthogonality_error(V).max()
    excess = 1 + 0.9 * (tol - sol.gap - rounding)
    # A clean sample must have no error. One that is too faint to tell from the error of V may be.
    E = sol.E * ~is_rounding(sol.E, X, callers_dtype(X))
    is_faint = xp.any(E, 0) & (lengths(E) < 10 * tol * lengths(X))
    is_possible = sol.converged & (excess > 1) & ~is_faint.any()
    failed = only_if(is_possible, lambda _: _exceeds(X, sol.dual, excess), xp.array(True))

    more = (0, 0), (0, min(X.shape) - len(sol.W))  # To the shapes that the whole problem has.
    V, W, AV = xp.pad(V @ sol.V, more), xp.pad(sol.W, more[::-1]), xp.pad(sol.AV, more)
    gap = sol.gap + rounding + (excess - 1)
    return dataclasses.replace(sol, V=V, W=W, AV=AV, E=E, dual=sol.dual / excess, gap=gap), failed


def _exceeds(X: Data, Y: Data, bound: Scalar) -> Scalar:
    """Whether ``||X^T Y||_2`` may be above ``bound``. If it is, Cholesky's method fails."""
    R = X.T if len(X) >= X.shape[1] else qr(X.T)[1]
    slack = (bound**2 - 32 * eps(X)) * xp.eye(len(R), dtype=X.dtype) - gram(R @ Y)
    return ~xp.isfinite(cholesky(slack)).all()
