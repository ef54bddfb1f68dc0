"""The whole pipeline: choose ``lam`` and ``k``, solve, and label."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrr._api.requests import request
from jaxlrr._clustering import search
from jaxlrr._clustering.cut import EMBEDDINGS, width_for
from jaxlrr._clustering.eigenvectors import MAX_DENSE
from jaxlrr._clustering.embedding import Factors
from jaxlrr._clustering.predict import predict
from jaxlrr._clustering.search import Candidates
from jaxlrr._clustering.segment import Settings, segment
from jaxlrr._door import checks, door
from jaxlrr._engine.task import reduce
from jaxlrr._math.norms import ErrorNorm
from jaxlrr._math.tracing import compiled, is_traced
from jaxlrr._problems.frame import Request, fit
from jaxlrr._solution import Solution, Status
from jaxlrr._types import DataLike, Numbers, PerSample, Scalar, ScalarLike

_predict, _reduce = door(predict), compiled(reduce)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Clustering:
    """The result of `cluster`.

    Attributes:
        labels: The cluster of each sample, in order of first appearance. It is -1 for a flagged
            outlier, and for every sample when ``status`` says that nothing could be clustered.
        k: The number of clusters, given or estimated.
        lam: The weight of the error, given or chosen.
        outlier_scores: The length of each column of ``E``.
        outlier_threshold: The score above which samples were flagged; infinite if there is none.
        status: The solver's `Status`, or ``ZERO_REPRESENTATION`` if ``lam`` was too small.
        solution: The solution at ``lam``.
        candidates: The table of the search, if ``lam`` was chosen.
    """

    labels: PerSample
    k: Scalar
    lam: Scalar
    outlier_scores: PerSample = dataclasses.field(repr=False)
    outlier_threshold: Scalar
    status: Scalar
    solution: Solution
    candidates: Candidates | None = dataclasses.field(repr=False)
    _error: ErrorNorm = dataclasses.field(repr=False, metadata={"static": True})
    _width: int = dataclasses.field(repr=False, metadata={"static": True})

    def predict(self, X: DataLike) -> tuple[Array, Array]:
        """Labels and outlier scores for the columns of ``X``, without solving again.

        A new sample joins the cluster whose subspace is nearest. Its score is the error that the
        fitted model leaves, on the scale of `outlier_scores`; above `outlier_threshold`, its
        label is -1.
        """
        if self.labels.ndim != 1:
            raise ValueError("this is a stack of results: use jax.vmap over it")
        X, d = checks.matrix("X", X, self.lam.dtype), len(self.solution.E)
        if len(X) != d:
            raise ValueError(
                f"X must have the {d} rows of the fitted data, but its shape is {X.shape}"
            )
        fitted = self.solution, self.labels, self.k, self.lam, self.outlier_threshold
        return _predict(X, *fitted, error=self._error, width=self._width)


def cluster(
    X: DataLike,
    k: int | None = None,
    lam: ScalarLike | None = None,
    *,
    key: Array | None = None,
    power: float = 4,
    subspace_dim: int | None = None,
    outliers: Numbers | str | None = None,
    embedding: str = "unit",
    max_k: int = 50,
    max_dense: int = MAX_DENSE,
    **options: Any,
) -> Clustering:
    """Segment the columns of ``X`` into subspaces (Algorithm 2), in time linear in their number.

    Outside ``jit``, any status but ``CONVERGED`` also raises a ``RuntimeWarning``.

    Args:
        X: The d x n data. Samples are columns.
        k: The number of subspaces. By default it is estimated, from 2 to ``max_k``.
        lam: The weight of the error. By default 16 values across `lam_range` are tried, and the
            one with the least ambiguous clusters wins.
        key: Seeds k-means and any sampling.
        power: The exponent of the `affinity`.
        subspace_dim: The largest dimension of a subspace, if known: 4 for rigid motions. It
            helps the choice of ``lam``.
        outliers: The samples to leave out, with label -1: ``"auto"``, a threshold on the outlier
            scores, or a boolean mask. By default every sample gets a cluster.
        embedding: As in `spectral_clustering`.
        max_k: The largest estimate of ``k``.
        max_dense: Past this many samples, use landmarks in place of the n x n affinity.
        options: Passed to `solve`. A ``dictionary`` needs both ``k`` and ``lam``.

    >>> cluster([[1, 2, 3, 0, 0, 0], [0, 0, 0, 3, 1, 2]]).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    checked = request(X, 1 if lam is None else lam, **options)
    d, n = checked.X.shape
    max_k = min(checks.integer("max_k", max_k, 1), n)
    k = None if k is None else checks.integer("k", k, 1, n)
    if subspace_dim is not None:
        subspace_dim = checks.integer("subspace_dim", subspace_dim, 1, d)
    if checked.A is not None and (k is None or lam is None):
        raise ValueError("with a dictionary, give both k and lam")
    settings = Settings(
        checks.exponent("power", power),
        checks.option("embedding", embedding, EMBEDDINGS),
        checks.integer("max_dense", max_dense, 1),
        width_for(max_k if k is None else k),
        outliers is not None,
    )
    # Labels settle long before the objective does.
    quick = options.get("tol") is None and options.get("method", "admm") == "admm"
    result = _cluster(
        checked,
        None if k is None else np.int32(k),
        *_outlier_rule(outliers, checked.X),
        np.array(1e-4, checked.X.dtype) if quick else checked.stop.tol,
        max_k,
        subspace_dim,
        checks.random_key(key),
        settings=settings,
        choose_lam=lam is None,
    )
    if not is_traced(result.status) and int(result.status) != Status.CONVERGED:
        warnings.warn(Status(int(result.status)).message, RuntimeWarning, stacklevel=2)
    return result


