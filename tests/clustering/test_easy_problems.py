"""Problems whose answer anyone can see, as a new user meets them: float32 and the defaults."""

import warnings

import jax
import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_circles, make_moons

import jaxlrr
from jaxlrr.metrics import segmentation_error

pytestmark = pytest.mark.slow

DRAWS = range(4)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def uneven_blobs(seed):
    return make_blobs([1200, 200, 100], 50, cluster_std=3, random_state=seed)


def uneven_planes(seed):
    rng, sizes = np.random.default_rng(seed), [70, 10, 10]
    planes = [rng.normal(size=(n, 2)) @ np.linalg.qr(rng.normal(size=(20, 2)))[0].T for n in sizes]
    return np.vstack(planes) + 0.03 * rng.normal(size=(90, 20)), np.repeat(range(3), sizes)


def moons(seed):
    return make_moons(500, noise=0.05, random_state=seed)


def rings(seed):
    return make_circles(500, noise=0.04, factor=0.5, random_state=seed)


def blobs_in_the_plane(seed):
    return make_blobs(500, centers=[[-6, 1], [0, 8], [7, -3]], random_state=seed)


PROBLEMS = [uneven_blobs, uneven_planes, moons, rings, blobs_in_the_plane]


@pytest.mark.parametrize("seed", DRAWS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_labels(problem, seed, request):
    if (problem, seed) == (uneven_planes, 1):
        request.applymarker(pytest.mark.xfail(reason="Two samples are no longer than their noise."))
    rows, truth = problem(seed)
    assert segmentation_error(truth, jaxlrr.cluster(rows.T, truth.max() + 1).labels) < 0.02


def test_the_labels_of_uneven_planes_over_many_draws():
    draws = map(uneven_planes, range(24))
    errors = [segmentation_error(truth, jaxlrr.cluster(rows.T, 3).labels) for rows, truth in draws]
    assert np.mean(errors) < 0.02
    assert max(errors) < 0.05


@pytest.mark.parametrize("seed", DRAWS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_k(problem, seed):
    rows, truth = problem(seed)
    result = jaxlrr.cluster(rows.T)
    assert result.k == 1 + np.argmax(result.k_scores) == truth.max() + 1
    assert result.k_scores.shape == (50,)
    assert 0 <= result.k_scores.min() <= result.k_scores.max() <= 1


@pytest.mark.parametrize("seed", DRAWS)
@pytest.mark.parametrize("features", [2, 20])
def test_noise_has_one_cluster_or_a_warning(features, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jaxlrr.cluster(np.random.default_rng(seed).random((features, 500)))
    assert result.k == 1 or f"k = {result.k} is a guess. The runners-up" in str(caught[0].message)


def test_a_given_k_has_no_scores():
    assert jaxlrr.cluster(moons(0)[0].T, 2).k_scores is None


@pytest.mark.parametrize("seed", DRAWS)
def test_the_dense_graph_is_the_papers(seed):
    """Also where the cut is ambiguous, so that two ways to make it would part."""
    X = jaxlrr.datasets.union_of_subspaces(jax.random.key(seed), noise=1.5).X
    papers, dense = jaxlrr.cluster(X, 5, 0.1), jaxlrr.cluster(X, 5, 0.1, graph="dense")
    assert papers.labels.tolist() == dense.labels.tolist()


def test_the_warning_of_no_subspaces_suggests_affine_ones():
    with pytest.warns(RuntimeWarning, match="away from the origin need affine=True"):
        jaxlrr.cluster(np.random.default_rng(0).normal(size=(30, 120)), 3)
