"""What the caller asks of a clustering, and what the search decides."""

from typing import NamedTuple

from jax import Array

from jaxlrr._cluster.graph import NEIGHBOURS, GraphOptions, width_for
from jaxlrr._types import PerSample, Scalar


class Plan(NamedTuple):
    """The caller's options that are fixed in a program. ``None`` leaves a choice to the search."""

    power: float
    embedding: str
    max_dense: int
    flags_outliers: bool  # By their scores.
    kinds: tuple[int, ...]  # Of features, to choose from.
    neighbours: int | None  # 0 for the dense graph.
    normalize: bool | None
    eigenvectors: int | None
    views: tuple[int, ...]  # Their heights, if the data is several views that were joined.

    def graph_options(self, k: int = 1) -> GraphOptions:
        """The options of the graphs for up to ``k`` clusters. To extend a cut, any will do."""
        most = max(self.neighbours or 0, *NEIGHBOURS)
        return GraphOptions(self.power, self.embedding, most, width_for(self.eigenvectors or k))


class Given(NamedTuple):
    """The arrays that `jaxlrr.cluster` takes beyond those of a solve."""

    present: PerSample  # False for padding, and where nothing was observed.
    flagged: PerSample  # As outliers, in advance.
    threshold: Scalar | None  # None for the automatic one.
    subspace_dim: Scalar  # 0 if it is not known.
    seed: Scalar


class Choice(NamedTuple):
    """One way to cluster."""

    lam: Array
    kind: Array  # Of features.
    normalize: Array
    neighbours: Array
    eigenvectors: Array
