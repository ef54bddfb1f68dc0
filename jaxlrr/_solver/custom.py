"""A caller's terms of the objective, each known only by its value and its proximal operator.

A prox gives a subgradient ``G`` at its result ``K``, and there ``f*(G) = <G, K> - f(K)``. That is
all that the certificate needs.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxlrr._backend.derivatives import stop_gradient
from jaxlrr._backend.engine import cond, for_each, vmap, xp
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Data, Scalar, static, structure
from jaxlrr._linalg.basics import callers_eps, divide, eps, finite, norm, pseudorandom_like
from jaxlrr._linalg.matrix_functions import refined_decomposition, singular_values, spectral
from jaxlrr._solver.terms import Term

# The relative rounding of a multiplier that a gap of 1e-4 can bear.
_PRECISION = 3e-5
# At so short a step, a prox only projects on the set where its term is finite.
_NO_STEP = 1e-18
# One of these steps shrinks a little, whatever the weight.
_STEPS = [16.0**i for i in range(-5, 6)]


class Fault(enum.IntEnum):
    """What a probe found wrong with a term."""

    NONE = 0
    MISMATCH = 1
    NEGATIVE = 2
    NOT_FINITE = 3
    CONSTRAINT = 4


class KnownByProx(Term):
    """A convex term with no formula for its conjugate or its dual norm."""

    is_flat = True
    #: Whether it acts on each entry of an error, and so has a kink at each zero entry.
    is_entrywise = False

    def conjugate_at(self, G: Array, x: Array) -> Scalar:
        """``f*(G)``, for a subgradient ``G`` at ``x``."""
        return xp.sum(G * x) - self.value(x)

    def greatest_mu(self, G: Array, x: Array) -> Scalar | float:
        """The multiplier is ``mu`` times a difference of numbers as large as ``x``."""
        size = (lambda M: xp.abs(M).max()) if self.is_entrywise else norm
        ratio = divide(size(G), size(x))
        return xp.where(ratio > 0, ratio * _PRECISION / eps(x), xp.inf)

    def dual_radius(self, X: Data, objective: Scalar, Y: Data) -> Scalar:
        """Estimate the most that a unit change of ``X`` can cost, if this term is its error.

        That is the length of ``Y``, and the slope of any kink at zero, which rounding may cross.
        """
        nudge = 64 * eps(X) * pseudorandom_like(X)
        kink = self.value(nudge) + self.value(-nudge) - 2 * self.value(0 * nudge)
        return norm(Y) + divide(xp.abs(kink), norm(nudge))

    def nearest_multiplier(self, Y: Data, E: Data, mu: Scalar) -> tuple[Scalar, Data, Scalar]:
        """A multiplier ``share Y + change`` whose conjugate is known: gives those three.

        The conjugate is known only at subgradients, so write nearly ``Y`` as a mixture of two.
        The prox finds a subgradient ``G`` near ``Y``, but ``A^T`` magnifies their difference. So
        write ``(1 - w) Y = (1 - w) G + w H`` for a small ``w``. A far longer step of the prox finds
        a subgradient far nearer to ``H``. The conjugate is convex, so mixing bounds it.
        """

        def subgradient_near(Y: Data, E: Data, t: Scalar) -> tuple[Data, Scalar]:
            K = self.prox(E + t * Y, t)[0]
            miss = (E - K) / t
            return miss, self.conjugate_at(Y + miss, K)

        t = xp.maximum(1 / mu, 4 * divide(xp.abs(E).max(), xp.abs(Y).max()))
        miss, conjugate = subgradient_near(Y, E, t)
        w = xp.minimum(2 * divide(xp.abs(miss).max(), xp.abs(Y).max()), 0.5)
        H = -(1 - w) * divide(miss, w)
        miss, other = subgradient_near(H, xp.zeros_like(E), t / eps(E) ** 0.5)
        return 1 - w, w * miss, (1 - w) * conjugate + w * other


@structure
class Custom(KnownByProx):
    """``weight h(unit x) / unit``, for a caller's ``h``, with what `probe` found of it."""

    given_value: Partial
    given_prox: Partial
    fault: Scalar
    confines: Scalar  # Whether the prox enforces a constraint.
    unit: Scalar  # The caller's functions know their own units, and not the solver's.
    weight: Scalar
    is_entrywise: bool = static(default=False)
    needs_jax: bool = static(default=False)  # Those of `jaxlrr.penalties` also run in NumPy.

    def prox(self, M: Array, t: Scalar | float, vectors: Any = None) -> tuple[Array, None]:
        return self._step(M, t * self.weight * self.unit), None

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        return self.weight * xp.asarray(self.given_value(x * self.unit), x.dtype) / self.unit

    def nearest_feasible(self, x: Array) -> Array:
        return cond(self.confines, lambda: self._step(x, _NO_STEP), lambda: x)

    def envelope(self, M: Array, K: Array, mu: Scalar) -> Scalar:
        """The Moreau envelope at ``M``, whose prox is ``K``, as a function of the term's arrays.

        Only a constraint needs the motion of ``K``.
        """
        K = xp.where(self.confines, self.prox(M, 1 / mu)[0], K)
        return self.value(K) + mu * xp.sum((K - M) ** 2) / 2

    def _step(self, M: Array, t: Scalar | float) -> Array:
        t = xp.asarray(t, M.dtype)
        return xp.asarray(self.given_prox(M * self.unit, t), M.dtype) / self.unit


