"""LRR with l21 errors and ``A = X``, by a solver whose unknown is r x r.

``||W||_*`` is the least ``(tr Q + tr W^T Q^-1 W) / 2`` over positive semidefinite ``Q``. At a fixed
``Q`` the samples separate, and each solves the problem of `ridges` with ``M = S Q S``. So

    phi(Q) = tr Q / 2 + sum_j (y_j^T M y_j / 2 + lam t_j ||y_j||)      the upper bound
    G = S Y Y^T S,    gradient = (I - G) / 2
    <C, Y> / max(1, ||G||_2^(1/2))                                     the lower bound

and one pass over the data gives them all. The steps are projected gradient steps on ``D Q D``,
where ``D`` evens out the curvature. docs/method.md derives each line.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlrr._compile import jit, jit_unoptimised
from jaxlrr._linalg import gram_svd
from jaxlrr._linalg.basics import divide, eps, finite, gram_excess, norm
from jaxlrr._linalg.gram_svd import Axes
from jaxlrr._solution import Report
from jaxlrr._solver import anderson
from jaxlrr._solver.certificate import relative_gap, unless_imprecise, unrounded
from jaxlrr._solver.loop import Stop, status_of
from jaxlrr._solver.ridges import Structure, diagonal_optimum, floored, newton, ridges
from jaxlrr._solver.splitting import cost_of_errors
from jaxlrr._types import Data, PerSample, Scalar

T = TypeVar("T")

# Each pass for the axes resolves a factor of 1 / sqrt(eps), so after these only noise is left.
_GRAM_PASSES = 3
# The guess only ever divides an unwanted direction by ten. Below this it counts as zero.
_UNWANTED = 1e-6
# A product along a block rounds by up to this many eps, if its samples repeat.
_LONG_SUMS = 16


class Columns(Protocol):
    """The samples, wherever they are, with entries of order 1."""

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        """The sum of ``function(block, *arguments)`` over all the samples."""

    def estimate(self, function: Callable[..., T], *arguments: Any) -> T:
        """``function(sample, weight, *arguments)``, where each sample stands for ``weight``."""

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """A while loop whose body may call `total`."""


class Sums(NamedTuple):
    """What a pass adds up."""

    upper: Scalar  # The samples' part of phi.
    lower: Scalar  # <C, Y>.
    YYt: Array  # In the eigenvectors of M.
    lengths: Scalar  # Of the samples.
    count: Scalar  # Of those that are not zero.


class State(NamedTuple):
    """All that one pass hands to the next."""

    D: Array  # Its diagonal.
    history: anderson.History  # With the next D Q D.
    structure: Structure  # M at the last pass, in the coordinates of U, which gave the rest.
    excess: Scalar  # The factor by which Y must shrink to be feasible.
    report: Report
    error: Scalar  # The part of the gap that further passes should bring within tol.


def minimise(columns: Columns, lam: Scalar, stop: Stop) -> tuple[Axes, State]:
    """Find the data's axes, and then pass over it until the gap is within ``stop.tol``."""

    def refine(state: tuple[Axes, int]) -> tuple[Axes, int]:
        U, count = state[0].U, state[1]
        return gram_svd.refined(U, columns.total(gram_svd.gram, U)), count + 1

    def one_pass(state: State) -> State:
        projected, structure, rotation = _next_point(axes, state)
        sums = columns.total(_sums, rotation, structure.m, lam)
        return _step(axes, lam, stop, state._replace(structure=structure), projected, sums)

    def unfinished(state: State) -> Any:
        return (state.error > stop.tol) & (state.report.iterations < stop.max_iter)

    guess = gram_svd.guessed(columns.estimate(_plain_gram))
    axes, _ = columns.repeat(lambda x: x[0].is_rough & (x[1] < _GRAM_PASSES), refine, (guess, 0))
    start = _init(axes, *columns.estimate(_diagonal_guess, axes, lam))
    return axes, columns.repeat(unfinished, one_pass, start)


def multipliers(X: Data, rotation: Array, m: Array, lam: Scalar) -> tuple[Array, PerSample, Array]:
    """``Y`` in the eigenvectors of ``M``, the ridges, and ``y^T M^p y`` for p = 0, 1 and 2."""
    c = rotation.T @ X
    t = ridges(c, m, lam)
    Y = c / (floored(m)[:, None] + t)
    return Y, t, jnp.stack([jnp.ones_like(m), m, m * m]) @ (Y * Y)


def rotation_of(axes: Axes, structure: Structure) -> Array:
    """The eigenvectors of ``M``, in the coordinates of the data."""
    return (axes.U * (axes.s > 0)) @ structure.R


