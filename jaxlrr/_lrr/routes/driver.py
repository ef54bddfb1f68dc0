"""Run any model on a caller's arguments: at one ``lam`` or along a path, warm or cold."""

import dataclasses
import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxlrr._backend.derivatives import custom_jvp, no_derivative, stop_gradient
from jaxlrr._backend.engine import for_each, only_if, scan, varying_alike, xp
from jaxlrr._backend.lanes import lanes_in_turn
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Data, Dictionary, Scalar, static, structure
from jaxlrr._linalg.basics import finite, norm
from jaxlrr._lrr.completion import complete
from jaxlrr._lrr.models import lrr
from jaxlrr._lrr.problem import (
    Factorisation,
    Point,
    Problem,
    Reduction,
    factorise,
    reduce,
    restore_units,
    start_from,
    times_power,
    with_row,
)
from jaxlrr._lrr.routes import restricted
from jaxlrr._lrr.routes.variational import in_passes
from jaxlrr._lrr.solution import Solution
from jaxlrr._solver.custom import Customs
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.terms import ERROR_NORMS, ErrorNorm, Norm

# On fewer samples than these, in all and for each feature, the two decompositions of a pass cost
# more than the passes save.
_LONG, _SAMPLES_PER_FEATURE = 8192, 8
# With fewer samples or features than this, the whole problem is about as quick as a part of it.
_LARGE = 600


class Solver(NamedTuple):
    """A function that solves a problem, and what must be known to run it."""

    run: Callable[[Problem, Point | None, Stop], Solution]
    degree: int = 0  # The objective's unit is that of Z, times this power of that of X.
    no_derivative: str | None = None  # The reason, if its result is no differentiable optimum.
    uses_dictionary_svd: bool = True  # Whether it works in the SVD of A, or of X as its own A.


@structure
class Arguments:
    """A caller's checked arguments. A vector of ``lam`` asks for a path."""

    X: Data  # These two may still be in float64, for a caller who works in the dtype of lam.
    A: Dictionary | None
    low: Dictionary | None  # What the dictionary, A or X, loses if it is cast to float32.
    lam: Scalar
    noise: Scalar | None
    init: Solution | None
    stop: Stop
    solver: Solver = static()
    error: ErrorNorm = static()
    missing: Data | None  # The entries that were not observed. X is zero there.
    terms: Customs
    affine: bool = static()
    centre: Array | None = None  # What `prepare` took off affine data.


class Route(enum.Enum):
    """The ways to solve plain LRR. Each gives a certified solution of the same problem."""

    WHOLE = "the ADMM, on all the directions of the data"
    PASSES = "passes over the samples, for an unknown that is only r x r"
    RESTRICTED = "the ADMM, on the few directions that Z seems to need"


def choose_route(
    shape: tuple[int, ...], is_plain: bool = True, shares_factors: bool = False
) -> Route:
    """The fastest route for data of this shape.

    Only plain LRR has a choice. If many values of ``lam`` share one factorisation, they repay it,
    and the restricted route, which avoids it, saves nothing.
    """
    d, n = shape
    if is_plain and n >= max(_LONG, _SAMPLES_PER_FEATURE * d):
        return Route.PASSES
    if is_plain and min(d, n) >= _LARGE and not shares_factors:
        return Route.RESTRICTED
    return Route.WHOLE


def solve(arguments: Arguments) -> Solution:
    """Complete the data, and run the model on it."""
    return solve_prepared(prepare(arguments))


def solve_prepared(
    arguments: Arguments, factors: Factorisation | None = None, route: Route | None = None
) -> Solution:
    """Run the model on `prepare` arguments, which may be `factorise_dictionary` already."""
    shape, is_path = arguments.X.shape, arguments.lam.ndim > 0
    route = route or choose_route(shape, _is_plain(arguments), is_path or factors is not None)
    if route is Route.PASSES:
        return _path_in_passes(arguments) if is_path else _passes_first(arguments)
    if route is Route.RESTRICTED:
        return _restricted_first(arguments)
    return _whole(arguments, factors)


def _is_plain(arguments: Arguments) -> bool:
    """Whether this is LRR with l21 errors and ``A = X``, from a cold start. It has shortcuts."""
    extras = arguments.A, arguments.noise, arguments.centre, arguments.init, *arguments.terms.each
    is_lrr = arguments.solver.run is lrr and not arguments.solver.no_derivative
    return is_lrr and arguments.error is ERROR_NORMS["l21"] and all(x is None for x in extras)


def _whole(arguments: Arguments, factors: Factorisation | None = None) -> Solution:
    run = _along_path if arguments.lam.ndim else _at_one_lam
    return run(arguments, factors or factorise_dictionary(arguments))


@custom_jvp
@lanes_in_turn
def _passes_first(arguments: Arguments) -> Solution:
    """The passes, and then the ADMM from there if they stall or round too much."""
    sol, is_unfinished = in_passes(arguments.X, arguments.lam, arguments.stop)
    return only_if(is_unfinished, partial(_finished, arguments), sol)


@_passes_first.defjvp
def _passes_first_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """The derivative is the ADMM's, which the passes start at its fixed point."""
    (given,) = stop_gradient(primals)
    sol, _ = lanes_in_turn(in_passes)(given.X, given.lam, given.stop)
    return jax.jvp(lambda arguments: _finished(arguments, sol), primals, tangents)


