"""Low-rank representation: the choice of its splitting."""

from jaxlrr._models.columnwise import Columnwise
from jaxlrr._models.projection import Projection
from jaxlrr._solution import Solution
from jaxlrr._solver.implicit import differentiable_basis, optimum
from jaxlrr._solver.loop import Stop
from jaxlrr._solver.problem import Point, Problem
from jaxlrr._solver.splitting import Splitting


def splitting_for(problem: Problem) -> type[Splitting]:
    """The fast splitting wherever it applies."""
    rotates = not problem.error.entrywise and problem.noise is None and problem.missing is None
    return Columnwise if rotates else Projection


def lrr(problem: Problem, init: Point | None, stop: Stop) -> Solution:
    """Minimise ``||Z||_* + lam g(E)`` subject to ``X = A Z + E``."""
    ((W,), E, Y), report = optimum(splitting_for(problem), problem, init, stop)
    V, B = differentiable_basis(problem.data.dictionary, problem.data.svd.Vt.T, problem.data.B, Y)
    return Solution(V, W, B, E, Y, *report)
