"""Between the caller's units and the solver's, in which no square can overflow."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxlrr._linalg.basics import eps, finite
from jaxlrr._models.affine import without_row
from jaxlrr._solution import LatentSolution, Solution, Status
from jaxlrr._solver.problem import Point, Problem, Reduction
from jaxlrr._tracing import nan_unless
from jaxlrr._types import PerSample, Scalar


def times_power(x: Scalar, unit: Scalar, power: int) -> Scalar:
    """``x unit^power``, one factor at a time: the power alone could overflow."""
    for _ in range(power):
        x = lax.optimization_barrier(x * unit)
    return x


def start_from(init: Solution | None, data: Reduction) -> Point | None:
    """Express an earlier solution in this reduction. A failed one gives a cold start."""
    if init is None:
        return None
    init = lax.stop_gradient(init)
    W = (data.svd.Vt @ init.V) @ init.W / data.Z_unit
    # An affine problem has one more row.
    E, Y = (jnp.pad(M, ((0, len(data.X) - len(M)), (0, 0))) for M in (init.E, init.dual))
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
    least = jnp.finfo(unit.dtype).tiny / eps(unit)
    in_range = (jnp.minimum(unit, dictionary_unit) > least) & (lam > 0)
    in_range &= (sol.objective == 0) | ((objective > 0) & (objective < jnp.inf))
    status = jnp.where(~in_range & sol.converged, int(Status.IMPRECISE), sol.status)
    sol = dataclasses.replace(
        sol,
        W=sol.W * Z_unit,
        AV=sol.AV * dictionary_unit,
        E=sol.E * unit,
        dual=sol.dual * (unit**degree / dictionary_unit),
        objective=objective,
        gap=jnp.where(in_range, sol.gap, jnp.inf),
        status=jnp.where(valid, status, int(Status.INVALID_INPUT)),
        **({"_X": sol._X * unit} if isinstance(sol, LatentSolution) else {}),
    )
    valid = sol.status != int(Status.INVALID_INPUT)
    return jax.tree.map(lambda x: nan_unless(valid, x) if x.dtype == unit.dtype else x, sol)


def rescale_samples(sol: Solution, D: PerSample | None, own_dictionary: bool) -> Solution:
    """The same representation of the samples times ``D``.

    ``X = X Z + E`` is ``X D = (X D) (D^-1 Z D) + E D``.
    """
    if D is None:
        return sol
    D = jnp.where(D == 0, 1, D)  # Padding.
    V = sol.V / D[:, None] if own_dictionary else sol.V
    return dataclasses.replace(sol, V=V, W=sol.W * D, E=sol.E * D, dual=sol.dual / D)