def _finished(arguments: Arguments, sol: Solution) -> Solution:
    steps_left = xp.maximum(arguments.stop.max_iter - sol.iterations, 1)
    stop = arguments.stop._replace(max_iter=steps_left)
    better = _whole(dataclasses.replace(arguments, init=sol, stop=stop))
    return dataclasses.replace(better, iterations=sol.iterations + better.iterations)


@jit
def _path_in_passes(arguments: Arguments) -> Solution:
    def at(lam: Scalar) -> Solution:
        return _passes_first(dataclasses.replace(arguments, lam=lam))

    return for_each(at, arguments.lam)


@custom_jvp
@lanes_in_turn
def _restricted_first(arguments: Arguments) -> Solution:
    """The problem in a few directions, and the whole one if that is not certified."""
    X, stop = arguments.X, arguments.stop
    V, A, inner_stop, is_found = restricted.search(X, arguments.lam, stop)
    if not is_traced(is_found) and not jax.device_get(is_found):  # The rest need not compile.
        return _whole(arguments)
    smaller = dataclasses.replace(arguments, A=A, low=None, stop=inner_stop)
    sol, failed = restricted.certify_point(X, V, _whole(smaller), stop.tol)
    return only_if(failed, lambda _: _whole(arguments), sol)


_restricted_first.defjvp(partial(jax.jvp, _whole))


def prepare(arguments: Arguments) -> Arguments:
    """With the data as it is factorised: complete, and with a constant row if ``Z`` is affine."""
    arguments = without_gaps(arguments)
    if not arguments.affine:
        return arguments
    X, A, low, centre = with_row(arguments.X, arguments.A, arguments.low)
    return dataclasses.replace(arguments, X=X, A=A, low=low, centre=centre)


def factorise_dictionary(arguments: Arguments) -> Factorisation:
    """The factorisation that serves every ``lam``."""
    given = arguments.X, arguments.A, arguments.stop.tol, arguments.low
    return factorise(*given, plain=not arguments.solver.uses_dictionary_svd)


def without_gaps(arguments: Arguments) -> Arguments:
    """A dictionary can have no gaps, so data that is its own is completed first."""
    if (
        arguments.missing is None
        or arguments.A is not None
        or not arguments.solver.uses_dictionary_svd
    ):
        return arguments
    return dataclasses.replace(arguments, X=complete(arguments.X, arguments.missing), missing=None)


@jit
def _at_one_lam(arguments: Arguments, factors: Factorisation) -> Solution:
    data = reduce(arguments.X, arguments.A, factors)
    return _run(arguments, data, arguments.lam, start_from(arguments.init, data))[0]


@jit
def _along_path(arguments: Arguments, factors: Factorisation) -> Solution:
    data, lams = reduce(arguments.X, arguments.A, factors), arguments.lam
    start = start_from(arguments.init, data)
    # Where an inexact method stops depends on its start, and a penalty's multiplier is not kept.
    if arguments.solver.no_derivative or arguments.terms.penalties:
        return for_each(lambda lam: _run(arguments, data, lam, start)[0], lams)

    def advance(last: Point, lam: Scalar) -> tuple[Point, Solution]:
        return _run(arguments, data, lam, last)[::-1]

    zero = xp.zeros_like(data.X)
    return scan(advance, varying_alike(start or Point((data.B.T @ zero,), zero, zero)), lams)[1]


def _run(
    arguments: Arguments, data: Reduction, lam: Scalar, start: Point | None
) -> tuple[Solution, Point]:
    """The solution in the caller's units, and in the problem's as a later start."""
    solver = arguments.solver
    problem, valid = problem_at(arguments, data, lam)
    run = no_derivative(solver.run, solver.no_derivative) if solver.no_derivative else solver.run
    sol = run(problem, start, arguments.stop.only_if(valid))
    point = jax.tree.map(finite, stop_gradient(Point((sol.W,), sol.E, sol.dual)))
    return restore_units(sol, problem, solver.degree, valid), point


def problem_at(arguments: Arguments, data: Reduction, lam: Scalar) -> tuple[Problem, Scalar]:
    """The problem in the units of ``data``, and whether the arguments are valid."""
    valid, noise = data.is_finite & xp.isfinite(lam) & (lam > 0), arguments.noise
    if noise is not None:
        valid = valid & (xp.isfinite(noise) & (noise >= 0))
        noise = noise / data.data_unit
    for term in arguments.terms.each:
        valid = valid & (term.fault == 0)
    degree = arguments.error.degree - arguments.solver.degree
    lam = times_power(lam, data.data_unit, degree) / data.Z_unit
    data = data.at_numerical_rank(_cut_is_free(arguments, data, lam))
    terms = arguments.terms.in_units(data.Z_unit, data.data_unit)
    problem = Problem(data, lam, noise, arguments.error, arguments.missing, terms, arguments.centre)
    return problem, valid


def _cut_is_free(arguments: Arguments, data: Reduction, lam: Scalar) -> Scalar:
    """Whether the directions that may be mere rounding are too weak to matter at this ``lam``."""
    X, s, g = stop_gradient(data.X), data.svd.s, arguments.error
    # A direction costs 1 if it is represented, or else its error.
    objective = xp.minimum(1, lam * s**g.degree).sum()
    cost = Norm(g, lam).dual_radius(X, objective) * norm(s * data.svd.is_below_rounding)
    return cost <= arguments.stop.tol / 4 * objective
