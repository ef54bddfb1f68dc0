"""What the caller asks of a clustering, and what the search decides."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxlrr._clustering.graph import Shape, block_width

#: The sparse graphs that the search tries. Few neighbours follow a curved class, and many are
#: steadier. The first is also what ``graph="neighbours"`` means.
NEIGHBOURS = 6, 20

#: Told the stage, how many of its parts are done, and how many it has.
Progress = Callable[[str, int, int], None]
Count = TypeVar("Count", int, Array)


class Report(Protocol):
    """`Progress` that first waits for the arrays ``after``, since JAX runs ahead of its work."""

    def __call__(self, stage: str, done: int, total: int, after: Any = None) -> None: ...


def ticker(report: Report, stage: str, total: int) -> Callable[[], None]:
    """Begin a stage. Each call of the result reports one more of its parts as done."""
    done = itertools.count(1)
    report(stage, 0, total)
    return lambda: report(stage, next(done), total)


class Plan(NamedTuple):
    """The static options. ``None`` leaves a choice to the search, if there is one."""

    power: float
    embedding: str
    max_dense: int
    drop_outliers: bool
    neighbours: int | None  # 0 for the dense graph.
    normalize: bool | None
    eigenvectors: int | None

    @property
    def is_papers(self) -> bool:
        """Whether, at a given ``lam``, the cut is Algorithm 2's."""
        return self.neighbours is None and self.eigenvectors is None

    def shape(self, k: int) -> Shape:
        """The graphs for up to ``k`` clusters. One shape serves a search and its winner."""
        vectors = max(self.eigenvectors or 0, half_again(k))
        return Shape(self.power, max(self.neighbours or 0, *NEIGHBOURS), block_width(vectors))


class Choice(NamedTuple):
    """One way to cluster."""

    lam: Array
    normalize: Array
    neighbours: Array
    eigenvectors: Array


def half_again(k: Count) -> Count:
    """The larger number of eigenvectors that the search tries."""
    return k + k // 2 + 1
