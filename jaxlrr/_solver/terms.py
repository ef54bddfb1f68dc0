"""The terms that an objective is a sum of: `Term` says what the solver asks of one.

The paper's norms are here. A term that is known only by its prox is in `custom`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxlrr._backend.engine import vmap, xp
from jaxlrr._backend.types import Data, Scalar, static, structure
from jaxlrr._linalg import matrix_functions
from jaxlrr._linalg.basics import divide, norm, spectral_excess, wide
from jaxlrr._linalg.decompositions import gram_eigh
from jaxlrr._linalg.matrix_functions import accurate_threshold
from jaxlrr._linalg.tensors import fold, fourier_slices, from_fourier_slices, unfold

T = TypeVar("T")


class Term:
    """A function ``f(x) >= 0`` of one array, with its weight.

    Its multiplier ``G`` is the dual variable for ``x``. At the optimum that is a subgradient of
    ``f``, and any ``G`` gives the lower bound ``f(x) >= <G, x> - f*(G)``.
    """

    is_convex = True
    #: Whether ``f`` may be piecewise linear, which makes the problem nearly a linear program.
    is_flat = False

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, Any]:
        """``argmin t f(x) + ||x - M||^2 / 2``, and any singular vectors that it found.

        Given the ``vectors`` of an earlier call, it may reuse them and be inexact.
        """
        raise NotImplementedError

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        """``f(x)``, or an upper bound that is tight if ``x`` has these singular ``vectors``."""
        raise NotImplementedError

    def excess(self, G: Array) -> Array:
        """The factor, 1 or more, by which ``G`` must shrink for ``f*(G)`` to be finite.

        For a norm, that is its dual norm over its weight. There is a factor for each column, if
        ``f`` is a sum over the columns.
        """
        return xp.ones((), G.dtype)

    def conjugate(self, G: Array) -> Scalar | float:
        """``f*(G)``, for a ``G`` with no excess. That of a norm is zero."""
        return 0

    def nearest_feasible(self, x: Array) -> Array:
        """The nearest point to ``x`` at which ``f`` is finite."""
        return x

    def greatest_mu(self, G: Array, x: Array) -> Scalar | float:
        """The ``mu`` above which the multiplier would round too much to be of use."""
        return xp.inf


class ErrorNorm(NamedTuple):
    """One of the paper's penalties ``g`` on the error, with ``g(c E) = c^degree g(E)``."""

    degree: int
    prox: Callable[[Array, Array], Array]
    of_columns: Callable[[Array], Array]
    dual_of_columns: Callable[[Array], Array]
    entrywise: bool = False


def _lengths(M: Array) -> Array:
    """The length of each column of a matrix, or of a stack of them. A vector is one column."""
    return norm(M, axis=0) if M.ndim <= 2 else norm(M, axis=-2)[..., None, :]


def _shrink_columns(M: Array, t: Array) -> Array:
    """Lemma 4.1."""
    return xp.where((_lengths(M) <= t) & (t > 0), 0, M * (1 - divide(t, _lengths(M))))


def shrink_entries(M: Array, t: Array) -> Array:
    """Move each entry towards zero by ``t``."""
    return xp.where((xp.abs(M) <= t) & (t > 0), 0, M - xp.sign(M) * t)


ERROR_NORMS = {
    "l21": ErrorNorm(1, _shrink_columns, _lengths, _lengths),
    "l1": ErrorNorm(1, shrink_entries, lambda M: abs(M).sum(0), lambda M: abs(M).max(0), True),
    "frobenius": ErrorNorm(2, lambda M, t: M / (1 + 2 * t), lambda M: (M * M).sum(0), _lengths),
}


@structure
class Norm(Term):
    """``weight g(x)``. It ignores any ``missing`` entries, so ``x`` is free in those."""

    g: ErrorNorm = static()
    weight: Scalar
    missing: Data | None = None

    @property
    def is_flat(self) -> bool:  # type: ignore[override]
        return self.g.entrywise or self.missing is not None

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, None]:
        shrunk = self.g.prox(self._observed(M), t * self.weight)
        return shrunk if self.missing is None else xp.where(self.missing, M, shrunk), None

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        return self.weight * xp.sum(self.g.of_columns(self._observed(x)))

    def excess(self, G: Array) -> Array:
        if self.g.degree == 2:
            return super().excess(G)
        return xp.maximum(1, divide(self.g.dual_of_columns(G), self.weight))

    def conjugate(self, G: Array) -> Scalar | float:
        return xp.sum(G * divide(G, self.weight)) / 4 if self.g.degree == 2 else 0

    def dual_radius(self, X: Data, objective: Scalar, Y: Any = None) -> Scalar:
        """A bound on ``||Y||_F`` at the optimum: the most that a unit change of ``X`` can cost."""
        if self.g.degree == 2:
            return 2 * xp.sqrt(self.weight) * xp.sqrt(objective)
        return self.weight * (X.size if self.g.entrywise else X.shape[1]) ** 0.5

    def nearest_multiplier(self, Y: Data, E: Data, mu: Scalar) -> tuple[Any, Data | None, Any]:
        """As in `custom.KnownByProx`. Where the error is free, its multiplier must be zero."""
        return 1, None if self.missing is None else -Y * self.missing, 0

    def _observed(self, M: Array) -> Array:
        return M if self.missing is None else M * ~self.missing


