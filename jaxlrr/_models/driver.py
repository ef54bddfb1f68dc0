"""Run any model on a caller's arguments: at one ``lam`` or along a path, warm or cold."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlrr._compile import jit
from jaxlrr._linalg.basics import divide, finite, norm
from jaxlrr._models import passes, restricted, units
from jaxlrr._models.affine import Row, with_row
from jaxlrr._models.completion import completed
from jaxlrr._models.lrr import lrr
from jaxlrr._solution import Solution, Status
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.norms import ERROR_NORMS, ErrorNorm
from jaxlrr._solver.problem import Factorisation, Point, Problem, Reduction, factorise, reduce
from jaxlrr._solver.terms import Terms
from jaxlrr._tracing import no_derivative, only_if, varying_alike
from jaxlrr._types import Data, Dictionary, Scalar


class Model(NamedTuple):
    """A solver, and what must be known to run it."""

    run: Callable[[Problem, Point | None, Stop], Solution]
    degree: int = 0  # The objective's unit is that of Z, times this power of that of X.
    no_derivative: str | None = None  # The reason, if its result is no differentiable optimum.
    has_dictionary: bool = True  # Be it only X itself.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arguments:
    """A caller's checked arguments. A vector of ``lam`` asks for a path."""

    X: Data
    A: Dictionary | None
    low: Dictionary | None  # What the dictionary, A or X, lost in its cast to float32.
    lam: Scalar
    noise: Scalar | None
    init: Solution | None
    stop: Stop
    model: Model = dataclasses.field(metadata={"static": True})
    error: ErrorNorm = dataclasses.field(metadata={"static": True})
    missing: Data | None  # The entries that were not observed. X is zero there.
    terms: Terms
    affine: Row | None


def solve(arguments: Arguments) -> Solution:
    """Complete the data, and run the model on it."""
    return solve_prepared(prepared(arguments))


def solve_prepared(arguments: Arguments, factors: Factorisation | None = None) -> Solution:
    """Run the model on `prepared` arguments, which may be `factorised` already."""
    if _has_shortcut(arguments, factors is not None):
        return _path_of_shortcuts(arguments) if arguments.lam.ndim else _shortcut_first(arguments)
    factors = factors or factorised(arguments)
    return (_along_path if arguments.lam.ndim else _at_one_lam)(arguments, factors)


def _has_shortcut(arguments: Arguments, is_factorised: bool) -> bool:
    """Whether this is plain LRR with l21 errors, from a cold start, on long or wide data."""
    extras = arguments.A, arguments.noise, arguments.affine, arguments.init, *arguments.terms.each
    is_plain = arguments.model.run is lrr and not arguments.model.no_derivative
    is_plain &= arguments.error is ERROR_NORMS["l21"] and all(x is None for x in extras)
    # Many values of lam repay the whole factorisation of wide data.
    is_wide = restricted.is_wide(*arguments.X.shape) and not (arguments.lam.ndim or is_factorised)
    return is_plain and (is_wide or passes.is_long(*arguments.X.shape))


@jax.custom_jvp
def _shortcut_first(arguments: Arguments) -> Solution:
    """The shortcut, and then the ADMM on the whole problem if that stalls or rounds too much."""
    sol, is_unfinished = _shortcut(arguments)
    return only_if(is_unfinished, partial(_finished, arguments), sol)


@_shortcut_first.defjvp
def _shortcut_first_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """The derivative is the ADMM's, which the shortcut starts at its fixed point."""
    sol, _ = _shortcut(*lax.stop_gradient(primals))
    return jax.jvp(lambda arguments: _finished(arguments, sol), primals, tangents)


@jit
def _shortcut(arguments: Arguments) -> tuple[Solution, Scalar]:
    """Its solution, and whether the ADMM could do better and has steps left for that."""

    def with_dictionary(A: Dictionary, stop: Stop) -> Solution:
        smaller = dataclasses.replace(arguments, A=A, low=None, stop=stop)
        return _at_one_lam(smaller, factorised(smaller))

    X, lam, stop = arguments.X, arguments.lam, arguments.stop
    if passes.is_long(*X.shape):
        sol = passes.in_passes(X, lam, stop)
    else:
        sol = restricted.restricted(with_dictionary, X, stop)
    is_final = sol.converged | (sol.status == int(Status.INVALID_INPUT))
    return sol, ~is_final & (sol.iterations < stop.max_iter)


def _finished(arguments: Arguments, sol: Solution) -> Solution:
    steps_left = jnp.maximum(arguments.stop.max_iter - sol.iterations, 1)
    stop = arguments.stop._replace(max_iter=steps_left)
    arguments = dataclasses.replace(arguments, init=sol, stop=stop)
    better = _at_one_lam(arguments, factorised(arguments))
    return dataclasses.replace(better, iterations=sol.iterations + better.iterations)


