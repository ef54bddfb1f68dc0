"""What the caller asks of a clustering, and what the search decides."""

from typing import NamedTuple, TypeVar

from jax import Array

from jaxlrr._clustering.graph import Shape, block_width
from jaxlrr._tracing import constant

#: The sparse graphs that the search tries. Few neighbours follow a curved class, and many are
#: steadier. The first is also what ``graph="neighbours"`` means.
NEIGHBOURS = 6, 20

Count = TypeVar("Count", int, Array)


class Plan(NamedTuple):
    """The static options. ``None`` leaves a choice to the search, if there is one."""

    power: float
    embedding: str
    max_dense: int
    drop_outliers: bool
    features: tuple[str, ...]  # The kinds to choose from.
    neighbours: int | None  # 0 for the dense graph.
    normalize: bool | None
    eigenvectors: int | None
    of_views: bool = False  # Whether the data is joined views, for which fewer ways are tried.

    @property
    def is_papers(self) -> bool:
        """Whether, at a given ``lam``, the cut is Algorithm 2's."""
        return self.features == ("linear",) and self.neighbours is self.eigenvectors is None

    def shape(self, k: int) -> Shape:
        """The graphs for up to ``k`` clusters. One shape serves a search and its winner."""
        vectors = max(self.eigenvectors or 0, half_again(k))
        return Shape(self.power, max(self.neighbours or 0, *NEIGHBOURS), block_width(vectors))

    def as_given(self, lam: Array, k: Array) -> "Choice":
        """The choice when there is no search."""
        index, neighbours = constant(0, "int32"), constant(self.neighbours or 0, "int32")
        count = k if self.eigenvectors is None else constant(self.eigenvectors, "int32")
        return Choice(lam, index, constant(self.normalize, bool), neighbours, count)


class Choice(NamedTuple):
    """One way to cluster."""

    lam: Array
    features: Array  # An index into the plan's.
    normalize: Array
    neighbours: Array
    eigenvectors: Array


def half_again(k: Count) -> Count:
    """The larger number of eigenvectors that the search tries."""
    return k + k // 2 + 1
