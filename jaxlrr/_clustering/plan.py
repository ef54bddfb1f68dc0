"""What a caller of `jaxlrr.cluster` has settled, and what is then chosen."""

from typing import Any, NamedTuple

from jaxlrr._backend.types import PerSample, Scalar


class Plan(NamedTuple):
    """The caller's options that are fixed in a program. ``None`` leaves a choice to the search."""

    k: int | None
    max_k: int  # It is k, if that is given.
    chooses_lam: bool
    kinds: tuple[int, ...]  # Of features, to choose from.
    normalize: bool | None
    neighbours: int | None  # 0 for the dense graph.
    eigenvectors: int | None
    subspace_dim: int | None
    flags_outliers: bool  # By their scores.
    power: float
    embedding: str
    max_dense: int
    views: tuple[int, ...]  # Their heights, if the data is several views that were joined.


class Given(NamedTuple):
    """The arrays that `jaxlrr.cluster` takes beyond those of a solve."""

    present: PerSample  # False where nothing was observed.
    flagged: PerSample  # As outliers, in advance.
    threshold: Scalar | None  # None for the automatic one.
    seed: Scalar


class Choice(NamedTuple):
    """One way to cluster. Its fields are Python values in the search, and arrays after it."""

    lam: Any
    kind: Any  # Of features.
    normalize: Any
    neighbours: Any
    eigenvectors: Any
