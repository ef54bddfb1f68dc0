"""LRR with an error that is known only by its value and its prox, and with affine ``Z``.

Both iterate as `Projection` does. What they change is the certificate.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, eps, norm, scattered
from jaxlrr._models.projection import Projection
from jaxlrr._solver.admm import reflected
from jaxlrr._solver.norms import ErrorNorm
from jaxlrr._solver.problem import Problem
from jaxlrr._solver.splitting import Iterate
from jaxlrr._types import Blocks, Data, Scalar

# The relative rounding of the multiplier that a gap of 1e-4 can bear.
_PRECISION = 3e-5
# With less curvature than this, relative to mu, an error is as hard to differentiate as l1.
_BEND = 0.01


class AnyError(Projection):
    """A dual point carries its conjugate ``(lam g)*(Y)``, in one more row under ``Y``."""

    may_be_exact = False

    def is_curved_at(self, iterate: Iterate) -> Scalar:
        """Where ``g`` is piecewise linear, its prox moves with its argument or not at all."""
        M, t = reflected(iterate.T, iterate.first)[1], self.lam / iterate.mu[1]
        nudge = self._noise()
        moved = jax.jvp(lambda M: self.error.prox(M, t), (M,), (nudge,))[1]
        is_bent = jnp.sum(moved * (nudge - moved)) > _BEND * jnp.sum(moved**2)
        return is_bent & (self.missing is None)

    def limited(self, mu: Array, iterate: Iterate) -> Array:
        """``Y`` is ``mu`` times a difference of numbers as large as ``E``, and rounds as such."""
        E = iterate.second[1]
        ratio = divide(jnp.abs(iterate.first.Y[: len(E)]).max(), jnp.abs(E).max())
        return mu.at[1].min(jnp.where(ratio > 0, ratio * _PRECISION / eps(E), jnp.inf))

    def first_multiplier(self, iterate: Iterate) -> tuple[Array, Array]:
        """Nearly the first step's ``Y``, as a mixture of two subgradients of ``lam g``.

        The prox finds a subgradient ``G`` near ``Y``, but ``A^T`` magnifies their difference. So
        write ``(1 - w) Y = (1 - w) G + w H`` for a small ``w``. A far longer step of the prox finds
        a subgradient far nearer to ``H``. The conjugate is convex, so mixing bounds it.
        """
        Y, E = iterate.first.Y, iterate.second[1]
        top = Y[: len(E)]
        t = jnp.maximum(1 / iterate.mu[1], 4 * divide(jnp.abs(E).max(), jnp.abs(top).max()))
        miss, conjugate = self._subgradient_near(top, E, t)
        w = jnp.minimum(2 * divide(jnp.abs(miss).max(), jnp.abs(top).max()), 0.5)
        H = -(1 - w) * divide(miss, w)
        miss, other = self._subgradient_near(H, jnp.zeros_like(E), t / eps(E) ** 0.5)
        Y, conjugate = (1 - w) * Y + self.stacked(w * miss), (1 - w) * conjugate + w * other
        row = jnp.where(jnp.arange(E.shape[1]) == 0, conjugate, 0)
        return jnp.vstack([Y[: len(E)], row, Y[len(E) :]]), jnp.ones_like(w)

    def dual_objective(self, Y: Array) -> Scalar:
        return super().dual_objective(Y) - Y[len(self.X)].sum()

    def dual_radius(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """The multiplier's length, and the slope of any kink at zero, which rounding may cross."""
        nudge = 64 * eps(self.X) * self._noise()
        bend = self.error.value(nudge) + self.error.value(-nudge) - 2 * self.error.value(0 * nudge)
        return norm(iterate.first.Y[: len(nudge)]) + self.lam * divide(jnp.abs(bend), norm(nudge))

    def envelope(self, iterate: Iterate) -> Scalar:
        return self.lam * self.error.value(iterate.second[1])

    def _noise(self) -> Data:
        """Numbers with no pattern, in all the entries but those of padding."""
        noise = scattered(jnp.arange(len(self.X)), self.X.shape[1]).astype(self.X.dtype)
        return noise * (self.features[:, None] & jnp.any(self.X, 0))

    def _subgradient_near(self, Y: Data, E: Data, t: Scalar) -> tuple[Data, Scalar]:
        """How far it is from ``Y``, and its conjugate. A prox gives one at its result ``K``."""
        K = self.error.prox(E + t * Y, t * self.lam)
        miss = (E - K) / t
        return miss, jnp.sum((Y + miss) * K) - self.lam * self.error.value(K)


class Affine(AnyError):
    """The data and the dictionary end in a constant row, in which no error is allowed."""

    def __init__(self, problem: Problem, shift: Data | None = None) -> None:
        super().__init__(problem, shift)
        g = self.error
        self.error = ErrorNorm.any(
            lambda M, t: jnp.pad(g.prox(M[:-1], t), ((0, 1), (0, 0))), lambda E: g.value(E[:-1])
        )

    def candidates(self, iterate: Iterate) -> list[Blocks]:
        """``first`` and ``second``, each moved as little as makes its columns sum to 1."""
        constant = self.U[-1][:, None] * self.s
        found: list[Blocks] = []
        for W in (iterate.first.blocks[0], iterate.second[0]):
            W += divide(constant, jnp.sum(constant**2)) * self.misfit((W,))[-1]
            found.append((W, self.misfit((W,))))
        return found
