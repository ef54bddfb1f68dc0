"""LRR with an error that is known only by its value and its prox, and with affine ``Z``.

Both iterate as `Projection` does. What they change is the certificate.
"""

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, eps, norm, scattered
from jaxlrr._models.projection import Projection
from jaxlrr._solver import admm
from jaxlrr._solver.norms import ErrorNorm
from jaxlrr._solver.problem import Problem
from jaxlrr._solver.splitting import Iterate
from jaxlrr._types import Blocks, Data, Scalar


class AnyError(Projection):
    """A dual point carries its conjugate ``(lam g)*(Y)``, in one more row under ``Y``."""

    may_be_exact = False

    def first_multiplier(self, iterate: Iterate) -> tuple[Array, Array]:
        """Nearly the first step's ``Y``, as a mixture of two subgradients of ``lam g``.

        A prox gives a subgradient ``G`` at its result ``K``, whose conjugate is
        ``<G, K> - lam g(K)``. The second step's ``G`` is near ``Y``, but ``A^T`` magnifies their
        difference. So write ``(1 - w) Y = (1 - w) G + w H`` for a small ``w``. A long step of the
        prox finds a subgradient far nearer to ``H``, and conjugates are convex.
        """
        Y, K, mu = iterate.first.Y, iterate.second[1], iterate.mu[1]
        G = mu * (admm.reflected(iterate.T, iterate.first)[1] - K)
        difference = Y[: len(K)] - G
        w = jnp.minimum(2 * divide(jnp.abs(difference).max(), jnp.abs(G).max()), 0.5)
        H, t = (1 - w) * divide(difference, w), 1 / (mu * eps(K) ** 0.5)
        far = self.error.prox(t * H, t * self.lam)
        conjugate = (1 - w) * self._conjugate(G, K) + w * self._conjugate(H - far / t, far)
        Y = (1 - w) * Y - self.stacked(w * far / t)
        row = jnp.where(jnp.arange(K.shape[1]) == 0, conjugate, 0)
        return jnp.vstack([Y[: len(K)], row, Y[len(K) :]]), jnp.ones_like(w)

    def dual_objective(self, Y: Array) -> Scalar:
        return super().dual_objective(Y) - Y[len(self.X)].sum()

    def dual_radius(self, iterate: Iterate, objective: Scalar) -> Scalar:
        """The multiplier's length, and the slope of any kink at zero, which rounding may cross."""
        d, n = self.X.shape
        nudge = 64 * eps(self.X) * scattered(jnp.arange(d), n).astype(self.X.dtype)
        nudge *= self.features[:, None] & jnp.any(self.X, 0)
        bend = self.error.value(nudge) + self.error.value(-nudge) - 2 * self.error.value(0 * nudge)
        return norm(iterate.first.Y[:d]) + self.lam * divide(jnp.abs(bend), norm(nudge))

    def envelope(self, iterate: Iterate) -> Scalar:
        return self.lam * self.error.value(iterate.second[1])

    def _conjugate(self, G: Data, K: Data) -> Scalar:
        return jnp.sum(G * K) - self.lam * self.error.value(K)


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
