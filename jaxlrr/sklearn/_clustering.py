"""`jaxlrr.cluster` as an estimator."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxlrr._boundary import checks
from jaxlrr._boundary.checks import as_array
from jaxlrr._boundary.progress import Progress, reporter
from jaxlrr._boundary.sources import Source
from jaxlrr._boundary.views import are_views
from jaxlrr._clustering.api import cluster
from jaxlrr._clustering.fitted.model import FittedModel
from jaxlrr._clustering.fitting import LARGE, cluster_in_blocks, predict_in_blocks
from jaxlrr._lrr.routes.driver import Route, choose_route
from jaxlrr._solver.status import Status
from jaxlrr.sklearn._shared import key_for, unchanged_if_it_fails

_RULES = {
    "dtype": [np.float64, np.float32],
    "accept_sparse": "csr",
    "ensure_all_finite": "allow-nan",
}


class LowRankSubspaceClustering(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """Cluster the rows of ``X`` by the subspace that each lies near. NaN is a missing entry.

    ``X`` can also be a list of views, each with the same rows.

    Args:
        n_clusters: The number of subspaces, or ``None`` to estimate it.
        lam: The weight of the error, or ``None`` to choose it.
        random_state: Seeds the choice of samples. ``None`` is a fixed seed.
        features, graph, normalize, eigenvectors, weights, progress: As in `jaxlrr.cluster`.
        error, power, subspace_dim, outliers, tol, max_iter: Likewise.

    Attributes:
        labels_: The cluster of each sample, or -1 for a flagged outlier.
        n_clusters_: The number of clusters, given or estimated.
        lam_: The weight of the error, given or chosen.
        outlier_scores_: The length of each sample's error.
        corrected_: The samples without their errors, and with their gaps filled, in rows.
        n_iter_: The solver's steps.
        result_: The whole `jaxlrr.Clustering`. In blocks, it is that of a sample of the rows.
        model_: In blocks, the `jaxlrr.FittedModel` of all the rows' features. Otherwise ``None``.

    >>> rows = [[1, 0], [2, 0], [3, 0], [0, 3], [0, 1], [0, 2]]
    >>> LowRankSubspaceClustering(n_clusters=2, lam=10.0).fit(rows).predict([[0, 9]]).tolist()
    [1]
    """

    model_: FittedModel | None

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        lam: float | None = None,
        features: str | None = None,
        graph: str | int | None = None,
        normalize: bool | None = None,
        eigenvectors: int | None = None,
        weights: Any = None,
        error: str = "l21",
        power: float = 4,
        subspace_dim: int | None = None,
        outliers: float | str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        progress: bool | Progress = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.lam = lam
        self.features = features
        self.graph = graph
        self.normalize = normalize
        self.eigenvectors = eigenvectors
        self.weights = weights
        self.error = error
        self.power = power
        self.subspace_dim = subspace_dim
        self.outliers = outliers
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.progress = progress

    @unchanged_if_it_fails
    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of ``X``. ``y`` is ignored.

        A memory map or an HDF5 dataset of over 128 MB is read in blocks, as is a function that
        yields blocks of rows. That needs l21 errors and no gaps.
        """
        options = self.get_params()
        k, state = options.pop("n_clusters"), options.pop("random_state")
        key = key_for(state)
        if callable(X) and self.error != "l21":
            raise ValueError(f"data in blocks needs error='l21', but got {self.error!r}")
        if _comes_in_blocks(X) and self.error == "l21":
            return self._fit_in_blocks(self._source(X, reset=True), k=k, key=key, **options)
        X, mask = self._columns(X, reset=True)
        if k is not None:
            n = X[0].shape[-1]
            checks.integer(f"n_clusters, for n_samples={n},", k, 1, n)
        self.result_ = result = cluster(X, k, mask=mask, key=key, **options)
        self.labels_, self.model_ = np.array(result.labels), None
        self.n_clusters_, self.lam_ = int(result.k), float(result.lam)
        self.outlier_scores_ = np.array(result.outlier_scores)
        self.n_iter_ = int(result.solution.iterations)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The nearest cluster of each row of ``X``, or -1 for an outlier. It can come in blocks."""
        check_is_fitted(self)
        if not _comes_in_blocks(X):
            X, mask = self._columns(X, reset=False)
            return np.array(self.result_.predict(X, mask=mask)[0])
        if self.result_._joined is not None:
            raise ValueError("X must be a list of views, as the fitted data was")
        source, n = self._source(X, reset=False), 0 if callable(X) else len(X)
        with reporter(self.progress) as report:
            return predict_in_blocks(self.result_, source, n, report)[0]

    def transform(self, X: Any) -> np.ndarray:
        """The embedding of each row of ``X``, at unit length. It is as wide as Z's rank.

        The affinity of two samples is a power of the inner product of their embeddings.
        """
        check_is_fitted(self)
        X, mask = self._columns(X, reset=False)
        return self.result_._embed(X, mask).astype(X[0].dtype)

    @property
    def _n_features_out(self) -> int:
        return self.result_._rank

    @property
    def corrected_(self) -> np.ndarray:
        check_is_fitted(self)
        if self.model_ is not None:
            raise AttributeError("data that is read in blocks is not kept, so has no corrected_")
        return np.array(self.result_.solution.corrected).T

    def _fit_in_blocks(self, source: Source, **options: Any) -> Self:
        self.labels_, self.outlier_scores_, model, self.result_ = cluster_in_blocks(
            source, **options
        )
        self.model_ = model
        if not model.converged:
            warnings.warn(Status(int(model.status)).message, RuntimeWarning, stacklevel=3)
        self.n_clusters_, self.lam_ = int(self.result_.k), float(model.lam)
        self.n_iter_ = int(model.iterations)
        return self

    def _source(self, X: Any, reset: bool) -> Source:
        """The rows in blocks. The names of each block's features are checked as a frame's are."""

        def checked(block: Any) -> Any:
            nonlocal reset
            if reset or hasattr(block, "columns") or hasattr(self, "feature_names_in_"):
                validate_data(self, block, reset=reset, skip_check_array=True)
            reset = False
            return block

        height = None if reset else self.n_features_in_
        blocks = (lambda: map(checked, X())) if callable(X) else checked(X)
        return Source(blocks, "rows", height)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _columns(self, X: Any, reset: bool) -> tuple[Any, Any]:
        """The samples in columns, and which entries were observed."""
        if are_views(X):
            return self._views(X, reset)
        if np.ma.is_masked(X):
            X = np.where(X.mask, np.nan, X.data)
        X = as_array("X", validate_data(self, X, reset=reset, **_RULES)).T
        return X, ~np.isnan(X)

    def _views(self, X: Any, reset: bool) -> tuple[list[np.ndarray], list[np.ndarray]]:
        views = [np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else x for x in X]
        views = [as_array("X", check_array(view, **_RULES)).T for view in views]
        if len({view.shape[1] for view in views}) > 1:
            shapes = ", ".join(" x ".join(map(str, view.T.shape)) for view in views)
            raise ValueError(f"the views must have the same rows, but their shapes are {shapes}")
        if reset:
            self.n_features_in_ = sum(map(len, views))
            self.__dict__.pop("feature_names_in_", None)
        return views, [~np.isnan(view) for view in views]


def _comes_in_blocks(X: Any) -> bool:
    """A function, or a large array on disk with many more rows than columns."""
    is_on_disk = isinstance(X, np.memmap) or hasattr(X, "chunks")  # HDF5 and its kin.
    return callable(X) or (
        is_on_disk
        and X.ndim == 2
        and X.size * X.dtype.itemsize > LARGE
        and choose_route(X.shape[::-1]) is Route.PASSES
    )
