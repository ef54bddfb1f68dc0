"""LRR with l21 errors and ``A = X``, by a solver whose unknown is r x r.

``||W||_*`` is the least ``(tr Q + tr W^T Q^-1 W) / 2`` over positive semidefinite ``Q``. At a fixed
``Q`` the samples separate, and each solves the problem of `ridges` with ``M = S Q S``. So

    phi(Q) = tr Q / 2 + sum_j (y_j^T M y_j / 2 + lam t_j ||y_j||)      the upper bound
    G = S Y Y^T S,    gradient = (I - G) / 2
    <C, Y> / max(1, ||G||_2^(1/2))                                     the lower bound

and one pass over the data gives them all. The steps are projected gradient steps on ``D Q D``,
where ``D`` evens out the curvature. docs/method.md derives each line.
"""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxlrr._backend.engine import callers_dtype, while_loop, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._linalg import blocks
from jaxlrr._linalg.basics import (
    compress,
    divide,
    eps,
    finite,
    gram_excess,
    is_rounding,
    norm,
    orthogonality_error,
    unit,
)
from jaxlrr._linalg.decompositions import eigh, gram
from jaxlrr._linalg.svd import Axes, guess_axes, refine_axes, rotated_gram
from jaxlrr._lrr.problem import in_units
from jaxlrr._lrr.ridges import Structure, at_least_tiny, diagonal_optimum, newton, ridges
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.loop import History, Stop, accelerate, restart_if, start_history, status_of
from jaxlrr._solver.model import cost_of_errors, reducible, relative_gap, unless_imprecise
from jaxlrr._solver.status import Report, Status

T = TypeVar("T")

# Each pass for the axes resolves a factor of 1 / sqrt(eps), so after these only noise is left.
_GRAM_PASSES = 3
# The guess only ever divides an unwanted direction by ten. Below this it counts as zero.
_UNWANTED = 1e-6
# A product along a block rounds by up to this many eps, if its samples repeat.
_LONG_SUMS = 16
# A gap that rounding could explain may still close by luck, and gets this many passes to.
_PATIENCE = 12
#: Most problems take under ten passes. One that takes this many has stalled.
STALLED = 24
# With this many axes, the first passes see only one in five, and cost a seventh as much...
_MANY, _SHARE = 512, 5
# ...unless the guess gives one of the others more weight than this.
_FAINT = 1e-3
# They only improve the start, so they stop a little short of tol, or after this many.
_STRONG_PASSES = 12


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
    curvatures: Array  # The sum of y^2 / (m + t), likewise.
    turning: Array  # The sum of y^T M y / (m + t): the curvature as M turns to each eigenvector.
    represented: Scalar  # The sum of y^T M y.
    lengths: Scalar  # Of the samples.
    samples: Scalar  # How many are not zero.


class State(NamedTuple):
    """All that one pass hands to the next."""

    D: Array  # Its diagonal. Along Q[a, b], the curvature of phi is about D[a]^2 D[b]^2.
    history: History  # With the next Q.
    structure: Structure  # M at the last pass, in the coordinates of U, which gave the rest.
    excess: Scalar  # The factor by which Y must shrink to be feasible.
    report: Report
    error: Scalar  # The part of the gap that further passes should bring within tol.
    saw_zero: Scalar  # Whether some pass was at Q = 0.
    least_ridge: Scalar  # Zero, unless the passes have stalled: see `_least_ridge`.
    lower: Scalar  # The lower bound that gave the gap.


def starting_point(columns: Columns, lam: Scalar, stop: Stop) -> tuple[Axes, Array]:
    """The data's axes, and a ``Q`` to start from."""

    def refine(state: tuple[Axes, int]) -> tuple[Axes, int]:
        U, count = state[0].U, state[1]
        return refine_axes(U, columns.total(rotated_gram, U)), count + 1

    guess = guess_axes(columns.estimate(_plain_gram))
    axes, _ = columns.repeat(lambda x: x[0].is_rough & (x[1] < _GRAM_PASSES), refine, (guess, 0))
    Q = columns.estimate(_diagonal_guess, axes, lam)
    if len(Q) >= _MANY:
        U, fewer, corner, sooner = _strong_part(axes, Q, stop)
        Q = _in_corner(Q, _passes(columns, (_strong_sums, U), fewer, lam, corner, sooner))
    return axes, Q


def minimise(columns: Columns, axes: Axes, lam: Scalar, Q: Array, stop: Stop) -> State:
    """Pass over the data, starting from ``Q``, until the gap is within ``stop.tol``."""
    return _passes(columns, (_sums,), axes, lam, Q, stop)


