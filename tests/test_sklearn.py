import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxlrr
from jaxlrr.sklearn import LowRankOutlierDetector, LowRankSubspaceClustering
from tests.oracles import close, subspaces

pytestmark = pytest.mark.slow

X, TRUTH = subspaces(d=20, each=10, noise=0.02)


@parametrize_with_checks([LowRankSubspaceClustering(n_clusters=2, lam=10.0)])
def test_estimator_checks(estimator, check):
    check(estimator)


# The checks' random data has no subspaces, and the detector says so.
@pytest.mark.filterwarnings("ignore:The scores say nothing")
@parametrize_with_checks([LowRankOutlierDetector()])
def test_the_detectors_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "options", [{}, {"lam": 0.3}, {"normalize": True}, {"features": "gaussian"}]
)
def test_the_detector_scores_new_rows_as_find_outliers_scores_the_fitted(options):
    data = subspaces(d=20, each=9, noise=0.02, outliers=3)[0]
    detector = LowRankOutlierDetector(contamination="auto", tol=1e-10, **options).fit(data.T)
    found = jaxlrr.find_outliers(data, tol=1e-10, **options)
    close(-detector.score_samples(data.T), found.scores, 1e-3)
    assert (detector.predict(data.T) == -1).tolist() == found.is_outlier.tolist()


def test_the_embedding_gives_the_affinity():
    model = LowRankSubspaceClustering(3, lam=2.0).set_output(transform="pandas")
    rows = model.fit_transform(X.T).to_numpy()
    assert rows.shape == (30, 6)
    close((rows @ rows.T) ** 4, jaxlrr.affinity(model.result_.solution), 1e-6)


def test_in_a_pipeline_with_its_defaults():
    pipeline = make_pipeline(Normalizer(), LowRankSubspaceClustering())
    assert pipeline.fit_predict(X.T).tolist() == pipeline.predict(X.T).tolist() == TRUTH.tolist()


def test_in_a_grid_search():
    search = GridSearchCV(
        LowRankSubspaceClustering(lam=2.0),
        {"n_clusters": [2, 3]},
        scoring="adjusted_rand_score",
        cv=StratifiedKFold(2),
    ).fit(X.T, TRUTH)
    assert search.best_params_ == {"n_clusters": 3}
    assert np.isclose(search.best_score_, 1)


def test_nan_is_missing_and_the_corrected_samples_fill_it():
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X).T
    model = LowRankSubspaceClustering(3, lam=3.0).fit(holes)
    assert model.labels_.tolist() == model.predict(holes).tolist() == TRUTH.tolist()
    close(model.corrected_, X.T, 0.05)


@pytest.mark.parametrize("noise", [0.01, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_the_detector_flags_about_its_contamination_of_fresh_rows(seed, noise):
    rows = subspaces(seed, d=20, dim=3, each=330, noise=noise)[0].T.astype(np.float32)
    is_fitted = np.arange(len(rows)) % 11 == 0
    flagged = LowRankOutlierDetector().fit(rows[is_fitted]).predict(rows[~is_fitted]) == -1
    assert 0.03 < flagged.mean() < 0.2


@pytest.mark.parametrize("entry", [-3.4e38, 1e20, 1e6])
@pytest.mark.parametrize("options", [{}, {"normalize": True}, {"features": "gaussian"}], ids=str)
def test_a_new_row_with_an_extreme_entry_is_an_outlier(options, entry):
    rows = X.T.astype(np.float32)
    new = rows[:1].copy()
    new[0, 3] = entry
    assert LowRankOutlierDetector(**options).fit(rows).predict(new).tolist() == [-1]


@pytest.mark.filterwarnings("ignore:The scores say nothing")
@pytest.mark.parametrize("contamination", [0.1, "auto"])
def test_beside_constant_rows_any_other_is_an_outlier(contamination):
    detector = LowRankOutlierDetector(contamination=contamination).fit(np.ones((30, 20)))
    assert detector.predict(np.vstack([np.ones(20), X.T[:2]])).tolist() == [1, -1, -1]


def test_the_names_of_the_features_are_checked_in_blocks_too():
    frame = pd.DataFrame(X.T, columns=[f"x{i}" for i in range(len(X))])
    model = LowRankSubspaceClustering(3, lam=2.0).fit(lambda: iter([frame[:12], frame[12:]]))
    assert model.feature_names_in_.tolist() == list(frame)
    assert model.predict(lambda: iter([frame])).tolist() == TRUTH.tolist()
    with pytest.raises(ValueError, match="feature names"):
        model.predict(lambda: iter([frame.iloc[:, ::-1]]))


@pytest.mark.parametrize("estimator", [LowRankSubspaceClustering, LowRankOutlierDetector])
def test_a_failed_fit_leaves_the_estimator_as_it_was(estimator):
    model = estimator(lam=-1.0)
    with pytest.raises(ValueError, match="lam must be positive"):
        model.fit(X.T)
    with pytest.raises(NotFittedError):
        model.predict(X.T)
    before = model.set_params(lam=2.0).fit(X.T).predict(X.T)
    with pytest.raises(ValueError, match="lam must be positive"):
        model.set_params(lam=-1.0).fit(X.T[:, :5])
    assert model.predict(X.T).tolist() == before.tolist()
