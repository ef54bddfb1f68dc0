"""The frame under every model: units, invalid input, warm starts and paths of ``lam``."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxlrr._engine.loop import Stop
from jaxlrr._engine.task import Point, Reduction, Task
from jaxlrr._math.linalg import divide, eps, finite, nan_unless, norm
from jaxlrr._math.norms import ErrorNorm
from jaxlrr._math.programs import compiled
from jaxlrr._math.terms import Term
from jaxlrr._math.tracing import no_derivative, varying_alike
from jaxlrr._solution import LatentSolution, Solution, Status
from jaxlrr._types import Data, Dictionary, PerSample, Scalar


class Model(NamedTuple):
    """A solver, and what the frame must know of it."""

    run: Callable[[Task, Point | None, Stop], Solution]
    degree: int = 0  # The objective's unit is that of Z, times this power of that of X.
    no_derivative: str | None = None  # The reason, if its result is no differentiable optimum.
    has_dictionary: bool = True  # Be it only X itself.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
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
    scales: PerSample | None = None  # Solve for the samples times these, and scale back.
    missing: Data | None = None  # The entries that were not observed. X is zero there.
    terms: tuple[Term, ...] = ()  # The penalties on Z.


def fit(request: Request, data: Reduction) -> Solution:
    """Answer a request, given the factorisation of its data. That is used up, to save memory."""
    if request.lam.ndim:
        return _fit_path(request, data)
    return _fit_one(request, data._replace(X=cast(Data, None)), data.X)


@partial(compiled, donated=("X",))
def _fit_one(request: Request, factors: Reduction, X: Data) -> Solution:
    data = factors._replace(X=X)
    return _fit(request, data, request.lam, _start(request, data))[0]


@compiled
def _fit_path(request: Request, data: Reduction) -> Solution:
    start = _start(request, data)
    # Where an inexact method stops depends on its start, and a penalty's multiplier is not kept.
    if request.model.no_derivative or request.terms:
        return lax.map(lambda lam: _fit(request, data, lam, start)[0], request.lam)

    def advance(carry: tuple[Point, Point], values: tuple) -> tuple[tuple, Solution]:
        (older, last), (lam, stride) = carry, values
        guess = jax.tree.map(lambda a, b: b + stride * (b - a), older, last)
        solution, point = _fit(request, data, lam, guess)
        return (last, point), solution

    # Extrapolate the last two solutions along log(lam), by at most one step.
    steps = jnp.diff(jnp.log(lax.stop_gradient(request.lam)))
    strides = jnp.clip(finite(divide(steps[1:], steps[:-1])), 0, 1)
    zero = jnp.zeros_like(data.X)
    start = varying_alike(start or Point((data.B.T @ zero,), zero, zero))
    values = request.lam, jnp.zeros_like(request.lam).at[2:].set(strides)
    return lax.scan(advance, (start, start), values)[1]


def _fit(
    request: Request, data: Reduction, lam: Scalar, start: Point | None
) -> tuple[Solution, Point]:
    """The solution in the caller's units, and in the task's as a later start."""
    model, noise, unit = request.model, request.noise, data.data_unit
    valid = jnp.isfinite(unit) & jnp.isfinite(data.dictionary_unit) & jnp.isfinite(lam) & (lam > 0)
    if noise is not None:
        valid &= jnp.isfinite(noise) & (noise >= 0)
        noise /= unit
    for term in request.terms:
        valid &= term.fault == 0
    for _ in range(request.error.degree - model.degree):
        lam = lax.optimization_barrier(lam * unit)  # A product of units alone could overflow.
    lam /= data.Z_unit
    run = no_derivative(model.run, model.no_derivative) if model.no_derivative else model.run
    data = data.at_numerical_rank(_cut_is_free(request, data, lam))
    task = Task(data, lam, noise, request.error, request.missing, request.terms)
    sol = run(task, start, request.stop.only_if(valid))
    point = jax.tree.map(finite, lax.stop_gradient(Point((sol.W,), sol.E, sol.dual)))

    objective = sol.objective * data.Z_unit
    for _ in range(model.degree):
        objective = lax.optimization_barrier(objective * unit)
    # Near the ends of the dtype's range, numbers overflow or are flushed to zero.
    least = jnp.finfo(lam.dtype).tiny / eps(lam)
    in_range = (jnp.minimum(unit, data.dictionary_unit) > least) & (lam > 0)
    in_range &= (sol.objective == 0) | ((objective > 0) & (objective < jnp.inf))
    lost = ~in_range & (sol.status == int(Status.CONVERGED))
    status = jnp.where(lost, int(Status.IMPRECISE), sol.status)
    sol = dataclasses.replace(
        sol,
        W=sol.W * data.Z_unit,
        AV=sol.AV * data.dictionary_unit,
        E=sol.E * unit if request.missing is None else sol.E * unit * ~request.missing,
        dual=sol.dual * (unit**model.degree / data.dictionary_unit),
        objective=objective,
        gap=jnp.where(in_range, sol.gap, jnp.inf),
        status=jnp.where(valid, status, int(Status.INVALID_INPUT)),
        **({"_X": sol._X * unit} if isinstance(sol, LatentSolution) else {}),
    )
    trusted = nan_unless(sol.status != int(Status.INVALID_INPUT))
    sol = jax.tree.map(lambda x: x * trusted if x.dtype == lam.dtype else x, sol)
    back = None if request.scales is None else 1 / request.scales
    return rescaled(sol, back, request.A is None), point


def rescaled(sol: Solution, D: PerSample | None, own_dictionary: bool) -> Solution:
    """The same representation of the samples times ``D``.

    ``X = X Z + E`` is ``X D = (X D) (D^-1 Z D) + E D``.
    """
    if D is None:
        return sol
    D = jnp.where(D == 0, 1, D)  # Padding.
    V = sol.V / D[:, None] if own_dictionary else sol.V
    return dataclasses.replace(sol, V=V, W=sol.W * D, E=sol.E * D, dual=sol.dual / D)


def _cut_is_free(request: Request, data: Reduction, lam: Scalar) -> Scalar:
    """Whether the directions that may be mere rounding are too weak to matter at this ``lam``."""
    X, s, g = lax.stop_gradient(data.X), data.svd.s, request.error
    # A direction costs 1 if it is represented, or else its error.
    objective = jnp.minimum(1, lam * s**g.degree).sum()
    cost = g.dual_radius(X, lam, objective) * norm(s * data.svd.doubtful)
    return cost <= request.stop.tol / 4 * objective


def _start(request: Request, data: Reduction) -> Point | None:
    """Express an earlier solution in this reduction. A failed one gives a cold start."""
    if request.init is None:
        return None
    init = lax.stop_gradient(rescaled(request.init, request.scales, request.A is None))
    W = (data.svd.Vt @ init.V) @ init.W / data.Z_unit
    point = Point((W,), init.E / data.data_unit, init.dual * data.dictionary_unit)
    return jax.tree.map(lambda x: finite(x.astype(data.X.dtype)), point)