def _passes(columns: Columns, sums: tuple, axes: Axes, lam: Scalar, Q: Array, stop: Stop) -> State:
    """Start from ``Q``. ``sums`` is the function that a pass adds up, and its own arguments."""

    def one_pass(state: State) -> State:
        Q, structure, rotation = _next_point(axes, state)
        total = columns.total(*sums, rotation, structure.m, lam, state.least_ridge)
        return _step(axes, lam, stop, state._replace(structure=structure), Q, total)

    def unfinished(state: State) -> Any:
        return (state.error > stop.tol) & (state.report.iterations < stop.max_iter)

    return columns.repeat(unfinished, one_pass, _init(axes, Q))


def multipliers(
    X: Data, rotation: Array, m: Array, lam: Scalar, least_ridge: Scalar | float = 0
) -> tuple[Array, PerSample, Array]:
    """``Y`` in the eigenvectors of ``M``, the ridges, and ``y^T M^p y`` for p = 0, 1 and 2."""
    c = rotation.T @ X
    t = xp.maximum(ridges(c, m, lam), least_ridge)
    Y = c / (at_least_tiny(m)[:, None] + t)
    return Y, t, xp.stack([xp.ones_like(m), m, m * m]) @ (Y * Y)


def rotation_of(axes: Axes, structure: Structure) -> Array:
    """The eigenvectors of ``M``, in the coordinates of the data."""
    return (axes.U * (axes.s > 0)) @ structure.R


def factor_of(axes: Axes, structure: Structure) -> Array:
    """``F``, with ``Q = F F^T``."""
    return divide(structure.R * xp.sqrt(structure.m), axes.s[:, None])


def _sums(X: Data, rotation: Array, m: Array, lam: Scalar, least_ridge: Scalar) -> Sums:
    Y, t, (yy, yMy, yMMy) = multipliers(X, rotation, m, lam, least_ridge)
    # A ridge that is a little short leaves y a little too long for the dual.
    shrink = 1 / xp.maximum(1, xp.sqrt(yy) / lam)
    return Sums(
        upper=xp.sum(yMy / 2 + lam * t * xp.sqrt(yy)),
        lower=xp.sum((yMy + t * yy) * shrink),
        YYt=gram(Y * shrink),
        curvatures=(Y * Y / (at_least_tiny(m)[:, None] + t)) @ xp.ones_like(t),
        turning=(1 / (at_least_tiny(m)[:, None] + t)) @ yMy,
        represented=xp.sum(yMy),
        lengths=xp.sum(xp.sqrt(yMMy + t * (2 * yMy + t * yy))),  # As c = (M + t) y.
        samples=xp.sum(yy > 0, dtype=X.dtype),
    )


@jit
def _next_point(axes: Axes, state: State) -> tuple[Array, Structure, Array]:
    """The next ``Q``, which mixing may have taken out of the cone, its ``M``, and the rotation."""
    F = _projected(state.history.iterate[0], state.D)
    structure = Structure.of(axes.s[:, None] * F)
    return F @ F.T, structure, rotation_of(axes, structure)


def _projected(Q: Array, D: Array) -> Array:
    """A factor of the positive semidefinite matrix nearest to ``Q``, as ``D Q D`` sees it."""
    values, vectors = eigh(D[:, None] * Q * D)
    return vectors * xp.sqrt(xp.maximum(values, 0)) / D[:, None]


