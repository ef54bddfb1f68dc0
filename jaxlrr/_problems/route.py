"""From a request to its solution: factorise, then take the cheapest solver that certifies."""

import dataclasses

import numpy as np

from jaxlrr._engine.task import Reduction, reduce
from jaxlrr._math.norms import ERROR_NORMS
from jaxlrr._math.programs import can_read_values, is_rehearsal
from jaxlrr._problems.completion import completed
from jaxlrr._problems.frame import Model, Request, fit
from jaxlrr._problems.lrr import lrr
from jaxlrr._problems.truncated import Truncated, width_that_matters
from jaxlrr._solution import Solution, Status

# Below this many multiplications in a product, a second program would cost more than it saves.
_LARGE = 2**27


def solution(request: Request) -> Solution:
    """Answer a request."""
    request = filled(request)
    data = factorise(request)
    return solution_and_width(request, data, needed_width(request, data))[0]


def filled(request: Request) -> Request:
    """A dictionary can have no gaps, so data that is its own is completed first."""
    if request.missing is None or request.A is not None or not request.model.has_dictionary:
        return request
    return dataclasses.replace(request, X=completed(request.X, request.missing), missing=None)


def factorise(request: Request) -> Reduction:
    """A program of its own, which every model shares."""
    given = request.X, request.A, request.stop.tol, request.low, request.scales
    return reduce(*given, rough=not request.model.has_dictionary)


def solution_and_width(
    request: Request, data: Reduction, width: int | None
) -> tuple[Solution, int | None]:
    """The solution, and ``width`` again if that many directions did certify it."""
    if width is None:
        return fit(request, data), None
    sol = fit(dataclasses.replace(request, model=Model(Truncated(width))), data)
    if is_rehearsal() or int(sol.status) == Status.CONVERGED:
        return sol, width
    return fit(dataclasses.replace(request, init=sol), factorise(request)), None


def needed_width(request: Request, data: Reduction) -> int | None:
    """How many directions matter. Under a transformation the shape is fixed, so all are kept."""
    (r, n), lam, tol = data.svd.Vt.shape, request.lam, request.stop.tol
    plain = request.model.run is lrr and request.error == ERROR_NORMS["l21"] and lam.ndim == 0
    plain &= request.A is None and request.noise is None and request.init is None
    if not plain or r * r * n < _LARGE or not can_read_values() or float(tol) == 0:
        return None
    s = np.asarray(data.svd.s, float)
    return width_that_matters(s, n, float(lam) * float(data.data_unit), float(tol))
