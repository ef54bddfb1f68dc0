"""Several views of the same samples: solving, clustering, outliers, files and the command."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.io

import jaxlrr
from jaxlrr._cli import main
from jaxlrr.sklearn import LowRankSubspaceClustering
from tests.oracles import close, cvx_minimum, cvx_penalty, subspaces

X, TRUTH = subspaces(d=24, each=40, noise=0.05)
VIEWS = [X[:10], 1000 * X[10:]]


def error(labels):
    return float(jaxlrr.metrics.segmentation_error(TRUTH, labels))


@pytest.fixture(scope="module")
def result():
    return jaxlrr.cluster(VIEWS, 3)


def test_solve_agrees_with_cvxpy_and_corrects_a_view_from_the_other():
    clean = subspaces()[0]
    views = [clean[:5].copy(), clean[5:]]
    views[0][:, 4] += 0.2  # Were it longer than 1 / lam, it would represent itself.
    Z = cp.Variable((18, 18))
    errors = sum(cvx_penalty(view - view @ Z, "l21") for view in views)
    sol = jaxlrr.solve(views, 0.5)
    close(sol.objective, cvx_minimum(cp.normNuc(Z) + 0.5 * errors), 1e-5)
    close(sol.corrected + sol.E, np.vstack(views), 1e-9)
    close(sol.corrected[:, 4], clean[:, 4], 0.5 * 0.2 * 5**0.5 / np.linalg.norm(clean[:, 4]))


def test_one_view_is_the_plain_problem_and_rows_are_no_views():
    close(jaxlrr.solve([X[:, ::4]], 0.5).Z, jaxlrr.solve(list(X[:, ::4]), 0.5).Z, 0)


def test_the_units_of_the_views_do_not_matter(result):
    assert error(result.labels) <= 0.02
    other = jaxlrr.cluster([1e-4 * VIEWS[0], X[10:]], 3)
    assert other.labels.tolist() == result.labels.tolist()
    close(other.settings["weights"], result.settings["weights"], 1e-9)


def test_settings_repeat_the_labels_and_the_solution_is_in_the_callers_units(result):
    assert jaxlrr.cluster(VIEWS, **result.settings).labels.tolist() == result.labels.tolist()
    close(result.solution.corrected + result.solution.E, np.vstack(VIEWS), 1e-9)
    close(result.solution.corrected[:10], VIEWS[0], 0.2)
    close(np.linalg.norm(result.view_scores, axis=0), result.outlier_scores, 1e-9)


def test_predict_takes_views_and_their_masks(result):
    assert np.mean(result.predict(VIEWS)[0] == result.labels) >= 0.98
    has_first = np.arange(120) % 2 == 0
    views = [np.where(has_first, VIEWS[0], np.nan), VIEWS[1]]
    assert error(result.predict(views, mask=[has_first, None])[0]) <= 0.03
    with pytest.raises(ValueError, match=r"views of \(10, 14\) features"):
        result.predict(VIEWS[::-1])


def test_a_view_of_noise_gets_little_weight():
    noise = np.random.default_rng(0).normal(size=(4, 120))
    found = jaxlrr.cluster([*(X[:10], X[10:20]), noise], 3)
    assert found.settings["weights"][2] < 0.3 < 0.7 < min(found.settings["weights"][:2])
    assert error(found.labels) <= 0.02


def test_samples_may_lack_a_view_but_not_all():
    mask = [np.arange(120) % 7 != 0, np.arange(120) % 7 != 1]
    found = jaxlrr.cluster(VIEWS, 3, mask=mask)
    assert error(found.labels) <= 0.03
    assert [x.shape for x in found.settings["mask"]] == [view.shape for view in VIEWS]
    with pytest.raises(ValueError, match="sample 0 is missing from every view"):
        jaxlrr.cluster(VIEWS, 3, mask=[mask[0]] * 2)


def test_outlier_scores_name_the_view():
    rng, views = np.random.default_rng(0), [view.copy() for view in VIEWS]
    views[0][:, 3], views[1][:, 50] = 0.3 * rng.normal(size=10), 300 * rng.normal(size=14)
    found = jaxlrr.find_outliers(views)
    assert np.flatnonzero(found.is_outlier).tolist() == [3, 50]
    assert np.asarray(found.view_scores)[:, [3, 50]].argmax(0).tolist() == [0, 1]
    close(found.solution.corrected + found.solution.E, np.vstack(views), 1e-9)


@pytest.mark.slow
def test_the_search_under_jit_finds_the_same_weights_and_labels(result):
    traced = jax.jit(lambda views: jaxlrr.cluster(views, 3))(VIEWS)
    assert traced.candidates is not None
    close(traced.settings["weights"], result.settings["weights"], 1e-6)
    assert traced.labels.tolist() == result.labels.tolist()


@pytest.mark.parametrize(
    ("views", "options", "message"),
    [
        ([X, X[:, 1:]], {}, "24 x 120, 24 x 119"),
        ([X, X * np.nan], {}, r"X\[1\] must be finite"),
        (VIEWS, {"mask": [None]}, "each of the 2 views"),
        (VIEWS, {"mask": [None, np.ones(3, bool)]}, r"mask of X\[1\] must have the shape"),
        (VIEWS, {"weights": [1]}, "each of the 2 views"),
        (VIEWS, {"weights": [1, 0]}, "weights must be positive"),
        (X, {"weights": [1]}, "weights are for views"),
    ],
)
def test_bad_views_are_named(views, options, message):
    with pytest.raises(ValueError, match=message):
        jaxlrr.cluster(views, 3, **options)


def test_the_estimator_takes_views_in_rows(result):
    rows = [view.T for view in VIEWS]
    estimator = LowRankSubspaceClustering(3).fit(rows)
    assert estimator.labels_.tolist() == result.labels.tolist()
    assert np.mean(estimator.predict(rows) == estimator.labels_) >= 0.98


def test_the_loader_finds_each_view_in_its_own_orientation(tmp_path):
    np.savez(tmp_path / "apart.npz", a=VIEWS[0], b=VIEWS[1].T, other=np.eye(3), y=TRUTH)
    cell = np.fromiter([VIEWS[0].T, VIEWS[1], X[:1]], object)
    scipy.io.savemat(tmp_path / "cell.mat", {"X": cell})
    views, labels = jaxlrr.io.load(tmp_path / "apart.npz", views=True)
    close(np.vstack(views), np.vstack(VIEWS), 0)
    assert labels.tolist() == TRUTH.tolist()
    close(
        np.vstack(jaxlrr.io.load(tmp_path / "cell.mat", views=True).X),
        np.vstack([*VIEWS, X[:1]]),
        0,
    )
    assert [x.shape for x in jaxlrr.io.load(tmp_path / "cell.mat", views=[2, "X[0]"]).X] == [
        (1, 120),
        (10, 120),
    ]
    with pytest.raises(ValueError, match="pass views=True"):
        jaxlrr.io.load(tmp_path / "apart.npz")
    with pytest.raises(ValueError, match=r"0 is a \(10 x 120\)"):
        jaxlrr.io.load(tmp_path / "apart.npz", views=[7])


@pytest.mark.parametrize(
    ("file", "sizes", "n"),
    [
        ("views/MSRC-v5", [24, 576, 512, 256, 254], 210),
        ("views/Prokaryotic", [393, 3, 438], 551),
        ("views/WebKB", [1840, 3000], 1051),
        ("views/Wikipedia-test", [128, 10], 693),
        ("views/CiteSeer", [3312, 3703], 3312),
        ("views/NGs", [2000] * 3, 500),
        ("layouts/BBCSport", [3183, 3203], 544),
        ("layouts/Handwritten_numerals", [216, 76, 64, 6, 240, 47], 2000),
    ],
)
def test_the_view_sets_load(data, file, sizes, n):
    views, labels = jaxlrr.io.load(data / f"{file}.mat", views=True)
    assert [view.shape for view in views] == [(d, len(labels)) for d in sizes]
    assert len(labels) == n


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_the_command_uses_all_views_and_keeps_them_apart(tmp_path, capsys, suffix):
    file, saved = tmp_path / "views.mat", tmp_path / f"corrected.{suffix}"
    scipy.io.savemat(file, {"X": np.fromiter([VIEWS[0].T, VIEWS[1]], object), "y": TRUTH})
    assert main(["cluster", str(file), "-k", "3", "--corrected", str(saved)]) == 0
    assert "in 2 views (X[0]: 10, X[1]: 14)" in capsys.readouterr().out
    corrected, E = (jaxlrr.io.load(saved, variable=x, views=True).X for x in ("corrected", "E"))
    close(np.vstack(corrected) + np.vstack(E), np.vstack(VIEWS), 1e-9)
    assert main(["cluster", str(file), "-k", "3", "--views", "1"]) == 0
    assert "14 features in 1 view (X[1]: 14)" in capsys.readouterr().out