@jit
def _step(axes: Axes, lam: Scalar, stop: Stop, state: State, Q: Array, sums: Sums) -> State:
    """Certify the point of this pass, and take a gradient step from it."""
    SR = axes.s[:, None] * state.structure.R
    G = SR @ sums.YYt @ SR.T
    upper = xp.sum(factor_of(axes, state.structure) ** 2) / 2 + sums.upper
    excess = gram_excess(G)
    # Each fall of the least ridge upsets the lower bound for a while, but the best one still holds.
    is_smoothed, own_lower = state.least_ridge > 0, sums.lower / excess
    lower = xp.where(is_smoothed, xp.fmax(own_lower, state.lower), own_lower)
    gap = relative_gap(upper, lower)
    # Entries whose squares underflow are lost to the axes, and to their errors.
    errors = axes.error + xp.sqrt(xp.finfo(G.dtype).tiny * sums.samples)
    rounding = divide(cost_of_errors(errors, axes.s, lam * xp.sqrt(sums.samples)), upper)
    rounding = rounding + (_LONG_SUMS * eps(G) + orthogonality_error(state.structure.R).max()) * (
        upper > 0
    )
    rounding = (
        rounding + len(G) * xp.finfo(G.dtype).tiny / lam / lam
    )  # The squares of y can underflow.
    # Along an eigenvalue of M so weak that it was floored, the floor is error too.
    floors = (at_least_tiny(state.structure.m) - state.structure.m) * xp.sqrt(xp.diag(sums.YYt))
    rounding = rounding + divide(lam * xp.sqrt(sums.samples) * floors.sum(), upper)

    curvatures = finite(SR**2 @ divide(sums.curvatures, xp.diag(sums.YYt)))
    # At a kink, turning M towards a weak direction costs far more than growing along it, and a step
    # between two directions takes the geometric mean of their curvatures. So overstate the weak.
    turning = finite(SR**2 @ divide(sums.turning, sums.represented))
    curvatures = xp.where(is_smoothed, xp.maximum(curvatures, turning**1.5), curvatures)
    # A longer step in a weak direction would round the projection of the strong ones.
    D = xp.maximum(curvatures, 16 * eps(G) ** 0.5) ** 0.25
    scales, gradient = D[:, None] * D, (xp.eye(len(G), dtype=G.dtype) - G) / 2
    F = _projected(Q - gradient / scales**2, D)
    history, _ = accelerate(state.history, (F @ F.T,), ((F @ F.T - Q) * scales,))
    # If Z = 0 does as well as a certified point, try that: its zeros should be exact.
    saw_zero = state.saw_zero | ~xp.any(Q)
    try_zero = (gap <= stop.tol) & (lam * sums.lengths <= upper) & ~saw_zero
    try_zero = try_zero & (state.report.iterations + 1 < stop.max_iter)
    least_ridge = _least_ridge(state, sums, lam, xp.trace(Q), upper - own_lower)
    restart = try_zero | (least_ridge != state.least_ridge)
    history = restart_if(restart, history, (xp.where(try_zero, 0, F @ F.T),))

    # R is exact only to eps, which makes G inexact where the weak directions matter.
    uncertainty = rounding + eps(G) * axes.s[0] * xp.sqrt(xp.trace(sums.YYt))
    is_stuck = (gap <= 4 * uncertainty) & (state.report.iterations >= _PATIENCE)
    error = xp.select([try_zero, is_stuck], [xp.inf, 0], reducible(gap, rounding, stop.tol))
    status = unless_imprecise(status_of(error, stop.tol), gap + rounding, stop.tol)
    report = Report(upper, gap + rounding, state.report.iterations + 1, status)
    return State(D, history, state.structure, excess, report, error, saw_zero, least_ridge, lower)


def _least_ridge(state: State, sums: Sums, lam: Scalar, trace: Scalar, gap: Scalar) -> Scalar:
    """The least ridge for the next pass, after one whose bounds were ``gap`` apart.

    Where samples have no error, ``phi`` has a kink, and the passes stall. A least ridge makes it
    smooth, as the error then becomes Huber's, and both bounds stay valid. It starts so high that
    it could cost more than ``tr Q``, and falls whenever it is the cause of most of the gap.
    """
    cost = sums.upper - sums.lower + sums.represented / 2  # The sum of t ||y|| (lam - ||y||).
    later = xp.where(cost > 0.9 * gap, state.least_ridge / 4, state.least_ridge)
    first = 10 * trace / (sums.samples * lam**2)
    return xp.where(state.report.iterations + 1 == STALLED, first, later)


@jit
def _plain_gram(sample: Data, weight: Scalar) -> Array:
    return gram(sample) * weight


@jit
def _diagonal_guess(sample: Data, weight: Scalar, axes: Axes, lam: Scalar) -> Array:
    """A diagonal ``Q``."""
    s, C = axes.s[:, None], axes.U.T @ sample
    C = C * divide(s, norm(C, 1)[:, None] * xp.sqrt(weight))  # Each row's true length is known.

    def improve(m: Array, t: PerSample) -> PerSample:
        return xp.maximum(newton(C, m[:, 0], t, 1 / lam, axis=0), 0)

    diagonal = finite(divide(diagonal_optimum(C, s, lam, improve, weight)[0], s**2))[:, 0]
    return xp.diag(xp.where(diagonal > _UNWANTED, diagonal, 0))


