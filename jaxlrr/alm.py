"""The augmented Lagrangian method of `jaxlrr.solve`, one step at a time.

All three functions work under ``jit``, ``scan``, ``vmap`` and ``grad``. A gradient passes through
every step taken, so a fixed number of them is a layer that can be trained.

>>> import jax
>>> state = init([[1.0, 2.0, 0.1], [0.1, 0.0, 3.0]], lam=0.4)
>>> state, sols = jax.lax.scan(lambda s, _: (s := step(s), solution(s)), state, length=10)
>>> sols.gap.shape, bool(sols.converged[-1])
((10,), True)
"""

import dataclasses
from typing import Any

import jax
from jax import lax

from jaxlrr._api.arguments import check_arguments
from jaxlrr._boundary import placed
from jaxlrr._compile import jit
from jaxlrr._linalg.svd import differentiable_svd
from jaxlrr._models import driver, units
from jaxlrr._models.algorithm_1 import Algorithm1, algorithm_1
from jaxlrr._models.driver import Arguments
from jaxlrr._models.lrr import lrr_model, lrr_solution
from jaxlrr._solution import Solution
from jaxlrr._solver import loop
from jaxlrr._solver.admm import Admm
from jaxlrr._solver.problem import Problem, reduce
from jaxlrr._tracing import varying_alike
from jaxlrr._types import DataLike, Scalar, ScalarLike

__all__ = ["State", "init", "solution", "step"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A problem and the iteration on it, as a pytree. Read it with `solution`."""

    _problem: Problem = dataclasses.field(repr=False)
    _stop: loop.Stop = dataclasses.field(repr=False)
    _valid: Scalar = dataclasses.field(repr=False)
    _run: loop.Run = dataclasses.field(repr=False)
    _method: Any = dataclasses.field(repr=False, metadata={"static": True})


def init(X: DataLike, lam: ScalarLike, **options: Any) -> State:
    """The state from which ``solve(X, lam, **options)`` starts.

    ``tol`` decides when a solution counts as converged. ``max_iter`` has no effect, since the
    caller decides when to stop.
    """
    return _init(check_arguments(X, lam, **options))


def step(state: State) -> State:
    """One iteration. After n of them the iterate is that of ``solve(..., max_iter=n)``.

    It steps on after convergence, where `jaxlrr.solve` would stop. And it is always the ADMM's,
    though on long data `jaxlrr.solve` tries the variational solver first.
    """
    return dataclasses.replace(_checked(state), _run=_step(state))


def solution(state: State) -> Solution:
    """The solution so far, with its objective and its gap. It costs about as much as a step.

    The status is ``MAX_ITER`` until the method's stopping rule is met.
    """
    return _solution(_checked(state))


def _checked(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from alm.init, but got {type(state).__name__}")
    if state._valid.ndim:
        raise ValueError(f"state is a stack of {state._valid.shape} states: use jax.vmap over it")
    return state


def _admm(problem: Problem, stop: loop.Stop) -> Admm:
    return Admm(lrr_model(problem), stop)


@placed
@jit
def _init(arguments: Arguments) -> State:
    arguments = driver.prepared(arguments)
    data = reduce(arguments.X, arguments.A, driver.factorised(arguments))
    # Only at the optimum can the derivative hold the factorisation constant.
    data = data._replace(svd=differentiable_svd(data.dictionary, data.svd))
    problem, valid = driver.problem_at(arguments, data, arguments.lam)
    method = Algorithm1 if arguments.solver.run is algorithm_1 else _admm
    first = method(problem, arguments.stop).init(units.start_from(arguments.init, data))
    run = loop.begin(first, arguments.stop)
    return varying_alike(State(problem, arguments.stop, valid, run, method))


@placed
@jit
def _step(state: State) -> loop.Run:
    method = state._method(state._problem, state._stop)
    return loop.advance(method.step, method.measure, state._stop, state._run)


@placed
@jit
def _solution(state: State) -> Solution:
    sol = state._method(state._problem, state._stop).solution(state._run)
    if state._method is _admm:
        data = state._problem.data
        sol = lrr_solution(state._problem, data.svd.Vt.T, data.B, *sol)
    sol = dataclasses.replace(sol, gap=lax.stop_gradient(sol.gap))
    return units.restored(sol, state._problem, 0, state._valid)
