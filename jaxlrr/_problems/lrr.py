"""Low-rank representation: the choice of its splitting."""

from jaxlrr._engine.implicit import optimum, turning
from jaxlrr._engine.loop import Stop
from jaxlrr._engine.splitting import Splitting
from jaxlrr._engine.task import Point, Task
from jaxlrr._problems.columnwise import Columnwise
from jaxlrr._problems.projection import Projection
from jaxlrr._solution import Solution


def splitting_for(task: Task) -> type[Splitting]:
    """The fast splitting wherever it applies."""
    rotates = not task.error.entrywise and task.noise is None and task.missing is None
    return Columnwise if rotates else Projection


def lrr(task: Task, init: Point | None, stop: Stop) -> Solution:
    """Minimise ``||Z||_* + lam g(E)`` subject to ``X = A Z + E``."""
    ((W,), E, Y), report = optimum(splitting_for(task), task, init, stop)
    V, B = turning(task.data.dictionary, task.data.svd.Vt.T, task.data.B, Y)
    return Solution(V, W, B, E, Y, *report)
