"""`jaxlrr.find_outliers` as an estimator."""

import hashlib
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxlrr._boundary import checks
from jaxlrr._boundary.checks import as_array
from jaxlrr._clustering.outliers import fit_detector
from jaxlrr.sklearn._shared import key_for, unchanged_if_it_fails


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

    @unchanged_if_it_fails
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the subspaces of the rows of ``X``, which may hold outliers. ``y`` is ignored."""
        share: Any = self.contamination
        if share != "auto" and not (isinstance(share, numbers.Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination must be 'auto' or in (0, 0.5], but got {share!r}")
        X, key = self._columns(X, reset=True), key_for(self.random_state)
        options = {x: getattr(self, x) for x in ("features", "normalize", "tol", "max_iter")}
        self._detector = fit_detector(X, self.lam, key=key, **options)
        self.result_ = self._detector.outliers
        self._fitted_rows = set(_fingerprints(checks.matrix("X", X)))
        self.n_iter_ = int(self.result_.solution.iterations)
        self.offset_ = -float(self.result_.threshold)
        if share != "auto":
            self.offset_ = float(np.quantile(self._scores(X), share))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the length of each row's error.

        A fit leans towards its own rows, so new ones would all seem worse. Each new row therefore
        gets the error that it would have had as one of the fitted rows.
        """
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
        columns = checks.matrix("X", X, self.result_.lam.dtype)
        as_it_is, if_fitted = self._detector.scores(columns)
        was_fitted = np.array([row in self._fitted_rows for row in _fingerprints(columns)])
        return np.where(was_fitted, -as_it_is, -if_fitted)

    def _columns(self, X: Any, reset: bool) -> np.ndarray:
        rules = {"dtype": [np.float64, np.float32], "accept_sparse": "csr"}
        return as_array("X", validate_data(self, X, reset=reset, **rules)).T


def _fingerprints(X: Any) -> list[bytes]:
    """A short name for each column, by which a fitted row is known again."""
    rows = np.ascontiguousarray(X.T) + 0  # The sum turns -0 into 0.
    return [hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows]
