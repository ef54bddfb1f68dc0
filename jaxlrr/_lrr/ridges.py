"""One sample against a fixed low-rank structure: ``y = c / (m + t)``, with ``||y|| <= lam``.

This solves ``max <c, y> - sum_i m_i y_i^2 / 2`` over that ball, and leaves the error ``e = t y``.
The ridge ``t`` is the least value >= 0 that keeps ``y`` inside. The first step of the ADMM, its
starting guess, a pass of the variational solver and the error of a new sample are all this problem.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import fori_loop, while_loop, xp
from jaxlrr._backend.types import Data, PerSample, Scalar
from jaxlrr._linalg.basics import divide, eps, norm, split
from jaxlrr._linalg.decompositions import orthonormal_svd

_SWEEPS = 8  # Of `diagonal_optimum`. More would save no step.
_CUTS = 11  # Of the range of m, in the bound from which `ridges` starts.
_NEWTON_STEPS = 30  # It takes about three, but rounding could keep a tiny ridge moving.


class Structure(NamedTuple):
    """``M = R diag(m) R^T``, with ``m`` falling. It is what the samples share."""

    R: Array
    m: Array

    @staticmethod
    def of(factor: Array) -> "Structure":
        """For ``M = factor factor^T``. Forming ``M`` would lose its weak directions."""
        R, roots, _ = orthonormal_svd(factor)
        return Structure(R, xp.where(roots > eps(R) * roots[0], roots**2, 0))

    def regress(self, X: Data, find: Callable[[Array, Array], PerSample]) -> tuple[Array, Data]:
        """``y`` along ``R``, and the error, of any samples. ``find(c, m)`` gives their ridges."""
        inside, outside = split(self.R * (self.m > 0), X)
        t = find(xp.vstack([inside, norm(outside, 0)]), xp.pad(self.m, (0, 1)))
        y = inside / (at_least_tiny(self.m)[:, None] + t)
        return y, self.R @ (t * y) + outside


def ridges(c: Array, m: Array, lam: Array) -> PerSample:
    """The ridge of each column of ``c``, to nearly the working precision."""
    # The rows with m <= cut alone make y as long as their length over cut + t. From that bound,
    # Newton's steps rise to the root.
    cuts = m[0] * np.append(eps(m) ** np.linspace(0, 2, _CUTS), 0).astype(m.dtype)[:, None]
    least = xp.sqrt((m <= cuts).astype(c.dtype) @ (c * c)) / lam - cuts

    def improve(state: tuple) -> tuple:
        t, _, count = state
        new = xp.maximum(newton(c, at_least_tiny(m), t, 1 / lam, axis=0), t)
        return new, xp.any(new - t > eps(t) ** 0.25 * new), count + 1

    start = reduce(xp.maximum, least, xp.zeros_like(c[0])), xp.array(True), 0
    return while_loop(lambda state: state[1] & (state[2] < _NEWTON_STEPS), improve, start)[0]


def smooth_ridges(c: Array, m: Array, lam: Array) -> PerSample:
    """`ridges` with their derivative, which one Newton step has at the root."""
    t = ridges(*stop_gradient((c, m, lam)))
    return xp.maximum(newton(c, at_least_tiny(m), t, 1 / lam, axis=0), 0)


def diagonal_optimum(
    C: Array,
    s: Array,
    lam: Scalar,
    improve: Callable[[Array, PerSample], PerSample],
    weight: Scalar | float = 1,
) -> tuple[Array, PerSample]:
    """Nearly the best diagonal ``M``, as a column like ``s``, and the ridges that go with it.

    It relaxes the dual's ``||S Y||_2 <= 1`` to that bound on each row of ``S Y``. Then
    ``Y = C / (m_i + t_j)``, with the rows and the columns in like roles, and a few sweeps with no
    large product land close. ``improve(m, t)`` takes a step in ``t``. Each column stands for
    ``weight`` samples.
    """

    def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        m, t = state[0], improve(*state)
        root = newton(C, t, m[:, 0], s * weight**0.5, axis=1)[:, None]
        return xp.maximum(root, at_least_tiny(m / 10)), t

    t = xp.maximum(norm(C, 0) / lam - s[0] ** 2, 0)
    return fori_loop(0, _SWEEPS, sweep, (at_least_tiny(s**2), t))


def newton(c: Array, fixed: Array, t: Array, scale: Array, axis: int) -> Array:
    """One Newton step in ``t`` towards ``||scale c / (fixed + t)|| = 1``, the norm along ``axis``.

    The reciprocal of the norm is almost linear in ``t``, so the step is taken on that.
    """
    inverse = 1 / (fixed[:, None] + t if axis == 0 else fixed + t[:, None])
    cubes = (c * (scale * inverse)) ** 2 * inverse
    # On a CPU, products give these two sums three times as fast as reductions do.
    weights = xp.array([fixed, xp.ones_like(fixed)])
    moment, slope = weights @ cubes if axis == 0 else (cubes @ weights[0], cubes @ weights[1])
    squares = moment + t * slope
    root = t + divide(squares, slope) * (xp.sqrt(xp.where(squares > 0, squares, 1)) - 1)
    return xp.where(squares > 0, root, 0)


def at_least_tiny(m: Array) -> Array:
    """Safe to divide by. Where ``m`` is zero, so is ``c``, or else there is a ridge."""
    return xp.maximum(m, xp.finfo(m.dtype).tiny ** 0.5)
