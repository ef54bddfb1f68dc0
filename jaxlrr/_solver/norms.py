"""The norms of the objective, each with what the iteration and its certificate need."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrr._linalg.basics import divide, norm, wide
from jaxlrr._linalg.decompositions import gram_eigh
from jaxlrr._linalg.matrix_functions import threshold


class ErrorNorm(NamedTuple):
    """A penalty ``g`` on the error, with ``g(c E) = c^degree g(E)``."""

    degree: int
    prox: Callable[[Array, Array], Array]
    of_columns: Callable[[Array], Array]
    dual_of_columns: Callable[[Array], Array]
    entrywise: bool = False

    @staticmethod
    def any(prox: Callable[[Array, Array], Array], value: Callable[[Array], Array]) -> "ErrorNorm":
        """Any convex error, in the solver's units. It has no dual norm, and cannot rotate."""
        return ErrorNorm(1, prox, value, lambda Y: jnp.full_like(Y[0], jnp.nan), entrywise=True)

    def ignoring(self, missing: Array | None) -> "ErrorNorm":
        """The norm of the observed entries alone, so that ``E`` is free in the gaps."""
        if missing is None:
            return self
        return self._replace(
            prox=lambda M, t: jnp.where(missing, M, self.prox(M * ~missing, t)),
            of_columns=lambda E: self.of_columns(E * ~missing),
        )

    def value(self, E: Array) -> Array:
        """``g(E)``."""
        return jnp.sum(self.of_columns(E))

    def feasible(self, Y: Array, lam: Array) -> Array:
        """Shorten the columns of ``Y`` to the dual's constraint. No spectral norm can rise."""
        return Y / self.excess(Y, lam)

    def excess(self, Y: Array, lam: Array) -> Array:
        """The factor by which each column of ``Y`` is too long."""
        if self.degree == 2:
            return jnp.ones((), Y.dtype)
        return jnp.maximum(1, self.dual_of_columns(Y) / lam)

    def dual_radius(self, X: Array, lam: Array, objective: Array) -> Array:
        """A bound on ``||Y||_F`` at the optimum: the most that a unit change of ``X`` can cost."""
        if self.degree == 2:
            return 2 * jnp.sqrt(lam) * jnp.sqrt(objective)
        count = jnp.any(X, 0).sum(dtype=X.dtype)
        return lam * jnp.sqrt(count * len(X) if self.entrywise else count)

    def dual_objective(self, X: Array, Y: Array, lam: Array) -> Array:
        """``<X, Y>`` less the conjugate of ``lam g``, at a feasible ``Y``."""
        return jnp.sum(X * Y) - (jnp.sum(Y * (Y / lam)) / 4 if self.degree == 2 else 0)


def _lengths(M: Array) -> Array:
    return norm(M, axis=0)


def _squares(M: Array) -> Array:
    return jnp.sum(M * M, 0)


def _sums(M: Array) -> Array:
    return jnp.abs(M).sum(0)


def _peaks(M: Array) -> Array:
    return jnp.abs(M).max(0)


def _shrink_columns(M: Array, t: Array) -> Array:
    return jnp.where((_lengths(M) <= t) & (t > 0), 0, M * (1 - divide(t, _lengths(M))))


def shrink_entries(M: Array, t: Array) -> Array:
    """Move each entry towards zero by ``t``."""
    return jnp.where((jnp.abs(M) <= t) & (t > 0), 0, M - jnp.sign(M) * t)


def _shrink_all(M: Array, t: Array) -> Array:
    return M / (1 + 2 * t)


ERROR_NORMS = {
    "l21": ErrorNorm(1, _shrink_columns, _lengths, _lengths),
    "l1": ErrorNorm(1, shrink_entries, _sums, _peaks, True),
    "frobenius": ErrorNorm(2, _shrink_all, _squares, _lengths),
}


def shrink_nuclear(M: Array, t: Array) -> tuple[Array, Array]:
    """``prox.nuclear`` from the Gram matrix, and the singular vectors that it found."""
    return threshold(M, t, gram_eigh)


def nuclear_bound(M: Array, Q: Array) -> Array:
    """An upper bound on ``||M||_*``, which is tight when ``Q`` holds its singular vectors.

    Dividing by the lengths of those vectors leaves only an error of second order in what they lack
    of being orthonormal. A scalar zero stands for the zero matrix, and saves the product.
    """
    return jnp.sum(divide(norm(Q.T @ wide(M), axis=1), norm(Q, axis=0))) if M.ndim else M