@structure
class ExceptLastRow(KnownByProx):
    """An ``error`` on all the rows but the last, in which none is allowed."""

    error: Any
    is_entrywise = True

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, None]:
        return xp.pad(self.error.prox(M[:-1], t)[0], ((0, 1), (0, 0))), None

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        return self.error.value(x[:-1])


@structure
class OfSingularValues(Term):
    """A caller's function of the falling singular values, in place of their sum."""

    function: Custom
    count: int = static()  # Of the singular values.
    is_convex = False

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, None]:
        return spectral(M, lambda s: self.function.prox(s, t)[0], refined_decomposition), None

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        s = singular_values(x) if x.ndim else xp.zeros(self.count, x.dtype)
        # A steep function would make much of the rounding in a zero singular value.
        return self.function.value(xp.where(s > 32 * eps(x) * s[0], s, 0))


class Customs(NamedTuple):
    """All that a caller of `solve` adds to the objective, or replaces in it."""

    penalties: tuple[Custom, ...] = ()  # On Z.
    error: Custom | None = None  # In place of the norm of E.
    rank: Custom | None = None  # On the singular values of Z, in place of their sum.

    @property
    def each(self) -> list[Custom]:
        return [term for term in (*self.penalties, self.error, self.rank) if term]

    def in_units(self, Z_unit: Scalar | float, data_unit: Scalar) -> "Customs":
        """For a solver whose ``Z`` and ``E`` are in these units."""

        def scaled(term: Custom, unit: Scalar | float) -> Custom:
            return dataclasses.replace(term, unit=term.unit * unit)

        penalties = tuple(scaled(term, Z_unit) for term in self.penalties)
        error, rank = self.error, self.rank
        return Customs(penalties, error and scaled(error, data_unit), rank and scaled(rank, Z_unit))


@jit
def probe(
    one: Scalar, value: Partial, prox: Partial, *, shape: tuple[int, ...], role: str
) -> tuple[Scalar, Scalar]:
    """The `Fault` in the prox or the value, and whether the prox enforces a constraint."""
    term = Custom(*stop_gradient((value, prox)), fault=one, confines=one > 0, unit=one, weight=one)
    if role == "rank":
        M, test = xp.geomspace(2, 0.01, shape[0], dtype=one.dtype), _has_a_better_rival
    else:
        M, test = pseudorandom_like(xp.zeros(shape, one.dtype)), _is_no_subgradient

    def fault_at(t: Scalar) -> Scalar:
        points = xp.stack([M, 0.97 * M])
        K = for_each(lambda M: term.prox(M, t)[0], points)
        h = for_each(term.value, K)
        signs = (
            ~xp.isfinite(h + norm(K)).all(),
            h.min() < -100 * callers_eps(M),
            test(term, t, points, K),
        )
        faults = Fault.NOT_FINITE, Fault.NEGATIVE, Fault.MISMATCH
        return xp.select(signs, [fault.value for fault in faults])

    def moves_at(size: Scalar) -> Scalar:
        return xp.abs(term.nearest_feasible(size * M) - size * M).max() > 1e-3 * xp.abs(size)

    fault = for_each(fault_at, xp.array(_STEPS, M.dtype)).max()
    sizes = [1e-3, 1e4, 1e12, *([] if role == "rank" else [-1e-3, -1e12])]
    confines = for_each(moves_at, xp.array(sizes, M.dtype)).any()
    if role == "error":  # Projecting E would break X = A Z + E, so there would be no upper bound.
        fault = xp.where(confines, Fault.CONSTRAINT.value, fault)
    return fault, confines


def _is_no_subgradient(term: Custom, t: Scalar, points: Array, K: Array) -> Scalar:
    """If ``K = prox(M, t)`` and ``h`` is convex, ``G = (M - K) / t`` is a subgradient at ``K``.

    The certificate rests on that: ``h(x) >= h(K) + <G, x - K>``. Here ``x`` is a nearby result.
    """
    h, move = for_each(term.value, K), K[::-1] - K
    promised = ((points - K) * move).reshape(2, -1).sum(1) / t
    # A value near zero may be a sum that cancels, and then rounds as the unshrunk one does.
    unshrunk = finite(term.value(term.nearest_feasible(points[0])))
    in_products = (100 * norm(points[0]) * norm(move) + 8 * norm(points[0] - K[0]) * norm(K[0])) / t
    rounding = callers_eps(K) * (100 * h.sum() + in_products + 16 * unshrunk)
    return xp.any(h + promised - h[::-1] > 1e-3 * xp.abs(promised) + rounding)


def _has_a_better_rival(term: Custom, t: Scalar, points: Array, K: Array) -> Scalar:
    """Convex or not, no other point may do better in what the prox minimises."""
    M, K, nearby = points[0], K[0], xp.array([0.5, 0.97, 1.03, 2], K.dtype)
    rivals = vmap(lambda c: xp.stack([term.prox(M, c * t)[0], term.nearest_feasible(c * K)]))(
        nearby
    )

    def cost(x: Array) -> Scalar:
        return t * term.value(x) + xp.sum((x - M) ** 2) / 2

    rounding = 100 * callers_eps(M) * (cost(K) + norm(M) * norm(M - K))
    return xp.any(vmap(vmap(cost))(rivals) < cost(K) - rounding)