@jit
def _path_of_shortcuts(arguments: Arguments) -> Solution:
    def at(lam: Scalar) -> Solution:
        return _shortcut_first(dataclasses.replace(arguments, lam=lam))

    return lax.map(at, arguments.lam)


def prepared(arguments: Arguments) -> Arguments:
    """With the data as it is factorised: complete, and with a constant row if ``Z`` is affine."""
    arguments = without_gaps(arguments)
    if arguments.affine is None:
        return arguments
    X, A, low, row = with_row(arguments.X, arguments.A, arguments.low, arguments.affine)
    return dataclasses.replace(arguments, X=X, A=A, low=low, affine=row)


def factorised(arguments: Arguments) -> Factorisation:
    """The factorisation that serves every ``lam``."""
    given = arguments.X, arguments.A, arguments.stop.tol, arguments.low
    return factorise(*given, plain=not arguments.model.has_dictionary)


def without_gaps(arguments: Arguments) -> Arguments:
    """A dictionary can have no gaps, so data that is its own is completed first."""
    if arguments.missing is None or arguments.A is not None or not arguments.model.has_dictionary:
        return arguments
    return dataclasses.replace(arguments, X=completed(arguments.X, arguments.missing), missing=None)


@jit
def _at_one_lam(arguments: Arguments, factors: Factorisation) -> Solution:
    data = reduce(arguments.X, arguments.A, factors)
    return _run(arguments, data, arguments.lam, units.start_from(arguments.init, data))[0]


@jit
def _along_path(arguments: Arguments, factors: Factorisation) -> Solution:
    data, lams = reduce(arguments.X, arguments.A, factors), arguments.lam
    start = units.start_from(arguments.init, data)
    # Where an inexact method stops depends on its start, and a penalty's multiplier is not kept.
    if arguments.model.no_derivative or arguments.terms.penalties:
        return lax.map(lambda lam: _run(arguments, data, lam, start)[0], lams)

    def advance(carry: tuple[Point, Point], values: tuple) -> tuple[tuple, Solution]:
        (older, last), (lam, stride) = carry, values
        guess = jax.tree.map(lambda a, b: b + stride * (b - a), older, last)
        solution, point = _run(arguments, data, lam, guess)
        return (last, point), solution

    # Extrapolate the last two solutions along log(lam), by at most one step.
    steps = jnp.diff(jnp.log(lax.stop_gradient(lams)))
    strides = jnp.clip(finite(divide(steps[1:], steps[:-1])), 0, 1)
    zero = jnp.zeros_like(data.X)
    start = varying_alike(start or Point((data.B.T @ zero,), zero, zero))
    return lax.scan(advance, (start, start), (lams, jnp.zeros_like(lams).at[2:].set(strides)))[1]


def _run(
    arguments: Arguments, data: Reduction, lam: Scalar, start: Point | None
) -> tuple[Solution, Point]:
    """The solution in the caller's units, and in the problem's as a later start."""
    model = arguments.model
    problem, valid = problem_at(arguments, data, lam)
    run = no_derivative(model.run, model.no_derivative) if model.no_derivative else model.run
    sol = run(problem, start, arguments.stop.only_if(valid))
    point = jax.tree.map(finite, lax.stop_gradient(Point((sol.W,), sol.E, sol.dual)))
    return units.restored(sol, problem, model.degree, valid), point


def problem_at(arguments: Arguments, data: Reduction, lam: Scalar) -> tuple[Problem, Scalar]:
    """The problem in the units of ``data``, and whether the arguments are valid."""
    valid, noise = data.is_finite & jnp.isfinite(lam) & (lam > 0), arguments.noise
    if noise is not None:
        valid &= jnp.isfinite(noise) & (noise >= 0)
        noise /= data.data_unit
    for term in arguments.terms.each:
        valid &= term.fault == 0
    degree = arguments.error.degree - arguments.model.degree
    lam = units.times_power(lam, data.data_unit, degree) / data.Z_unit
    data = data.at_numerical_rank(_cut_is_free(arguments, data, lam))
    terms = arguments.terms.in_units(data.Z_unit, data.data_unit)
    centre = None if arguments.affine is None else arguments.affine.centre
    return Problem(data, lam, noise, arguments.error, arguments.missing, terms, centre), valid


def _cut_is_free(arguments: Arguments, data: Reduction, lam: Scalar) -> Scalar:
    """Whether the directions that may be mere rounding are too weak to matter at this ``lam``."""
    X, s, g = lax.stop_gradient(data.X), data.svd.s, arguments.error
    # A direction costs 1 if it is represented, or else its error.
    objective = jnp.minimum(1, lam * s**g.degree).sum()
    cost = g.dual_radius(X, lam, objective) * norm(s * data.svd.doubtful)
    return cost <= arguments.stop.tol / 4 * objective
