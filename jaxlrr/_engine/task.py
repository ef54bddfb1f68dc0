"""A problem as the solvers see it: in units near 1, with its dictionary factorised once.

Theorem 4.3 gives ``Z = V W`` for ``A = U S V^T``, so the unknown is only r x n.
"""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxlrr._math.linalg import unit
from jaxlrr._math.norms import ErrorNorm
from jaxlrr._math.programs import compiled_lightly
from jaxlrr._math.svd import SVD, rough_svd, skinny_svd
from jaxlrr._math.terms import Term
from jaxlrr._types import Blocks, ColumnBasis, Data, Dictionary, PerSample, Scalar


class Reduction(NamedTuple):
    """The data and the dictionary in their units, with the dictionary's SVD as a constant."""

    X: Data
    A: Dictionary | None  # None when X is its own dictionary.
    svd: SVD
    data_unit: Scalar
    dictionary_unit: Scalar

    @property
    def dictionary(self) -> Dictionary:
        return self.X if self.A is None else self.A

    @property
    def B(self) -> ColumnBasis:
        """The reduced dictionary ``A V = U S``."""
        return self.svd.U * self.svd.s

    def at_numerical_rank(self, cut: Array | bool = True) -> "Reduction":
        """Drop the directions that rounding the dictionary's entries could have made."""
        return self._replace(svd=self.svd.without(self.svd.doubtful & cut))

    @property
    def Z_unit(self) -> Scalar | float:
        return 1.0 if self.A is None else self.data_unit / self.dictionary_unit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """The data, with the weight, the noise level and the norm of the error in the same units."""

    data: Reduction
    lam: Scalar
    noise: Scalar | None
    error: ErrorNorm = dataclasses.field(metadata={"static": True})
    missing: Data | None = None  # The entries that the error norm ignores. X is zero there.
    terms: tuple[Term, ...] = ()  # The penalties on Z.


class Point(NamedTuple):
    """A model's unknowns, such as ``(W,)``, with the error and the dual variable."""

    unknowns: Blocks
    E: Data
    Y: Data


@compiled_lightly()
def reduce(
    X: Data,
    A: Dictionary | None = None,
    tol: Array | float = 0.0,
    low: Dictionary | None = None,
    scales: PerSample | None = None,
    *,
    rough: bool = False,
) -> Reduction:
    """Rescale the problem and factorise its dictionary, far more exactly than ``tol``.

    ``low`` is what the dictionary lost in its cast to float32. ``scales`` multiply the samples.
    A ``rough`` factorisation serves a model whose certificate does not rest on it.
    """
    if scales is not None:
        X, low = X * scales, low * scales if A is None and low is not None else low
    data_unit = unit(X)
    dictionary_unit = data_unit if A is None else unit(A)
    # The barrier stops the compiler from merging these units into products that would overflow.
    X, A, low = lax.optimization_barrier(
        (
            X / data_unit,
            None if A is None else A / dictionary_unit,
            None if low is None else low / dictionary_unit,
        )
    )
    dictionary = lax.stop_gradient(X if A is None else A)
    svd = rough_svd(dictionary) if rough else skinny_svd(dictionary, tol / 10, low)
    return Reduction(X, A, svd, data_unit, dictionary_unit)
