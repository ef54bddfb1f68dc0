import pickle

import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr import Status
from jaxlrr.metrics import segmentation_error
from tests.oracles import close, subspaces

X, TRUTH = subspaces(d=20, each=10, noise=0.02)
DIRTY, DIRTY_TRUTH = subspaces(d=60, k=4, dim=3, each=25, noise=0.03, outliers=15)


def test_clusters_with_nothing_given():
    result = jaxlrr.cluster(X)
    assert result.k == 3
    assert result.labels.tolist() == TRUTH.tolist()
    lams, scores = map(np.asarray, result.candidates)
    assert scores[lams == result.lam] == pytest.approx(scores.min(), rel=1e-4)
    low, high = jaxlrr.lam_range(X)
    assert low < lams[0] < lams[-1] < high


def test_a_result_prints_with_the_shapes_of_its_large_arrays():
    result = jaxlrr.cluster(X)
    for printed in (repr(result), repr(jax.device_get(result))):
        assert printed.startswith("Clustering(labels=ShapedArray(int32[30]), ")
        assert "E=ShapedArray(float64[20,30])" in printed
        assert len(printed) < 2000


@pytest.mark.parametrize("k", [2, 4, 7])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_estimate_of_k(k, noise):
    assert jaxlrr.cluster(subspaces(k, d=60, k=k, dim=3, each=120 // k, noise=noise)[0]).k == k


def test_the_answer_ignores_units_and_order():
    data = subspaces(d=40, k=4, dim=4, each=30, noise=0.9)[0]  # Hard enough for luck to matter.
    order = np.random.default_rng(0).permutation(120)
    first, second = jaxlrr.cluster(data, 4), jaxlrr.cluster(1e12 * data[:, order], 4)
    assert segmentation_error(np.asarray(first.labels)[order], second.labels) == 0
    assert second.lam * 1e12 == pytest.approx(first.lam)


def test_outliers_by_automatic_threshold_by_number_and_by_mask():
    automatic = jaxlrr.cluster(DIRTY, outliers="auto")
    assert automatic.labels.tolist() == DIRTY_TRUTH.tolist()
    for outliers in (automatic.outlier_threshold, DIRTY_TRUTH < 0):
        assert (
            jaxlrr.cluster(DIRTY, 4, automatic.lam, outliers=outliers).labels == automatic.labels
        ).all()
    assert jaxlrr.cluster(DIRTY, 4, automatic.lam).labels.min() == 0


def test_the_automatic_threshold_flags_nothing_without_outliers():
    assert jaxlrr.cluster(DIRTY[:, :100], 4, outliers="auto").labels.min() == 0


def test_new_samples_get_labels_and_comparable_scores():
    data, truth = subspaces(d=60, k=2, dim=3, each=110, noise=0.03, outliers=16)
    fitted = pickle.loads(pickle.dumps(jaxlrr.cluster(data[:, ::2], 2, 0.45, outliers="auto")))
    close(fitted.predict(data[:, ::2])[1], fitted.outlier_scores, 1e-3)
    assert fitted.predict(data[:, 1::2])[0].tolist() == truth[1::2].tolist()
    with pytest.raises(ValueError, match="X must have the 60 rows"):
        fitted.predict(DIRTY.T)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_result_keeps_its_key_through_a_pickle(impl):
    key = jax.random.key(7, impl=impl)
    result = pickle.loads(pickle.dumps(jaxlrr.cluster(X, 3, 2.0, key=key)))
    assert result.settings["key"] == key
    assert jaxlrr.cluster(X, **result.settings).labels.tolist() == TRUTH.tolist()


def test_vmap_over_lam_under_jit_equals_separate_calls():
    lams = np.r_[1e-6, -1, np.geomspace(0.2, 5, 14)]
    stacked = jax.jit(jax.vmap(lambda lam: jaxlrr.cluster(X, 3, lam)))(lams)
    assert stacked.status.tolist() == [Status.ZERO_REPRESENTATION, Status.INVALID_INPUT] + [0] * 14
    assert (stacked.labels[:2] == -1).all()
    assert stacked.labels[2:].tolist() == [
        jaxlrr.cluster(X, 3, lam).labels.tolist() for lam in lams[2:]
    ]


@pytest.mark.slow
def test_the_search_works_under_jit():
    run = jax.jit(lambda X: jaxlrr.cluster(X, max_k=8))
    assert run(X).labels.tolist() == TRUTH.tolist()
    assert run(X * np.nan).status == int(Status.INVALID_INPUT)


def test_a_lam_that_gives_zero_is_not_silent():
    with pytest.warns(RuntimeWarning, match="Z = 0"):
        assert (jaxlrr.cluster(X, 3, 1e-6).labels == -1).all()
    with pytest.warns(RuntimeWarning, match="ran out of iterations"):
        jaxlrr.cluster(X, 3, 0.5, max_iter=1)


def test_degenerate_data():
    for same in (np.zeros((4, 6)), np.ones((4, 6))):
        with pytest.warns(RuntimeWarning, match="only 1 of the 2 clusters"):
            assert jaxlrr.cluster(same, 2).labels.tolist() == [0] * 6
    assert jaxlrr.cluster([[1.0], [2.0]]).labels.tolist() == [0]
    padded = jaxlrr.cluster(np.hstack([X, X[:, :1], np.zeros((20, 1))]), 3)
    assert padded.labels[:31].tolist() == [*TRUTH, 0]


@pytest.mark.parametrize(
    "options",
    [{"error": "frobenius"}, {"error": "l1"}, {"dictionary": X[:, ::2], "lam": 5.0}],
    ids=str,
)
def test_solver_options_pass_through(options):
    result = jaxlrr.cluster(X, 3, **options)
    assert result.labels.tolist() == result.predict(X)[0].tolist() == TRUTH.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be between 1 and 30"),
        ({"k": 31}, "k must be between 1 and 30"),
        ({"k": 2.0}, "k must be an integer"),
        ({"lam": -1}, "lam must be positive"),
        ({"power": 0}, "power must be positive"),
        ({"subspace_dim": 21}, "subspace_dim must be between"),
        ({"embedding": "x"}, "unknown embedding"),
        ({"outliers": "x"}, "unknown outliers"),
        ({"outliers": True}, "outliers must be 'auto', a threshold or 30 booleans"),
        ({"dictionary": X}, "give both k and lam"),
        ({"lamda": 1}, "lamda"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlrr.cluster(X, **options)


def test_with_only_the_dense_graph_the_search_still_ranks_lam():
    data = subspaces(d=40, k=4, dim=4, each=30, noise=0.9)[0]
    scores = np.asarray(jaxlrr.cluster(data, 4, graph="dense").candidates.scores)
    assert 0 <= scores.min() < scores.max() <= 1


@pytest.mark.slow
def test_max_k_may_be_the_number_of_samples():
    assert jaxlrr.cluster(subspaces(d=30, k=4, dim=3, each=32)[0], max_k=128).k == 4


@pytest.mark.slow
def test_a_class_at_the_very_end_of_huge_data_is_found():
    data, truth = subspaces(d=8, each=68_000, noise=0.01)
    labels = jaxlrr.cluster(data[:, :163_000].astype(np.float32), 3, 1e-3).labels
    assert segmentation_error(truth[:163_000], labels) < 0.01
