"""LRR's fast splitting, for the error norms that a rotation leaves alone: l21 and Frobenius.

With ``C = U^T X`` the problem is ``min ||W||_* + lam g(C - S W)``, free of the dimension d. What a
dictionary cannot span enters as one more row of ``C``, the length of each column's remainder,
with a zero singular value. The first step is

    Y_ij = (C - S T)_ij / (stiffness_i + ridge_j),    W = T + S Y / penalty,    E_j = ridge_j Y_j,

where ``stiffness_i = s_i^2 / penalty``. For l21, ``ridge_j`` is the least value >= 0 at which
``||Y_j|| <= lam``. For Frobenius it is ``1 / (2 lam)``.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlrr._engine.splitting import Fit, Splitting, Start, Trial
from jaxlrr._engine.task import Point, Task
from jaxlrr._math.linalg import divide, eps, finite, gram_norm, norm, split
from jaxlrr._math.norms import nuclear_bound, shrink_nuclear
from jaxlrr._types import Blocks, Data, PerSample, Scalar

_PENALTY = 1.5  # W and its multiplier both have singular values of order 1.
_SWEEPS = 8


class Columnwise(Splitting):
    """One block, ``W``. Here ``s`` is a column, with a last zero if there is a remainder."""

    def __init__(self, task: Task, shift: Data | None = None) -> None:
        super().__init__(task)
        self.U, self.s = self.U * (self.s > 0), self.s[:, None]
        self.C, self.remainder, self.dropped = self.s * self.Vt, None, jnp.zeros_like(self.s[0, 0])
        if self.has_dictionary:
            C, remainder = self._split()
            # A remainder that is only rounding has no direction.
            floor = eps(C) * (24 if C.dtype == jnp.float32 else 1024)
            rounding = norm(remainder, 0) <= floor * norm(C, 0)
            self.remainder, self.dropped = remainder * ~rounding, norm(remainder * rounding)
            self.C = jnp.vstack([C, norm(self.remainder, 0)])
            self.s = jnp.pad(self.s, ((0, 1), (0, 0)))
        self.shift, self.newton_steps = shift, 3
        if shift is not None:  # At the root, one Newton step has the root's own derivative.
            self.C, self.newton_steps = self.C + self._rotate(shift), 1

    def start(self, point: Point | None) -> Start:
        if point is None:
            W, Y, ridge = self._guess()
        else:
            W, Y, ridge = point.unknowns[0], self.U.T @ point.Y, norm(point.E, 0) / self.lam
        T = finite(W - self._top(self.s) * Y / _PENALTY)
        return Start((T,), jnp.full(1, _PENALTY, T.dtype), finite(ridge), memory=2)

    def fit(self, T: Blocks, penalty: Array, ridge: PerSample) -> Fit:
        """Find each column's ridge. The multiplier follows from it, so it is not kept."""
        c, stiffness = self._misfit(T[0]), self._floored(self.s**2 / penalty[0])
        steps = self.newton_steps
        ridge = lax.fori_loop(0, steps, lambda _, ridge: self._improve(c, stiffness, ridge), ridge)
        W = T[0] + self._top(self.s * self.multiplier(T, penalty, ridge)) / penalty[0]
        return Fit((W,), ridge=ridge)

    def multiplier(self, T: Blocks, penalty: Array, ridge: PerSample) -> Array:
        """The first step's ``Y``."""
        return self._misfit(T[0]) / (self._floored(self.s**2 / penalty[0]) + ridge)

    def adjoint(self, Y: Array) -> Blocks:
        """The multiplier of ``W``, for a multiplier of the constraint."""
        return (self._top(self.s * Y),)

    def shrink(self, M: Blocks, penalty: Array) -> tuple[Blocks, Array | None]:
        W, Q = shrink_nuclear(M[0], 1 / penalty[0])
        return (W,), Q

    def candidates(self, trial: Trial) -> list[Blocks]:
        """Zero; ``first``, whose error is exactly sparse; and ``second``, of exactly low rank."""
        ((first,), _, ridge), (second,) = trial.first, trial.second
        return [
            (jnp.zeros_like(self.lam), self.C),
            (first, ridge * self.multiplier(trial.T, trial.penalty, ridge)),
            (second, self._misfit(second)),
        ]

    def regulariser(self, unknowns: Blocks, trial: Trial) -> Scalar:
        return nuclear_bound(unknowns[0], trial.vectors)

    def first_multiplier(self, trial: Trial) -> tuple[Array, Array]:
        """The first step's ``Y``, and the factor by which each of its columns is too long."""
        Y = self.multiplier(trial.T, trial.penalty, trial.first.ridge)
        return Y, self.error.excess(Y, self.lam)

    def dual_point(self, trial: Trial) -> Array:
        """The second step's multiplier, but the first's in rows too weak to divide by ``s``.

        It meets the spectral bound, whose excess would cost the whole dual objective; a column's
        excess costs only that column's share. The gap closes about two steps sooner.
        """
        (first,), _, ridge = trial.first
        difference = self._padded(first - trial.second[0]) * trial.penalty[0]
        Y = self.multiplier(trial.T, trial.penalty, ridge)
        Y += difference * self.s / self._floored(self.s**2 + 0.05 * ridge)
        return self.error.feasible(Y, self.lam)

    def dual_excess(self, Y: Array) -> Scalar:
        return gram_norm(self.s * (Y @ Y.T) * self.s.T)

    def dual_objective(self, Y: Array) -> Scalar:
        return self.error.dual_objective(self.C, Y, self.lam)

    def rounding(self, trial: Trial, objective: Scalar) -> Scalar:
        radius = self.error.dual_radius(self.X, self.lam, objective)
        return super().rounding(trial, objective) + radius * self.dropped

    def lift(self, candidate: Blocks, Y: Array) -> Point:
        return Point(candidate[:1], self._unrotate(candidate[1]), self._unrotate(Y))

    def outcome(self, trial: Trial) -> Point:
        (W,), _, ridge = trial.first
        Y = self.multiplier(trial.T, trial.penalty, ridge)
        unknowns, E, Y = self.lift((W, ridge * Y), Y)
        # What a shift adds in the directions that the rotation leaves out is all error.
        assert self.shift is not None
        rest = self.shift - self._unrotate(self._rotate(self.shift))
        return Point(unknowns, E + rest, Y + rest * divide(1, ridge))

    def _improve(self, c: Array, stiffness: Array, ridge: Array) -> Array:
        """Step towards the ridge at which each ``y`` is the multiplier of the error norm."""
        if self.error.degree == 2:
            return jnp.ones_like(ridge) / (2 * self.lam)
        least = 0 if self.remainder is None else self.C[-1] / self.lam
        ridge = jnp.maximum(ridge, lax.stop_gradient(least))
        root = _newton(c, stiffness[:, 0], ridge, 1 / self.lam, axis=0)
        return jnp.where(root > least, root, least)

    def _guess(self) -> tuple[Array, Array, Array]:
        """Solve with ``||S Y||_2 <= 1`` relaxed to the same bound on each row of ``S Y``.

        Then ``Y = C / (stiffness_i + ridge_j)`` and ``W_ij = stiffness_i Y_ij / s_i``, with the
        rows and the columns in like roles. A few sweeps with no large product land close.
        """

        def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            stiffness, ridge = state
            ridge = self._improve(self.C, stiffness, ridge)
            root = _newton(self.C, ridge, stiffness[:, 0], self.s, axis=1)[:, None]
            return jnp.maximum(root, self._floored(stiffness / 10)), ridge

        ridge = jnp.maximum(norm(self.C, 0) / self.lam - self.s[0] ** 2, 0)
        stiffness, ridge = lax.fori_loop(0, _SWEEPS, sweep, (self._floored(self.s**2), ridge))
        Y = self.C / (stiffness + ridge)
        return self._top(divide(stiffness, self.s) * Y), self._top(Y), ridge

    def _floored(self, stiffness: Array) -> Array:
        """A row without a singular value is all zero, or is the remainder and has a ridge."""
        return jnp.maximum(stiffness, jnp.finfo(stiffness.dtype).tiny ** 0.5)

    def _misfit(self, W: Array) -> Array:
        return self.C - self.s * self._padded(W)

    def _padded(self, W: Array) -> Array:
        return jnp.pad(W, ((0, len(self.s) - len(W)), (0, 0)))

    def _top(self, M: Array) -> Array:
        return M[: self.U.shape[1]]

    def _split(self) -> tuple[Array, Array]:
        return split(self.U, self.X)

    def _rotate(self, M: Array) -> Array:
        if self.remainder is None:
            return self.U.T @ M
        return jnp.vstack([self.U.T @ M, jnp.sum(self._directions() * M, 0)])

    def _unrotate(self, M: Array) -> Array:
        if self.remainder is None:
            return self.U @ M
        return self.U @ M[:-1] + self._directions() * M[-1]

    def _directions(self) -> Array:
        assert self.remainder is not None
        return divide(self.remainder, norm(self.remainder, 0))


def _newton(c: Array, fixed: Array, t: Array, scale: Array, axis: int) -> Array:
    """One Newton step in ``t`` towards ``||scale c / (fixed + t)|| = 1``, the norm along ``axis``.

    The reciprocal of the norm is almost linear in ``t``, so the step is taken on that.
    """
    inverse = 1 / (jnp.expand_dims(fixed, 1 - axis) + jnp.expand_dims(t, axis))
    cubes = (c * (scale * inverse)) ** 2 * inverse
    # On a CPU, products give these two sums three times as fast as reductions do.
    weights = jnp.stack([fixed, jnp.ones_like(fixed)])
    moment, slope = weights @ cubes if axis == 0 else (cubes @ weights[0], cubes @ weights[1])
    squares = moment + t * slope
    root = t + divide(squares, slope) * (jnp.sqrt(jnp.where(squares > 0, squares, 1)) - 1)
    return jnp.where(squares > 0, root, 0)
