"""A problem as the solvers see it, and the way back from their solution to the caller's.

Its data is in units near 1, in which no square can overflow. Its dictionary is factorised once:
Theorem 4.3 gives ``Z = V W`` for ``A = U S V^T``, so the unknown is only r x n.

With ``affine=True`` each column of ``Z`` sums to 1, so ``Z`` also represents a constant row. Such a
``Z`` does not see a shift of all the samples. So the data is centred, which keeps the rounding of
those sums from moving ``E``.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from jaxlrr._backend.derivatives import nan_unless, stop_gradient
from jaxlrr._backend.engine import callers_dtype, in_numpy, xp
from jaxlrr._backend.lanes import lanes_in_turn
from jaxlrr._backend.operations import barrier
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import (
    Blocks,
    ColumnBasis,
    Data,
    Dictionary,
    PerSample,
    Scalar,
    static,
    structure,
)
from jaxlrr._linalg.basics import eps, exact_sum, finite, lost_to_underflow, unit, with_height
from jaxlrr._linalg.svd import SVD, plain_svd, skinny_svd
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.custom import Customs
from jaxlrr._solver.status import Status
from jaxlrr._solver.terms import ErrorNorm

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
    dictionary, low = stop_gradient(_in_unit((given, low), dictionary_unit))
    if plain:
        svd = plain_svd(dictionary)
    else:
        svd = lanes_in_turn(skinny_svd)(dictionary, stop_gradient(tol) / 10, low)
    svd = svd._replace(error=svd.error + lost_to_underflow(given, dictionary_unit))
    return Factorisation(svd, data_unit, dictionary_unit, is_finite & dictionary_is_finite)


def reduce(X: Data, A: Dictionary | None, factors: Factorisation) -> Reduction:
    """Put the data and the dictionary in the units of their factorisation."""
    return Reduction(_in_unit(X, factors.data_unit), _in_unit(A, factors.dictionary_unit), *factors)


def _in_unit(matrices: T, unit: Scalar) -> T:
    """The barrier stops the compiler from merging the unit into products that would overflow."""
    return barrier(jax.tree.map(lambda M: M / unit, matrices))


# --- From the solver's units and back -------------------------------------------------------------


def times_power(x: Scalar, unit: Scalar, power: int) -> Scalar:
    """``x unit^power``, one factor at a time: the power alone could overflow."""
    for _ in range(power):
        x = barrier(x * unit)
    return x


def start_from(init: Solution | None, data: Reduction) -> Point | None:
    """Express an earlier solution in this reduction. A failed one gives a cold start."""
    if init is None:
        return None
    init = stop_gradient(init)
    W = (data.svd.Vt @ init.V) @ init.W / data.Z_unit
    # An affine problem has one more row.
    E, Y = (with_height(M, len(data.X)) for M in (init.E, init.dual))
    point = Point((W,), E / data.data_unit, Y * data.dictionary_unit)
    return jax.tree.map(lambda x: finite(x.astype(data.X.dtype)), point)


def restore_units(sol: Solution, problem: Problem, degree: int, valid: Scalar) -> Solution:
    """The solution of the caller's own problem, for an objective of this ``degree`` in the data."""
    data = problem.data
    if problem.centre is not None:
        sol = without_row(sol, problem.centre)
    if problem.missing is not None:
        sol = dataclasses.replace(sol, E=sol.E * ~problem.missing)
    return in_units(
        sol, data.data_unit, data.dictionary_unit, data.Z_unit, problem.lam, degree, valid
    )


def in_units(
    sol: Solution,
    unit: Scalar,
    dictionary_unit: Scalar,
    Z_unit: Scalar | float,
    lam: Scalar,
    degree: int,
    valid: Scalar,
) -> Solution:
    """The solution in the caller's units, or NaN. ``lam`` is in the solver's."""
    objective = times_power(sol.objective * Z_unit, unit, degree)
    # Near the ends of the dtype's range, numbers overflow or are flushed to zero.
    least, returned = xp.finfo(unit.dtype).tiny / eps(unit), xp.finfo(callers_dtype(unit))
    in_range = (xp.minimum(unit, dictionary_unit) > least) & (lam > 0)
    in_range = in_range & (
        (sol.objective == 0) | ((objective >= returned.tiny) & (objective <= returned.max))
    )
    status = xp.where(~in_range & sol.converged, int(Status.IMPRECISE), sol.status)
    sol = dataclasses.replace(
        sol,
        W=sol.W * Z_unit,
        AV=sol.AV * dictionary_unit,
        E=sol.E * unit,
        dual=sol.dual * (unit**degree / dictionary_unit),
        objective=objective,
        gap=xp.where(in_range, sol.gap, xp.inf),
        status=xp.where(valid, status, int(Status.INVALID_INPUT)),
        _X=None if sol._X is None else sol._X * unit,
    )
    valid = sol.status != int(Status.INVALID_INPUT)
    return jax.tree.map(lambda x: nan_unless(valid, x) if x.dtype == unit.dtype else x, sol)


def rescale_samples(sol: Solution, D: PerSample, own_dictionary: bool) -> Solution:
    """The same representation of the samples times ``D``.

    ``X = X Z + E`` is ``X D = (X D) (D^-1 Z D) + E D``.
    """
    V = sol.V / D[:, None] if own_dictionary else sol.V
    return dataclasses.replace(sol, V=V, W=sol.W * D, E=sol.E * D, dual=sol.dual / D)


# --- Affine subspaces -----------------------------------------------------------------------------


@jit
def with_row(
    X: Data, A: Dictionary | None, low: Dictionary | None
) -> tuple[Data, Dictionary | None, Dictionary | None, Array]:
    """Append the constant row, which is as large as the other entries: its size does not matter.

    Also gives the centre that it took off the data, in multiples of that row.
    """
    centre = xp.zeros_like(X[:, 0])
    if A is None:  # With a dictionary, nothing would account for the rounding of X.
        centre = X @ xp.full_like(X[0], 1 / X.shape[1])
        X, lost = exact_sum(X, -centre[:, None])
        X, low = (X, lost) if low is None or in_numpy() else exact_sum(X, low + lost)
    size = unit(X if A is None else A)[0]
    X, A = jax.tree.map(lambda M: xp.vstack([M, xp.full_like(M[0], size)]), (X, A))
    return X, A, None if low is None else with_height(low, len(X)), centre / size


def without_row(sol: Solution, centre: Array) -> Solution:
    """The solution for the caller's own rows."""
    AV = sol.AV[:-1] + centre[:, None] * sol.AV[-1]
    return dataclasses.replace(sol, AV=AV, E=sol.E[:-1], dual=sol.dual[:-1], _kind="affine")
