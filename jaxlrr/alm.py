"""The augmented Lagrangian method of `jaxlrr.solve` and `jaxlrr.minimize`, one step at a time.

All its functions work under ``jit``, ``scan``, ``vmap`` and ``grad``. A gradient passes through
every step taken, so a fixed number of them is a layer that can be trained.

>>> import jax
>>> state = init([[1.0, 2.0, 0.1], [0.1, 0.0, 3.0]], lam=0.4)
>>> state, sols = jax.lax.scan(lambda s, _: (s := step(s), solution(s)), state, length=10)
>>> sols.gap.shape, bool(sols.converged[-1])
((10,), True)
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from jaxlrr._backend.engine import varying_alike
from jaxlrr._backend.programs import jit
from jaxlrr._backend.types import Numbers, Scalar, ScalarLike, static, structure
from jaxlrr._boundary import checks
from jaxlrr._boundary.devices import on_input_devices
from jaxlrr._linalg.svd import differentiable_svd
from jaxlrr._lrr.algorithm_1 import Algorithm1, algorithm_1
from jaxlrr._lrr.arguments import check_arguments
from jaxlrr._lrr.models import lrr_model, lrr_solution
from jaxlrr._lrr.problem import Problem, reduce, restore_units, start_from
from jaxlrr._lrr.routes import driver
from jaxlrr._lrr.routes.driver import Arguments
from jaxlrr._minimize.affine_maps import analyse, objective_model
from jaxlrr._minimize.api import Checked, checked_objective
from jaxlrr._solver import loop
from jaxlrr._solver.admm import Admm
from jaxlrr._solver.penalty import MAX_ENTRIES

__all__ = ["State", "init", "init_minimize", "solution", "step"]


@structure
class State:
    """A problem and the iteration on it, as a pytree. Read it with `solution`."""

    _problem: Problem | Checked
    _stop: loop.Stop
    _valid: Scalar
    _run: loop.Run
    _is_algorithm_1: bool = static(default=False)


def init(X: Numbers, lam: ScalarLike, **options: Any) -> State:
    """The state from which ``solve(X, lam, **options)`` starts.

    ``tol`` decides when a solution counts as converged. ``max_iter`` has no effect, since the
    caller decides when to stop.
    """
    return _init(check_arguments(X, lam, **options))


def init_minimize(
    objective: Callable[..., Any],
    x0: Any,
    args: Sequence[Any] = (),
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    max_entries: float = MAX_ENTRIES,
) -> State:
    """The state from which ``minimize(objective, x0, args)`` starts, with options as in `init`."""
    return _init_minimize(checked_objective(objective, x0, args, tol, max_iter, max_entries))


def step(state: State) -> State:
    """One iteration. After n of them the iterate is that of ``solve(..., max_iter=n)``.

    It steps on after convergence, where `jaxlrr.solve` would stop. And it is always the ADMM's,
    though on long data `jaxlrr.solve` tries the variational solver first.
    """
    return dataclasses.replace(_checked(state), _run=_step(state))


def solution(state: State) -> Any:
    """The `jaxlrr.Solution` so far, or the `jaxlrr.Minimum`. It costs about as much as a step.

    The status is ``MAX_ITER`` until the method's stopping rule is met.
    """
    return _solution(_checked(state))


def _checked(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from alm.init, but got {type(state).__name__}")
    checks.single("state", state._valid)
    return state


def _method(problem: Problem | Checked, stop: loop.Stop, is_algorithm_1: bool = False) -> Any:
    if isinstance(problem, Checked):
        return Admm(objective_model(problem.problem), stop)
    return Algorithm1(problem, stop) if is_algorithm_1 else Admm(lrr_model(problem), stop)


@on_input_devices
@jit
def _init(arguments: Arguments) -> State:
    arguments, stop = driver.prepare(arguments), arguments.stop
    data = reduce(arguments.X, arguments.A, driver.factorise_dictionary(arguments))
    # Only at the optimum can the derivative hold the factorisation constant.
    data = data._replace(svd=differentiable_svd(data.dictionary, data.svd))
    problem, valid = driver.problem_at(arguments, data, arguments.lam)
    is_algorithm_1 = arguments.solver.run is algorithm_1
    first = _method(problem, stop, is_algorithm_1).init(start_from(arguments.init, data))
    return varying_alike(State(problem, stop, valid, loop.begin(first, stop), is_algorithm_1))


@on_input_devices
@jit
def _init_minimize(checked: Checked) -> State:
    checked, stop = dataclasses.replace(checked, problem=analyse(checked.problem)), checked.stop
    run = loop.begin(_method(checked, stop).init(None), stop)
    return varying_alike(State(checked, stop, checked.valid, run))


@on_input_devices
@jit
def _step(state: State) -> loop.Run:
    method = _method(state._problem, state._stop, state._is_algorithm_1)
    return loop.advance(method.step, method.measure, state._stop, state._run)


@on_input_devices
@jit
def _solution(state: State) -> Any:
    problem = state._problem
    found = _method(problem, state._stop, state._is_algorithm_1).solution(state._run)
    if isinstance(problem, Checked):
        found = problem.result(*found)
    else:
        if not state._is_algorithm_1:
            found = lrr_solution(problem, problem.data.svd.Vt.T, problem.data.B, *found)
        found = restore_units(found, problem, 0, state._valid)
    return dataclasses.replace(found, gap=lax.stop_gradient(found.gap))
