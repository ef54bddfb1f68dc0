"""`minimize`: any convex model, from its objective."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxlrr._backend.derivatives import nan_unless
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced, precise
from jaxlrr._backend.types import Blocks, Scalar, record, static, structure
from jaxlrr._boundary import checks
from jaxlrr._boundary.devices import on_input_devices
from jaxlrr._linalg.basics import eps, pseudorandom_like
from jaxlrr._minimize.affine_maps import Found, Objective, analyse, objective_model
from jaxlrr._solver.implicit import optimum
from jaxlrr._solver.loop import Stop, checked_stop
from jaxlrr._solver.penalty import (
    MAX_ENTRIES,
    Applied,
    Terms,
    checked_term,
    name_of,
    norm_term,
    trace_with_data,
)
from jaxlrr._solver.status import Report, Result, Status
from jaxlrr._solver.terms import Term

# What can be wrong with the values in a term, in the order in which `_faults` tests it.
_FAULTS = (
    "has a weight that is negative or not finite, but a convex objective needs weights >= 0",
    "has an argument that holds NaN or inf. Replace any missing entries by zero, and mask them",
    "has an argument that is not an affine function of the unknowns. It may add them, multiply "
    "them by constants, and index or reshape them, but not multiply them together or take abs",
)


@record
class Minimum(Result):
    """The result of `minimize`.

    Attributes:
        x: The minimiser, with the structure of ``x0``.
        objective: Its objective. Constraints add nothing to that.
        gap: The relative duality gap, with an allowance for rounding. The optimum lies within
            ``gap * objective`` of ``objective``. It is infinite where there is no certificate.
        residual: The greatest relative violation of a constraint, or zero if there is none.
        iterations: The number of steps taken.
        status: A `Status`. After invalid input every number is NaN.
        converged: Whether ``gap`` is within ``tol`` or, without a certificate, the residuals are.
    """

    x: Any
    residual: Scalar
    objective: Scalar
    gap: Scalar
    iterations: Scalar
    status: Scalar


def minimize(
    objective: Callable[..., Terms],
    x0: Any,
    args: Sequence[Any] = (),
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    max_entries: float = MAX_ENTRIES,
) -> Minimum:
    """Minimise a sum of convex terms, each of an affine function of the unknowns.

    It works under ``jit`` and ``vmap``. The minimiser and the objective are differentiable in
    ``args``, and in whatever ``objective`` closes over. `jaxlrr.alm.init_minimize` takes the same
    steps one at a time.

    The result has a duality gap if each unknown has a norm of its own, such as ``nuclear(Z)`` or
    ``l1(S)``, and the point meets every constraint. A constraint on an unknown itself is met
    exactly, and any other only to ``residual``. Without a gap, the iteration stops when its
    residuals are within ``tol``, which proves nothing, and ``gap`` is infinite.

    Args:
        objective: ``objective(x, *args)`` gives the terms. Calling a convex `Penalty` on an array
            gives one. Terms add, and a number >= 0 scales one. See `jaxlrr.penalties`.
        x0: Where to start: an array, or any pytree of arrays. Zeros will do.
        args: Further arguments. New arrays or floats here do not compile again.
        tol: The relative gap, or residual, to reach: 1e-4 in float32 and 1e-6 in float64.
        max_iter: The most steps: 20,000 by default.
        max_entries: Refuse a model whose terms' arguments, or whose unknowns, have more entries
            than this in all. The solver holds some thirty copies of them.

    >>> from jaxlrr.penalties import l21, nuclear
    >>> X = jnp.array([[1.0, 2.0, 0.0], [0.0, 0.0, 3.0]])
    >>> found = minimize(lambda Z: nuclear(Z) + 10 * l21(X - X @ Z), jnp.zeros((3, 3)))
    >>> bool(found.converged), round(float(found.objective), 3)
    (True, 2.0)
    """
    return _minimize(checked_objective(objective, x0, args, tol, max_iter, max_entries))


@structure
class Checked:
    """The arguments of `minimize`, once they are checked."""

    problem: Objective
    stop: Stop
    valid: Scalar
    unknowns: Any = static()  # The structure of x0.

    def result(self, found: Found, report: Report) -> Minimum:
        """The result in the caller's structure, or NaN."""
        status = jnp.where(self.valid, report.status, int(Status.INVALID_INPUT))
        numbers = found.x, found.residual, report.objective, report.gap
        x, residual, objective, gap = jax.tree.map(lambda x: nan_unless(self.valid, x), numbers)
        x = jax.tree.unflatten(self.unknowns, x)
        return Minimum(x, residual, objective, gap, report.iterations, status)


