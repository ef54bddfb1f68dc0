"""Low-rank representation: the choice of its splitting, and the default method on that."""

import jax.numpy as jnp
from jax import lax

from jaxlrr._models.any_error import Affine, AnyError
from jaxlrr._models.columnwise import Columnwise
from jaxlrr._models.penalised import Penalised
from jaxlrr._models.projection import Projection
from jaxlrr._solution import DenseSolution, Report, Solution
from jaxlrr._solver import admm
from jaxlrr._solver.certificate import certify
from jaxlrr._solver.implicit import differentiable_basis, optimum
from jaxlrr._solver.loop import Run, Stop
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import Splitting
from jaxlrr._types import ColumnBasis, Data, RowBasis, Scalar


def splitting_for(problem: Problem, shift: Data | None = None) -> Splitting:
    """The fast splitting wherever it applies, wrapped in that for penalties if there are any."""
    plain: type[Splitting] = Columnwise
    if problem.centre is not None:
        plain = Affine
    elif problem.terms.error:
        plain = AnyError
    elif problem.error.entrywise or problem.noise is not None or problem.missing is not None:
        plain = Projection
    if problem.terms.penalties:
        return Penalised(problem, shift, plain(problem, shift))
    return plain(problem, shift)


def lrr(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Minimise ``||Z||_* + lam g(E)`` subject to ``X = A Z + E``, with the problem's terms."""
    (point, report), data = optimum(splitting_for, problem, init, stop), problem.data
    V, B = differentiable_basis(data.dictionary, data.svd.Vt.T, data.B, point.Y)
    return _solution(problem, V, B, point, report)


class Admm:
    """The steps of `lrr`, one at a time."""

    def __init__(self, problem: Problem, stop: Stop) -> None:
        self.problem, self.stop, self.splitting = problem, stop, splitting_for(problem)

    def init(self, start: Point | None) -> admm.State:
        return admm.init(self.splitting, self.splitting.start(start))

    def step(self, state: admm.State) -> tuple[admm.State, Scalar]:
        return admm.step(self.splitting, self.stop, state)

    def measure(self, state: admm.State, movement: Scalar) -> tuple[admm.State, Scalar]:
        return admm.measure(self.splitting, self.stop, jnp.inf, state, movement)

    def solution(self, run: Run) -> Solution:
        """Certify the last iterate. Before the first step, that is the one at the start."""
        splitting, state, data = self.splitting, run.state, self.problem.data
        iterate = lax.cond(
            run.steps == 0, lambda: admm.at_start(splitting, state), lambda: state.iterate
        )
        certificate, error = certify(splitting, iterate, self.stop.tol)
        error = error if splitting.is_convex else run.estimate
        run = run._replace(state=state._replace(iterate=iterate, certificate=certificate))
        point, report = admm.result(splitting, self.stop, run._replace(error=error))
        return _solution(self.problem, data.svd.Vt.T, data.B, point, report)


def _solution(
    problem: Problem, V: RowBasis, B: ColumnBasis, point: Point, report: Report
) -> Solution:
    (W,), E, Y = point
    if problem.terms.penalties:  # Then W is all of Z.
        identity = jnp.eye(len(W), dtype=W.dtype)
        return DenseSolution(identity, W, problem.data.dictionary, E, Y, *report)
    return Solution(V, W, B, E, Y, *report)
