"""Affine subspaces, curved classes, and the bases of the clusters."""

import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr.metrics import segmentation_error
from tests.oracles import close, subspaces

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
TRUTH = np.arange(120) // 2 % 2
# Two parallel lines that span one plane, and two rings about one centre.
LINES = np.linalg.qr(RNG.normal(size=(10, 2)))[0] @ [RNG.uniform(-1, 1, 120), 3 + 4 * TRUTH]
ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
RINGS = np.stack([np.cos(ANGLES), np.sin(ANGLES)]) * (1 + 3 * TRUTH)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(("features", "X"), [("centred", LINES), ("gaussian", RINGS)], ids="cg")
def test_features_cluster_predict_and_repeat_in_the_callers_units(features, X):
    fitted = X[:, np.arange(120) % 7 > 0]
    result = jaxlrr.cluster(fitted, 2, features=features)
    assert result.settings["features"] == features
    assert segmentation_error(TRUTH, result.predict(X)[0]) == 0
    assert result.predict(fitted)[0].tolist() == result.labels.tolist()
    assert jaxlrr.cluster(fitted, **result.settings).labels.tolist() == result.labels.tolist()
    close(result.solution.corrected + result.solution.E, fitted, 1e-4)
    close(fitted @ np.asarray(result.solution.Z), result.solution.corrected, 1e-3)


def test_the_search_finds_the_features():
    result = jaxlrr.cluster(RINGS, 2)
    assert result.settings["features"] == "gaussian"
    assert segmentation_error(TRUTH, result.labels) == 0


def test_a_kernel_finds_an_outlier_between_the_rings():
    X = np.column_stack([RINGS[:, TRUTH == 1], [0.5, 0]])
    found = jaxlrr.find_outliers(X, features="gaussian")
    assert np.flatnonzero(found.is_outlier).tolist() == [60]
    close(found.solution.corrected + found.solution.E, X, 1e-4)


def test_features_that_cannot_apply_are_refused():
    with pytest.raises(ValueError, match="unknown features 'rbf'"):
        jaxlrr.cluster(LINES, 2, features="rbf")
    with pytest.raises(ValueError, match="takes no dictionary"):
        jaxlrr.find_outliers(LINES, 1.0, features="centred", dictionary=LINES)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_bases_span_the_subspaces_and_have_their_dimensions(noise):
    parts = [(seed, dim) for seed, dim in enumerate([2, 3, 5])]
    clean, X = (
        [subspaces(seed, d=30, k=1, dim=dim, each=40, noise=x)[0] for seed, dim in parts]
        for x in (0, noise)
    )
    result = jaxlrr.cluster(np.hstack(X), 3)
    assert [U.shape for U in result.bases()] == [(30, 2), (30, 3), (30, 5)]
    for U, part in zip(map(np.asarray, result.bases()), clean, strict=True):
        close(U.T @ U, np.eye(U.shape[1]), 1e-5)
        assert np.linalg.norm(part - U @ U.T @ part) <= (1e-5 + noise) * np.linalg.norm(part)
    assert [U.shape for U in result.bases(4)] == [(30, 4)] * 3
    with pytest.raises(ValueError, match="dim must be between 1 and 30"):
        result.bases(31)
