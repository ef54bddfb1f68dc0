"""A problem as the solvers see it: in units near 1, with its dictionary factorised once.

Theorem 4.3 gives ``Z = V W`` for ``A = U S V^T``, so the unknown is only r x n.
"""

from typing import NamedTuple, TypeVar

import jax
from jax import Array, lax

from jaxlrr._compile import jit
from jaxlrr._linalg.basics import lost_to_underflow, unit
from jaxlrr._linalg.svd import SVD, plain_svd, skinny_svd
from jaxlrr._records import static, structure
from jaxlrr._solver.custom import Customs
from jaxlrr._solver.terms import ErrorNorm
from jaxlrr._tracing import lanes_in_turn
from jaxlrr._types import Blocks, ColumnBasis, Data, Dictionary, Scalar

T = TypeVar("T")


class Factorisation(NamedTuple):
    """The units of the data and the dictionary, and the SVD of the dictionary in its unit."""

    svd: SVD
    data_unit: Scalar
    dictionary_unit: Scalar
    is_finite: Scalar  # Whether all their entries are.


class Reduction(NamedTuple):
    """The data and the dictionary in their units, with the dictionary's SVD as a constant."""

    X: Data
    A: Dictionary | None  # None when X is its own dictionary.
    svd: SVD
    data_unit: Scalar
    dictionary_unit: Scalar
    is_finite: Scalar

    @property
    def dictionary(self) -> Dictionary:
        return self.X if self.A is None else self.A

    @property
    def B(self) -> ColumnBasis:
        """The reduced dictionary ``A V = U S``."""
        return self.svd.U * self.svd.s

    @property
    def Z_unit(self) -> Scalar | float:
        return 1.0 if self.A is None else self.data_unit / self.dictionary_unit

    def at_numerical_rank(self, cut: Array | bool = True) -> "Reduction":
        """Drop the directions that rounding the dictionary's entries could have made."""
        return self._replace(svd=self.svd.without(self.svd.is_below_rounding & cut))


@structure
class Problem:
    """The data, with the weight, the noise level and the norm of the error in the same units."""

    data: Reduction
    lam: Scalar
    noise: Scalar | None
    error: ErrorNorm = static()
    missing: Data | None = None  # The entries that the error norm ignores. X is zero there.
    terms: Customs = Customs()
    centre: Array | None = None  # If Z is affine. The data then ends in a constant row.
    shift: Data | None = None  # Only under a derivative: see `DataConstraint.linearised`.


class Point(NamedTuple):
    """A model's unknowns, such as ``(W,)``, with the error and the dual variable."""

    unknowns: Blocks
    E: Data
    Y: Data


@jit
def factorise(
    X: Data,
    A: Dictionary | None = None,
    tol: Array | float = 0.0,
    low: Dictionary | None = None,
    *,
    plain: bool = False,
) -> Factorisation:
    """Factorise the dictionary, far more exactly than ``tol``. All models share this program.

    ``low`` is what the dictionary lost in its cast to float32. A ``plain`` SVD serves a model
    whose certificate does not rest on it.
    """
    data_unit, is_finite = unit(X)
    dictionary_unit, dictionary_is_finite = (data_unit, is_finite) if A is None else unit(A)
    given = X if A is None else A
    dictionary, low = lax.stop_gradient(_in_unit((given, low), dictionary_unit))
    if plain:
        svd = plain_svd(dictionary)
    else:
        svd = lanes_in_turn(skinny_svd)(dictionary, lax.stop_gradient(tol) / 10, low)
    svd = svd._replace(error=svd.error + lost_to_underflow(given, dictionary_unit))
    return Factorisation(svd, data_unit, dictionary_unit, is_finite & dictionary_is_finite)


def reduce(X: Data, A: Dictionary | None, factors: Factorisation) -> Reduction:
    """Put the data and the dictionary in the units of their factorisation."""
    return Reduction(_in_unit(X, factors.data_unit), _in_unit(A, factors.dictionary_unit), *factors)


def _in_unit(matrices: T, unit: Scalar) -> T:
    """The barrier stops the compiler from merging the unit into products that would overflow."""
    return lax.optimization_barrier(jax.tree.map(lambda M: M / unit, matrices))
