"""The defaults, on data that is uneven, repetitive or of one piece."""

import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr.metrics import roc_auc, segmentation_error
from tests.oracles import subspaces

X, TRUTH = subspaces(d=30, dim=3, each=40)
DIRTY, DIRTY_TRUTH = subspaces(d=60, k=4, dim=3, each=25, noise=0.03, outliers=15)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
def test_the_length_of_a_class_does_not_matter():
    data = X * np.where(TRUTH == 0, 100, 1)
    result = jaxlrr.cluster(data, 3)
    assert result.labels.tolist() == TRUTH.tolist()
    assert jaxlrr.cluster(data, **result.settings).labels.tolist() == TRUTH.tolist()
    rest = data - np.asarray(result.solution.corrected + result.solution.E)
    assert np.linalg.norm(rest) <= 1e-4 * np.linalg.norm(data)


@pytest.mark.slow
def test_long_samples_are_no_outliers():
    data = X * np.random.default_rng(0).permutation(np.geomspace(0.01, 100, 120))
    assert jaxlrr.cluster(data, 3, outliers="auto").labels.tolist() == TRUTH.tolist()
    assert not jaxlrr.find_outliers(data).is_outlier.any()


@pytest.mark.slow
def test_k_with_copies_with_uneven_sizes_and_for_one_subspace():
    many = subspaces(d=30, dim=3, each=100)[0]
    assert jaxlrr.cluster(X[:, np.r_[[0] * 25, 25:120]]).k == 3
    assert jaxlrr.cluster(many[:, np.r_[:110, 200:210]]).k == 3
    assert jaxlrr.cluster(many[:, :100]).k == 1


@pytest.mark.slow
def test_too_few_distinct_samples_and_pure_noise_are_not_silent():
    with pytest.warns(RuntimeWarning, match="only 2 of the 3 clusters"):
        jaxlrr.cluster(X[:, [0, 40] * 60], 3)
    with pytest.warns(RuntimeWarning, match="No candidate found 3 subspaces"):
        jaxlrr.cluster(np.random.default_rng(0).normal(size=X.shape), 3)


@pytest.mark.slow
def test_predict_keeps_the_inliers_of_a_small_cluster():
    fitted = np.arange(120) % 40 < 12
    result = jaxlrr.cluster(X[:, fitted], 3, outliers="auto")
    assert result.predict(X[:, ~fitted])[0].tolist() == TRUTH[~fitted].tolist()


@pytest.mark.parametrize("graph", ["dense", "neighbours", 10])
@pytest.mark.slow
def test_each_graph_clusters_and_predicts(graph):
    result = jaxlrr.cluster(X[:, ::2], 3, 5.0, graph=graph, normalize=True)
    assert segmentation_error(TRUTH[::2], result.labels) == 0
    assert result.predict(9 * X[:, 1::2])[0].tolist() == TRUTH[1::2].tolist()


@pytest.mark.slow
def test_outliers_are_found_with_nothing_given_and_under_jit():
    found = jaxlrr.find_outliers(DIRTY)
    assert roc_auc(DIRTY_TRUTH < 0, found.scores) == 1
    assert found.is_outlier[100:].all()
    assert found.is_outlier[:100].sum() <= 1
    assert jax.jit(jaxlrr.find_outliers)(DIRTY).is_outlier.tolist() == found.is_outlier.tolist()


@pytest.mark.slow
def test_progress_names_each_stage_and_finishes_it(capsys):
    calls = []
    jaxlrr.cluster(X, 3, progress=lambda *call: calls.append(call))
    stages = list(dict.fromkeys(stage for stage, *_ in calls))
    assert stages == ["Trying subspaces", "Searching", "Solving", "Labelling"]
    assert [done for stage, done, _ in calls if stage == "Searching"] == list(range(15))
    assert [stage for stage, done, total in calls if done == total] == stages
    assert not capsys.readouterr().err
    jaxlrr.cluster(X, 3, progress=True)
    assert "Searching: 0 of 14" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("features", "offset"), [("linear", 0), ("centred", 0), ("centred", 100)])
def test_rounding_does_not_choose_lam_when_samples_are_fewer_than_features(features, offset):
    """Centred samples lose a direction, and a rotation changes only how the data is rounded."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(100, 3))[:, np.arange(60) % 3] + rng.normal(size=(100, 60))
    data += offset - data.mean(1, keepdims=True)

    def tried(height):
        rotation = np.linalg.qr(rng.normal(size=(height, 100)))[0]
        options = {"features": features, "graph": 6, "normalize": True}
        return jaxlrr.cluster(np.float32(rotation @ data), 3, **options).candidates.lams

    # The sketch keeps all of 100 features, but reduces 400.
    first, *others = (tried(height) for height in (100, 100, 100, 400, 400, 400))
    np.testing.assert_allclose(others, np.tile(first, (5, 1)), rtol=1e-3)