@jit
def _strong_part(axes: Axes, Q: Array, stop: Stop) -> tuple[Array, Axes, Array, Stop]:
    """The strongest axes, and a problem on those: its axes, its start, and when to stop.

    Its last row is the length of the rest of each sample, with too small an ``s`` to be used.
    """
    count = len(Q) // _SHARE
    s = xp.append(axes.s[:count], eps(Q) * axes.s[0])
    fewer = Axes(xp.eye(count + 1, dtype=s.dtype), s, xp.zeros_like(s), axes.is_rough)
    has_room = Q[count:].max() < _FAINT
    stop = Stop(4 * stop.tol, xp.minimum(stop.max_iter, _STRONG_PASSES)).only_if(has_room)
    return axes.U[:, :count], fewer, xp.pad(Q[:count, :count], (0, 1)), stop


def _strong_sums(X: Data, U: Array, *arguments: Array) -> Sums:
    return _sums(compress(U, X), *arguments)


@jit
def _in_corner(Q: Array, strong: State) -> Array:
    """What the passes on the strong axes found, if there were any."""
    corner = finite(strong.history.iterate[0][:-1, :-1])
    return xp.where(strong.report.iterations > 0, xp.pad(corner, (0, len(Q) - len(corner))), Q)


@jit
def _init(axes: Axes, Q: Array) -> State:
    history = start_history((Q,), memory=5)
    one, unknown = xp.ones_like(axes.s[0]), xp.full_like(axes.s[0], xp.inf)
    report = Report(unknown, unknown, xp.int32(0), xp.int32(Status.MAX_ITER))
    structure = Structure(xp.zeros_like(axes.U), xp.zeros_like(axes.s))
    return State(
        xp.ones_like(axes.s),
        history,
        structure,
        one,
        report,
        unknown,
        xp.array(False),
        0 * one,
        0 * one,
    )


# --- On a matrix in memory, with the whole Solution at the end ------------------------------------

#: The starting guess is made from this many samples.
SAMPLES_FOR_GUESS = 2048


class InMemory(NamedTuple):
    """`variational.Columns` for ``X / unit``."""

    X: Data
    unit: Scalar

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        return blocks.sum_over(lambda block: function(block / self.unit, *arguments), self.X)

    def estimate(self, function: Callable[..., T], *arguments: Any) -> T:
        sample = finite(blocks.sample_columns(self.X, SAMPLES_FOR_GUESS) / self.unit)
        weight = xp.full_like(self.unit, self.X.shape[1] / sample.shape[1])
        return function(sample, weight, *arguments)

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return while_loop(condition, body, state)


@jit
def in_passes(X: Data, lam: Scalar, stop: Stop) -> tuple[Solution, Scalar]:
    """LRR with l21 errors and ``A = X``, and whether the ADMM should go on. No derivative."""
    # Float32 halves a pass, so NumPy keeps it too. What that cannot certify, the ADMM finishes.
    X, lam, tol = (x.astype(callers_dtype(X), copy=False) for x in (X, lam, stop.tol))
    size, is_finite = unit(X)
    valid = is_finite & xp.isfinite(lam) & (lam > 0)
    columns, lam, stop = InMemory(X, size), lam * size, Stop(tol, stop.max_iter).only_if(valid)
    axes, Q = starting_point(columns, lam, stop)
    # The ADMM finishes what stalls, and unlike a least ridge it keeps the zeros of E exact.
    state = minimise(columns, axes, lam, Q, Stop(stop.tol, xp.minimum(stop.max_iter, STALLED)))
    has_steps = state.report.iterations < stop.max_iter
    rotation, m = rotation_of(axes, state.structure), state.structure.m
    to_W = factor_of(axes, state.structure) * xp.sqrt(m)

    def of_block(X: Data) -> Solution:
        Y, t, (yy, *_) = multipliers(X / size, rotation, m, lam)
        V, dual = (X / size).T @ divide(axes.U, axes.s), rotation @ Y
        E, dual = dual * t, dual / (state.excess * xp.maximum(1, xp.sqrt(yy) / lam))
        E = E * ~is_rounding(E, X / size, callers_dtype(X))
        sol = Solution(V, to_W @ Y, axes.U * axes.s, E, dual, *state.report)
        return in_units(sol, size, size, 1.0, lam, 0, valid)

    per_sample = attrgetter("V", "W", "E", "dual")
    V, W, E, dual = blocks.map_over(lambda block: per_sample(of_block(block)), X, axes=(0, 1, 1, 1))
    sol = dataclasses.replace(of_block(X[:, :1]), V=V, W=W, E=E, dual=dual)
    return sol, has_steps & (state.report.status != int(Status.CONVERGED))