@structure
class Nuclear(Term):
    """``weight ||x||_*``, summed over the matrices of a stack.

    Attributes:
        decomposition: How the prox finds the singular vectors. ``"gram"`` is quickest, and suits
            a ``Z``, whose singular values are of order 1. ``"graded"`` is for singular values that
            span many powers of ten: it also resolves a threshold far below the largest.
            ``"exact"`` is an SVD, for a derivative.
    """

    weight: Scalar | float = 1.0
    decomposition: str = static(default="gram")

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, Array]:
        def threshold(M: Array, vectors: Array | None) -> tuple[Array, Array]:
            if self.decomposition == "graded":
                return accurate_threshold(M, t * self.weight, vectors)
            is_exact = self.decomposition == "exact"
            decompose = matrix_functions.exact_decomposition if is_exact else gram_eigh
            return matrix_functions.threshold(M, t * self.weight, decompose)

        return _of_each_matrix(threshold, M, vectors)

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        """For any orthogonal ``Q``, the lengths of the rows of ``Q^T x`` sum to at least the norm.

        Dividing by the lengths of the vectors leaves only an error of second order in what they
        lack of being orthonormal. A scalar zero stands for the zero matrix, and saves the product.
        """

        def bound(x: Array, Q: Array | None) -> Array:
            if Q is None:
                return matrix_functions.singular_values(x)
            return divide(norm(Q.conj().T @ wide(x), 1), norm(Q, 0))

        return self.weight * xp.sum(_of_each_matrix(bound, x, vectors)) if x.ndim else x

    def excess(self, G: Array) -> Array:
        scaled = divide(G, xp.asarray(self.weight, G.real.dtype))
        return xp.max(_of_each_matrix(spectral_excess, scaled), initial=1)


@structure
class TensorNuclear(Nuclear):
    """The mean nuclear norm of the slices of a tensor, after an FFT along its last axis.

    Attributes:
        n3: If this is not zero, the argument is a matrix: the `unfold` of a tensor of n3 slices.
    """

    n3: int = static(default=0)

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, Any]:
        proxes = map(super().prox, self._slices(M), (t, t), vectors or (None, None))
        stacks, vectors = zip(*proxes, strict=True)
        tensor = from_fourier_slices(list(stacks), self.n3 or M.shape[-1])
        return unfold(tensor) if self.n3 else tensor, vectors

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        of_reals, *of_pairs = map(super().value, self._slices(x), vectors or (None, None))
        return (of_reals + 2 * sum(of_pairs)) / (self.n3 or x.shape[-1])

    def excess(self, G: Array) -> Array:
        return xp.stack(list(map(super().excess, self._slices(G)))).max()

    def _slices(self, x: Array) -> list[Array]:
        return fourier_slices(fold(x, self.n3) if self.n3 else x)


def _of_each_matrix(function: Callable[..., T], M: Array, *others: Any) -> T:
    for _ in M.shape[:-2]:
        function = vmap(function)
    return function(M, *others)


@structure
class Ball(Term):
    """The constraint ``||x||_F <= radius``."""

    radius: Scalar

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, None]:
        return self.nearest_feasible(M), None

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        return xp.zeros_like(self.radius)

    def conjugate(self, G: Array) -> Scalar:
        return self.radius * norm(G)

    def nearest_feasible(self, x: Array) -> Array:
        return x * xp.where(norm(x) > self.radius, divide(self.radius, norm(x)), 1)


class OffDiagonalL1(Term):
    """``||Z||_1``, subject to ``diag(Z) = 0``."""

    is_flat = True

    def prox(self, M: Array, t: Scalar, vectors: Any = None) -> tuple[Array, None]:
        return self.nearest_feasible(shrink_entries(M, t)), None

    def value(self, x: Array, vectors: Any = None) -> Scalar:
        return xp.abs(x).sum()

    def excess(self, G: Array) -> Array:
        return xp.maximum(1, xp.abs(self.nearest_feasible(G)).max(0))

    def nearest_feasible(self, x: Array) -> Array:
        return xp.where(xp.eye(len(x), dtype=bool), 0, x)
