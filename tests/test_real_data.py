"""The headline results, on the benchmark data."""

import warnings

import jax
import numpy as np
import pytest

import jaxlrr
from experiments import suite
from experiments.benchmarks import soak
from experiments.benchmarks.accuracy import centred
from experiments.common import classes
from experiments.common import error as percent_wrong
from jaxlrr.metrics import roc_auc, segmentation_error

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sequences(data):
    return jaxlrr.datasets.hopkins155(data / "hopkins155")


def padded(X):
    """Zeros change no solution, and with them the sequences have few shapes to compile."""
    d, n = X.shape
    rows = next(size for size in (64, 128, 256) if d <= size)
    return np.pad(X, ((0, rows - d), (0, (320 if n <= 320 else 576) - n)))


def mean_error(sequences, **options):
    results = [(labels, jaxlrr.cluster(X, labels.max(), **options)) for X, labels in sequences]
    return 100 * np.mean([segmentation_error(labels, result.labels) for labels, result in results])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_motion_sequence_converges(sequences, dtype, engine):
    given = padded if engine == "xla" else np.asarray
    assert len(sequences) == 156
    with jax.enable_x64(dtype is np.float64):
        sols = [jaxlrr.solve(given(X), 4) for X, _ in sequences.values()]
        assert all(sol.converged and sol.E.dtype == dtype for sol in sols)


def test_the_default_solver_on_the_155(sequences):
    assert mean_error([x for name, x in sequences.items() if name != "dancing"], lam=2) <= 1.9


@pytest.mark.parametrize(("error", "dtype"), [("l1", np.float32), ("l21", np.float64)])
def test_rpca_converges_soon_on_motions_and_clusters_them(sequences, error, dtype):
    errors = []
    for name in ("1R2RC", "1R2TCR", "1RT2TCRT_B_g23", "2RT3RCT_A_g12", "cars3"):
        X, labels = sequences[name]
        lam = X.shape[1] ** -0.5 if error == "l1" else 0.32
        sol = jaxlrr.models.rpca(X.astype(dtype), lam, error=error, max_iter=600)
        assert sol.converged
        found = np.asarray(jaxlrr.spectral_clustering(sol, labels.max()))
        errors.append(segmentation_error(labels, found))
    assert np.mean(errors) < 0.15  # With every direction of D, l1 has about 0.4.


def test_a_loose_gap_is_reached_sooner_and_still_shows_the_errors(sequences):
    X, n = sequences["1R2TCR"][0], len(sequences["1R2TCR"][1])
    for error, lam in (("l1", n**-0.5), ("l21", 0.32)):
        loose, tight = (jaxlrr.models.rpca(X, lam, error=error, tol=tol) for tol in (1e-3, 1e-4))
        assert loose.iterations <= tight.iterations
        assert loose.E.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_yale_caltech(data, dtype):
    X, labels = jaxlrr.io.load(data / "faces/yale_caltech.npz")
    result = jaxlrr.cluster((X / 255).astype(dtype), 38, 0.18, outliers=labels < 0)
    assert result.solution.converged
    assert roc_auc(labels < 0, result.outlier_scores) >= 0.99
    assert segmentation_error(labels[labels >= 0], np.asarray(result.labels)[labels >= 0]) <= 0.05


def test_yaleb10(data):
    X, labels = jaxlrr.io.load(data / "faces/yaleb10.mat")
    assert segmentation_error(labels, jaxlrr.cluster(X, 10, 0.18).labels) <= 0.07


def test_no_false_certificate_near_the_top_of_the_range(sequences, engine):
    for X, _ in list(sequences.values())[::8]:
        low, high = map(float, jaxlrr.lam_range(X))
        problem = soak.Problem(padded(X), low * (high / low) ** 0.9, {"error": "l21"})
        assert not soak.check(problem, engine)["false"]


def default_error(X, truth, **options):
    """In percent, in float32. Real data may get a warning that its labels mean little."""
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No candidate")
        return percent_wrong(truth, jaxlrr.cluster(X, classes(truth), **options).labels)


def test_the_search_on_motions(sequences):
    the_155 = [x for name, x in sequences.items() if name != "dancing"]
    assert np.mean([default_error(X, truth, subspace_dim=4) for X, truth in the_155]) <= 0.35


@pytest.mark.filterwarnings("ignore:No number of clusters", "ignore:No candidate")
def test_k_on_motions(sequences):
    with jax.enable_x64(False):
        some = list(sequences.values())[::3]
        assert np.mean([jaxlrr.cluster(X).k == classes(truth) for X, truth in some]) >= 0.85


def test_the_search_on_the_suite(data):
    errors = {name: default_error(*suite.shuffled(name, 0)) for name in suite.FILES}
    assert np.mean(list(errors.values())) <= 23
    assert errors["yaleb38"] <= 10


def test_the_search_on_the_wider_suite(data):
    assert np.mean([default_error(*suite.shuffled(name, 0)) for name in suite.WIDER]) <= 33


def test_the_search_on_views_in_either_order(data):
    errors = {name: default_error(*suite.shuffled_views(name, 0)) for name in suite.VIEWS}
    assert np.mean(list(errors.values())) <= 22
    views, truth = suite.shuffled_views("MSRC-v5", 0)
    assert default_error(views[::-1], truth) == pytest.approx(errors["MSRC-v5"], abs=1)


def test_the_search_on_fashion_mnist(data):
    if not suite.fashion_folder().is_dir():
        pytest.skip("Fashion-MNIST is not installed: see docs/results.md")
    assert default_error(*suite.shuffled("fashion", 0)) <= 48


def test_the_search_on_tracks_with_gaps(data):
    clips = [jaxlrr.io.load(path) for path in sorted(data.glob("tracks/*.mat"))]
    errors = [
        default_error(np.nan_to_num(centred(X)), truth, mask=~np.isnan(X), subspace_dim=4)
        for X, truth in clips
    ]
    assert np.mean(errors) <= 17


def test_the_outlier_tables(data):
    tables = [np.load(path) for path in sorted(data.glob("outliers/*.npz"))]
    with jax.enable_x64(False):
        aucs = [roc_auc(x["y"].ravel(), jaxlrr.find_outliers(x["X"].T).scores) for x in tables]
    assert np.mean(aucs) >= 0.91


def test_samples_that_are_tied_to_nothing_are_no_clear_count(data):
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="is a guess"):
        jaxlrr.cluster(suite.shuffled("lymphoma", 0)[0])