@door
def _cluster(
    checked: Request,
    k: Any,
    flagged: PerSample,
    threshold: Scalar | None,
    search_tol: Any,
    max_k: int,
    subspace_dim: int | None,
    key: Array,
    *,
    settings: Settings,
    choose_lam: bool,
) -> Clustering:
    data, candidates = _reduce(checked.X, checked.A, checked.stop.tol, checked.low), None
    if k is None or choose_lam:
        quick = dataclasses.replace(checked, stop=checked.stop._replace(tol=search_tol))
        survey = search.survey(quick, data, flagged, key, settings=settings)
        if k is None:
            k = search.vote_on_k(survey, max_k)
            settings = settings if is_traced(k) else settings._replace(width=width_for(int(k)))
        if choose_lam:
            lam, candidates = search.choose_lam(survey, k, subspace_dim, key, settings=settings)
            checked = dataclasses.replace(checked, lam=lam)
    sol = fit(checked, data)
    Z = Factors(sol.V if checked.A is None else None, sol.W)
    labels, scores, threshold, status = segment(
        checked.X, Z, sol.E, sol.status, flagged, threshold, k, key, settings=settings
    )
    found = labels, jnp.asarray(k), jnp.asarray(checked.lam), scores, threshold, status
    return Clustering(*found, sol, candidates, checked.error, settings.width)


def _outlier_rule(outliers: Numbers | str | None, X: Array) -> tuple[Any, Any]:
    """The samples flagged in advance, and the threshold, or ``None`` for the automatic one."""
    nobody, never = np.zeros(X.shape[1], bool), np.array(np.inf, X.dtype)
    if outliers is None:
        return nobody, never
    if isinstance(outliers, str):
        checks.option("outliers", outliers, ("auto",))
        return nobody, None
    mask: Any = outliers if isinstance(outliers, Array) else np.asarray(outliers)
    if mask.ndim == 0 and mask.dtype != bool:
        return nobody, checks.positive("outliers", outliers, X.dtype, or_zero=True)
    if mask.dtype != bool or mask.shape != X.shape[1:]:
        raise ValueError(
            f"outliers must be 'auto', a threshold or {X.shape[1]} booleans, "
            f"but it has shape {mask.shape} and dtype {mask.dtype}"
        )
    return mask, never
