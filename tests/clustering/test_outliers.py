"""False alarms on clean data, and the outliers that are easy to miss."""

import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr.metrics import roc_auc
from tests.oracles import subspaces

X = subspaces(d=30, dim=3, each=40, noise=0.02)[0]


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("noise", [0, 0.001, 0.01, 0.05, 0.3, 1])
def test_few_false_alarms_at_any_level_of_noise(noise, engine):
    for seed in range(3):
        clean = jaxlrr.datasets.union_of_subspaces(jax.random.key(seed), noise=noise).X
        assert jaxlrr.find_outliers(clean).is_outlier.mean() <= 0.02


@pytest.mark.filterwarnings(
    "ignore:The samples could be told apart"
)  # The labels are not at issue.
@pytest.mark.parametrize("offset", [0, 3, 1000])
def test_no_default_call_on_clean_data_picks_a_lam_that_it_cannot_certify(offset, engine):
    for seed in range(12):
        clean = np.float32(subspaces(seed, d=30, dim=3, each=40)[0] + offset)
        assert jaxlrr.find_outliers(clean).solution.converged
        assert jaxlrr.cluster(clean, 3).solution.converged
        assert jaxlrr.cluster(clean, 3, outliers="auto").solution.converged


@pytest.mark.parametrize("factor", [10, 1e3, 1e6])
def test_a_code_for_a_missing_value_comes_first(factor):
    data = X.copy()
    data[3, 7] = -factor * np.median(np.linalg.norm(X, axis=0))
    found, result = jaxlrr.find_outliers(data), jaxlrr.cluster(data, 3, outliers="auto")
    assert np.argmax(found.scores) == np.argmax(result.outlier_scores) == 7
    assert np.flatnonzero(found.is_outlier).tolist() == [7]
    assert np.flatnonzero(result.labels < 0).tolist() == [7]


@pytest.mark.parametrize("seed", range(8))
def test_no_inlier_is_flagged_for_its_length(seed):
    data, truth = subspaces(seed, d=30, dim=3, each=40)
    data = data * 10 ** np.random.default_rng(seed).uniform(-2, 2, 120)
    assert jaxlrr.cluster(data, 3, outliers="auto").labels.tolist() == truth.tolist()


def test_scores_that_say_nothing_are_not_silent():
    with pytest.warns(RuntimeWarning, match="scores say nothing"):
        jaxlrr.find_outliers(np.random.default_rng(0).normal(size=X.shape))
    with pytest.warns(RuntimeWarning, match="scores say nothing"):
        jaxlrr.find_outliers(X, 1e4)


def test_the_made_up_tables(data):
    clean, coded = (
        jaxlrr.find_outliers(jaxlrr.io.load(data / f"outliers/{name}.csv").X)
        for name in ("no_outliers", "sentinel_999")
    )
    assert clean.is_outlier.mean() <= 0.02
    assert np.flatnonzero(coded.is_outlier).tolist() == [np.argmax(coded.scores)] == [0]


@pytest.mark.parametrize("name", ["ionosphere", "letter", "vowels"])
@pytest.mark.slow
def test_tables_far_from_the_origin(data, name):
    table = np.load(data / f"outliers/{name}.npz")
    assert roc_auc(table["y"].ravel(), jaxlrr.find_outliers(table["X"].T).scores) >= 0.8


@pytest.mark.parametrize("noise", [0.2, 0.3])
@pytest.mark.slow
def test_a_search_among_noisy_subspaces_flags_the_outliers_and_few_others(noise):
    for seed in range(3):
        data = jaxlrr.datasets.union_of_subspaces(jax.random.key(seed), noise=noise, outliers=30)
        flagged = np.asarray(jaxlrr.cluster(data.X, 5, outliers="auto").labels) < 0
        assert flagged[200:].all()
        assert flagged[:200].mean() <= 0.02


@pytest.mark.parametrize("seed", range(6))
def test_the_search_flags_a_cell_of_minus_99_whichever_way_it_chooses(seed):
    data = subspaces(seed, d=30, dim=3, each=40, noise=0.1)[0] * 10 ** (seed % 2)
    data[seed, 5 * seed] = -99 * 10 ** (seed % 2)
    assert jaxlrr.find_outliers(data).is_outlier[5 * seed]
    assert jaxlrr.cluster(data, 3, outliers="auto").labels[5 * seed] == -1


@pytest.mark.filterwarnings("ignore:The scores say nothing")
@pytest.mark.parametrize(("mean", "entry"), [(0, 1e6), (0, -1e30), (2e5, 2e5 + 30)])
def test_a_kernel_sees_a_gross_entry_in_any_feature(mean, entry):
    data = np.random.default_rng(0).normal(size=(5, 120))
    data[2] += mean
    data[2, 7] = entry
    found = jaxlrr.find_outliers(data, features="gaussian")
    assert np.argmax(found.scores) == 7
    assert found.is_outlier[7]