@on_input_devices
@jit
def _minimize(checked: Checked) -> Minimum:
    stop = checked.stop.only_if(checked.valid)
    return checked.result(*optimum(objective_model, analyse(checked.problem), None, stop))


@precise
def checked_objective(
    objective: Callable[..., Terms],
    x0: Any,
    args: Sequence[Any],
    tol: Any,
    max_iter: Any,
    max_entries: float,
) -> Checked:
    """Trace the objective anew, so that what it closes over is never stale, and check each term."""
    if not callable(objective):
        raise TypeError(f"objective must be a function of the unknowns, but got {objective!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (X, lam), but got {type(args).__name__}")
    named, unknowns = jax.tree.flatten_with_path(x0)
    names = ["x0" + jax.tree_util.keystr(path) for path, _ in named]
    _check_size("unknowns", [leaf for _, leaf in named], max_entries)
    x = [checks.real(name, leaf, None) for name, (_, leaf) in zip(names, named, strict=True)]

    def terms_at(x: Sequence[Array], args: Any) -> list[Applied]:
        found = objective(jax.tree.unflatten(unknowns, x), *args)
        if not isinstance(found, Terms):
            raise TypeError(
                "objective must return a sum of terms, such as nuclear(Z) + lam * l21(X - X @ Z), "
                f"but it returns {type(found).__name__}"
            )
        return found.each

    shapes = jax.eval_shape(lambda x: [term.argument for term in terms_at(x, args)], x)
    _check_size("arguments of the terms", shapes, max_entries)
    applied = terms_at(jax.device_put(x), args)
    labels = [f"term {i} ({name_of(term.penalty)})" for i, term in enumerate(applied, 1)]
    dtype = jnp.result_type(*x, *(term.argument for term in applied))
    x = [checks.real(name, leaf, None, dtype) for name, leaf in zip(names, x, strict=True)]

    def arguments(args: Any, *x: Array) -> Blocks:
        return tuple(term.argument.astype(dtype) for term in terms_at(x, args))

    def parameters(*x: Array) -> list[Any]:
        return [(term.argument, (term.weight, term.penalty.args)) for term in terms_at(x, args)]

    uses = _unknowns_in_terms(parameters, x, names, labels)
    terms = tuple(_term(term, label, dtype) for term, label in zip(applied, labels, strict=True))
    problem = Objective(terms, trace_with_data(arguments, args, *x), tuple(x), uses)
    if not _has_constant_derivative(problem, slice(None)):
        label = next(x for i, x in enumerate(labels) if not _has_constant_derivative(problem, i))
        raise ValueError(f"{label} {_FAULTS[-1]}")
    faults = _faults(problem)
    if not is_traced(faults):
        for term, fault in np.argwhere(jax.device_get(faults))[:1]:
            raise ValueError(f"{labels[term]} {_FAULTS[fault]}")
    valid = ~faults.any() & jnp.array([getattr(term, "fault", 0) == 0 for term in terms]).all()
    return Checked(problem, checked_stop(tol, max_iter, dtype, 20_000), valid, unknowns)


def _check_size(what: str, arrays: list[Any], max_entries: float) -> None:
    if (entries := sum(math.prod(np.shape(array)) for array in arrays)) > max_entries:
        raise ValueError(
            f"the {what} have {entries:,} entries, too many for max_entries={max_entries:,.0f}: "
            "raise that if there is memory for thirty copies, or use a dictionary of fewer atoms"
        )