def factor_of(axes: Axes, structure: Structure) -> Array:
    """``F``, with ``Q = F F^T``."""
    return divide(structure.R * jnp.sqrt(structure.m), axes.s[:, None])


def _sums(X: Data, rotation: Array, m: Array, lam: Scalar) -> Sums:
    Y, t, (yy, yMy, yMMy) = multipliers(X, rotation, m, lam)
    # A ridge that is a little short leaves y a little too long for the dual.
    shrink = 1 / jnp.maximum(1, jnp.sqrt(yy) / lam)
    return Sums(
        upper=jnp.sum(yMy / 2 + lam * t * jnp.sqrt(yy)),
        lower=jnp.sum((yMy + t * yy) * shrink),
        YYt=(Y * shrink) @ (Y * shrink).T,
        lengths=jnp.sum(jnp.sqrt(yMMy + t * (2 * yMy + t * yy))),  # As c = (M + t) y.
        count=jnp.sum(yy > 0, dtype=X.dtype),
    )


@jit_unoptimised
def _next_point(axes: Axes, state: State) -> tuple[Array, Structure, Array]:
    """The positive semidefinite part of the next ``D Q D``, its ``M``, and the rotation to that."""
    values, vectors = jnp.linalg.eigh(finite(state.history.iterate[0]))
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0))
    structure = Structure.of((axes.s / state.D)[:, None] * factor)
    return factor @ factor.T, structure, rotation_of(axes, structure)


@jit_unoptimised
def _step(axes: Axes, lam: Scalar, stop: Stop, state: State, projected: Array, sums: Sums) -> State:
    """Certify the point of this pass, and take a gradient step from it."""
    SR, D = axes.s[:, None] * state.structure.R, state.D
    G = SR @ sums.YYt @ SR.T
    upper, too_long = (
        jnp.sum(factor_of(axes, state.structure) ** 2) / 2 + sums.upper,
        gram_excess(G),
    )
    gap = relative_gap(upper, sums.lower / too_long)
    rounding = divide(cost_of_errors(axes.error, axes.s, lam * jnp.sqrt(sums.count)), upper)
    rounding += _LONG_SUMS * eps(G) * (upper > 0)

    update = projected + (G - jnp.eye(len(G), dtype=G.dtype)) / (2 * D[:, None] * D)
    history, _ = anderson.record(state.history, (update,), (update - state.history.iterate[0],))
    # If Z = 0 does as well as a certified point, try that: its zeros should be exact.
    try_zero = (gap <= stop.tol) & (lam * sums.lengths <= upper) & jnp.any(projected)
    try_zero &= state.report.iterations + 1 < stop.max_iter
    history = anderson.restart_if(try_zero, history, (jnp.zeros_like(G),))

    error = jnp.where(try_zero, jnp.inf, unrounded(gap, rounding, stop.tol))
    status = unless_imprecise(status_of(error, stop.tol), gap + rounding, stop.tol)
    report = Report(upper, gap + rounding, state.report.iterations + 1, status)
    return State(D, history, state.structure, too_long, report, error)


@jit_unoptimised
def _plain_gram(sample: Data, weight: Scalar) -> Array:
    return sample @ sample.T * weight


@jit
def _diagonal_guess(sample: Data, weight: Scalar, axes: Axes, lam: Scalar) -> tuple[Array, Scalar]:
    """The diagonal of ``M``, and the mean ridge."""
    s, C = axes.s[:, None], axes.U.T @ sample
    C *= divide(s, norm(C, 1)[:, None] * jnp.sqrt(weight))  # Each row's true length is known.

    def improve(m: Array, t: PerSample) -> PerSample:
        return jnp.maximum(newton(C, m[:, 0], t, 1 / lam, axis=0), 0)

    m, t = diagonal_optimum(C, s, lam, improve, weight)
    return finite(m[:, 0]), finite(t.mean())


@jit_unoptimised
def _init(axes: Axes, m: Array, ridge: Scalar) -> State:
    """Along ``Q[a, b]``, the curvature of ``phi`` is about ``D[a]^2 D[b]^2``."""
    s, unknown = axes.s, jnp.full_like(ridge, jnp.inf)
    q, D = divide(m, s**2), divide(s**2, m + ridge) ** 0.25
    D = jnp.where(D > 0, D, 1)
    history = anderson.begin((jnp.diag(jnp.where(q > _UNWANTED, q * D**2, 0)),), memory=5)
    report = Report(unknown, unknown, jnp.int32(0), status_of(unknown, ridge))
    structure = Structure(jnp.zeros_like(axes.U), jnp.zeros_like(s))
    return State(D, history, structure, jnp.ones_like(ridge), report, unknown)
