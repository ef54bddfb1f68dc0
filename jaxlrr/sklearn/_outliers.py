"""`jaxlrr.find_outliers` as an estimator."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxlrr._api.outliers import detection
from jaxlrr._boundary import COARSE, checks, padded
from jaxlrr._boundary.containers import as_array
from jaxlrr._clustering.detect import new_scores
from jaxlrr.sklearn._clustering import key_for

_new_scores = padded(new_scores, COARSE)


class LowRankOutlierDetector(OutlierMixin, BaseEstimator):
    """Find the rows of ``X`` that lie outside the subspaces of the rest, and score new rows alike.

    As in all of scikit-learn, an outlier has the label -1, an inlier 1, and a lower score is worse.

    Args:
        lam: The weight of the error. By default the errors are averaged over its whole range.
        contamination: The share of the fitted rows to flag, up to 0.5, as in ``EllipticEnvelope``.
            ``"auto"`` takes the threshold of `jaxlrr.find_outliers`.
        random_state: Seeds a kernel's landmarks. ``None`` is a fixed seed.
        features, normalize, tol, max_iter: As in `jaxlrr.find_outliers`.

    Attributes:
        offset_: The score below which a row is an outlier.
        n_iter_: The solver's steps, at the last ``lam``.
        result_: The whole `jaxlrr.Outliers`.

    >>> rows = [[1, 0], [2, 0], [1, 0], [2, 0], [1, 0], [0, 1]]
    >>> LowRankOutlierDetector(contamination="auto").fit_predict(rows).tolist()
    [1, 1, 1, 1, 1, -1]
    """

    def __init__(
        self,
        *,
        lam: float | None = None,
        contamination: float | str = 0.1,
        features: str | None = None,
        normalize: bool | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.lam = lam
        self.contamination = contamination
        self.features = features
        self.normalize = normalize
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the subspaces of the rows of ``X``, which may hold outliers. ``y`` is ignored."""
        share: Any = self.contamination
        if share != "auto" and not (isinstance(share, numbers.Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination must be 'auto' or in (0, 0.5], but got {share!r}")
        X, key = self._columns(X, reset=True), key_for(self.random_state)
        options = {x: getattr(self, x) for x in ("features", "normalize", "tol", "max_iter")}
        self.result_, self._scorer = detection(X, self.lam, True, key=key, **options)
        self.n_iter_ = int(self.result_.solution.iterations)
        self.offset_ = -float(self.result_.threshold)
        if share != "auto":
            self.offset_ = float(np.quantile(self._scores(X), share))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the length of each row's error, with the fitted subspaces held fixed."""
        check_is_fitted(self)
        return self._scores(self._columns(X, reset=False))

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores less `offset_`: negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """-1 for each row that is an outlier, and 1 for the others."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _scores(self, X: np.ndarray) -> np.ndarray:
        return -np.array(_new_scores(checks.matrix("X", X, self.result_.lam.dtype), self._scorer))

    def _columns(self, X: Any, reset: bool) -> np.ndarray:
        rules = {"dtype": [np.float64, np.float32], "accept_sparse": "csr"}
        return as_array("X", validate_data(self, X, reset=reset, **rules)).T