def _has_constant_derivative(problem: Objective, terms: int | slice) -> bool:
    """Whether the program for these terms' derivative ignores the point at which it is taken.

    That finds a kink wherever it lies, and under ``jit`` too. A step, as in ``round`` or ``sign``,
    has the derivative zero, and is left to `_faults`.
    """

    def derivative(x: Blocks, direction: Blocks) -> Any:
        return jax.jvp(problem.arguments, x, direction)[1][terms]

    def at_each_point(x: Blocks) -> Any:
        return jax.vmap(derivative, (0, None), out_axes=None)(tuple(part[None] for part in x), x)

    try:
        jax.eval_shape(at_each_point, problem.x0)
    except ValueError:  # vmap says that the result depends on the point.
        return False
    return True


def _term(applied: Applied, label: str, dtype: Any) -> Term:
    """The solver's term for one of the caller's."""
    penalty, weight, argument = applied
    if np.ndim(weight):
        raise ValueError(
            f"{label} must be scaled by one number, but its weight has the shape "
            f"{np.shape(weight)}: to weigh each entry, multiply its argument"
        )
    if jnp.iscomplexobj(argument) or not argument.size:
        raise ValueError(f"{label} needs a real argument with entries: got {jax.typeof(argument)}")
    weight = jnp.asarray(weight, dtype)
    if norm := norm_term(penalty._name, argument, weight, "graded"):
        return norm
    return dataclasses.replace(checked_term(label, penalty, argument.shape, dtype), weight=weight)


def _unknowns_in_terms(
    parameters: Callable[..., list[Any]], x: list[Array], names: list[str], labels: list[str]
) -> tuple[tuple[int, ...], ...]:
    """For each term, the unknowns that its argument is computed from. Each must be in some term."""
    program, results = jax.make_jaxpr(parameters, return_shape=True)(*x)
    sources = {variable: {u} for u, variable in enumerate(program.jaxpr.invars)}

    def sources_of(variables: Sequence[Any]) -> set[int]:
        return set().union(*(sources.get(v, ()) for v in variables if not isinstance(v, Literal)))

    for equation in program.jaxpr.eqns:
        sources |= dict.fromkeys(equation.outvars, sources_of(equation.invars))
    uses, outputs = [], jax.tree.unflatten(jax.tree.structure(results), program.jaxpr.outvars)
    for label, (argument, others) in zip(labels, outputs, strict=True):
        if sources_of(jax.tree.leaves(others)):
            raise ValueError(f"{label} has a weight or a parameter that depends on the unknowns")
        uses.append(tuple(sorted(sources_of([argument]))))
    for u in set(range(len(x))).difference(*uses):
        raise ValueError(f"the unknown {names[u]} is in no term, so nothing determines it")
    return tuple(uses)


@on_input_devices
@jit
def _faults(problem: Objective) -> Array:
    """For each term, whether it has each of the `_FAULTS`."""
    problem = lax.stop_gradient(problem)
    b, K, _ = problem.whole_map()

    def is_nonlinear_at(size: Scalar) -> Array:
        x = tuple(size * pseudorandom_like(x, seed=u) for u, x in enumerate(problem.x0))
        each = zip(problem.arguments(*x), K(x), b, strict=True)
        misses = [(abs(z - Kx - b).max(), abs(Kx).max() + abs(b).max()) for z, Kx, b in each]
        return jnp.stack([~(miss <= 1000 * eps(size) * scale) for miss, scale in misses])

    is_nonlinear = lax.map(is_nonlinear_at, jnp.array([1e-3, -1, 1e5], b[0].dtype)).any(0)
    weights = jnp.stack([term.weight for term in problem.terms])  # type: ignore[attr-defined]
    is_infinite = jnp.stack([~jnp.isfinite(x).all() for x in b])
    return jnp.stack([~(jnp.isfinite(weights) & (weights >= 0)), is_infinite, is_nonlinear], 1)
