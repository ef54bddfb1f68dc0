"""Data that is read in blocks: `fit`, and the command and the estimator on top of it."""

import csv
import pickle

import h5py
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxlrr
from jaxlrr._cli import main
from jaxlrr.sklearn import LowRankSubspaceClustering
from tests.oracles import central_difference, close, subspaces

pytestmark = pytest.mark.slow

X, TRUTH = subspaces(each=2990, noise=0.1, outliers=30)
LAM = 2e-3


def uneven():
    return np.split(X, [0, 1, 700, 700, 8000], 1)


@pytest.fixture(scope="module")
def model():
    return jaxlrr.fit(uneven, LAM)


def test_the_model_is_that_of_solve_and_does_not_grow_with_n(model):
    sol, (corrected, E) = jaxlrr.solve(X, LAM), model.split(X)
    assert model.converged
    assert abs(model.objective / sol.objective - 1) <= model.gap + sol.gap
    close(E, sol.E, 1e-4)
    close(corrected, sol.corrected, 1e-4)
    assert sum(leaf.size for leaf in jax.tree.leaves(model)) < 3 * len(X) ** 2


def test_every_kind_of_source_gives_the_same_model(model, tmp_path):
    np.save(tmp_path / "X.npy", X)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        sources = X, np.load(tmp_path / "X.npy", "r"), scipy.sparse.coo_array(X), jax.device_put(X)
        found = [jaxlrr.fit(source, LAM) for source in sources]
        found.append(jaxlrr.fit(file.create_dataset("X", data=X.T), LAM, samples="rows"))
    close([x.objective for x in found], [model.objective] * 5, 1e-11)


def test_few_samples_of_many_features():
    wide = subspaces(d=24, each=6, noise=0.1)[0]
    model, sol = jaxlrr.fit(wide, 0.8, tol=1e-10), jaxlrr.solve(wide, 0.8, tol=1e-10)
    close(model.split(wide)[1], sol.E, 1e-4)
    outside = np.linalg.svd(wide)[0][:, -1:]
    close(model.split(outside)[1], outside, 1e-9)


def test_split_has_a_derivative(model):
    def loss(x):
        return (model.split(x)[1] ** 3).sum()

    x, direction = X[:, -32:], X[:, :32]
    expected = central_difference(loss, x, direction)
    assert np.sum(jax.grad(loss)(x) * direction) == pytest.approx(expected, rel=1e-5)


def once():
    blocks = iter(uneven())
    return lambda: blocks


def unseeded():
    rng = np.random.default_rng(0)
    return lambda: [X + rng.normal()]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: [X, X[:, :5] * np.nan], r"block 1 \(samples 9000 to 9004\) must be finite"),
        (lambda: [X, X, X[1:]], "block 2 .* has 11 features, and not 12"),
        (lambda: [X[0]], "block 0 must be a 2-D matrix"),
        (lambda: [], "gave no samples"),
        (iter([X]), "pass a function"),
        (once(), "gave 9000 and then 0"),
        (unseeded(), "gave 9000 and then 9000 others"),
    ],
)
def test_a_bad_source_is_named(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlrr.fit(source, LAM)


def test_the_estimator_labels_blocks_of_rows():
    stages = set()
    estimator = LowRankSubspaceClustering(3, lam=LAM, progress=lambda x, *_: stages.add(x))
    estimator.fit(lambda: (block.T for block in uneven()))
    assert estimator.model_.converged
    assert {"Pass 1", "Pass 3", "Labelling"} <= stages
    assert jaxlrr.metrics.segmentation_error(TRUTH[:-30], estimator.labels_[:-30]) < 0.02
    close(estimator.outlier_scores_, np.linalg.norm(jaxlrr.solve(X, LAM).E, axis=0), 1e-4)
    copy = pickle.loads(pickle.dumps(estimator.set_params(progress=False)))
    assert copy.predict(lambda: [X.T[:99]]).tolist() == estimator.labels_[:99].tolist()


@pytest.mark.parametrize("suffix", ["npy", "h5"])
def test_the_command_reads_a_file_past_its_limit_in_blocks(tmp_path, capsys, suffix):
    np.save(tmp_path / "X.npy", X.T)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file["X"], file["y"] = X.T, TRUTH
    out, small = tmp_path / "out.csv", ["--max-bytes", "200000", "--lam", str(LAM)]
    job = ["cluster", "-k", "3", "--normalize"] if suffix == "npy" else ["outliers"]
    assert main([*job, str(tmp_path / f"X.{suffix}"), "--out", str(out), *small]) == 0
    printed = capsys.readouterr()
    assert "9000 samples, 12 features" in printed.out
    with out.open() as file:
        labels = np.array([int(row["label"]) for row in csv.DictReader(file)])
    if suffix == "npy":
        assert "taken to be its rows" in printed.err
        assert jaxlrr.metrics.segmentation_error(TRUTH[:-30], labels[:-30]) < 0.02
    else:
        assert (labels[-30:] == -1).all()
        assert np.mean(labels[:-30] == -1) < 0.01


def test_samples_given_as_features_are_refused():
    with pytest.raises(ValueError, match=r"1,048,576 features and 40 samples.*pass samples="):
        jaxlrr.fit(np.broadcast_to(np.float32(1), (2**20, 40)), LAM)


@pytest.mark.parametrize("factor", [1e3, 1e20, 1e30])
def test_a_very_long_sample_is_nearly_all_error(factor):
    """Its corrected part stops growing, since the multiplier is no longer than lam."""
    model = jaxlrr.fit(X[:, ::30].astype(np.float32), 0.06)
    sample = (factor * X[:, -1:]).astype(np.float32)
    corrected, E = model.split(sample)
    corrected, E = np.asarray(corrected, float), np.asarray(E, float)
    close(E / factor, X[:, -1:], 0.1)
    close((corrected + E) / factor, X[:, -1:], 1e-5)
