import numpy as np
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxlrr.sklearn import LowRankSubspaceClustering
from tests.oracles import close, subspaces

X, TRUTH = subspaces(d=20, each=10, noise=0.02)


@parametrize_with_checks([LowRankSubspaceClustering(n_clusters=2, lam=10.0)])
def test_estimator_checks(estimator, check):
    check(estimator)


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
