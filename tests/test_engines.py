"""Small data runs at once in NumPy, all else is compiled, and a caller sees no other difference."""

import contextlib
import copy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from jaxlrr import Status, metrics, models, penalties, prox
from jaxlrr._cli import main
from jaxlrr.sklearn import LowRankOutlierDetector, LowRankSubspaceClustering
from tests.oracles import close, subspaces

DATA, TRUTH = subspaces(d=12, each=8, noise=0.05)
SEEN = np.random.default_rng(0).random(DATA.shape) > 0.1
RING = 2 * np.eye(24) - np.roll(np.eye(24), 1, 0) - np.roll(np.eye(24), -1, 0)


def solved(X, **options):
    sol = jaxlrr.solve(X, 0.6, **options)
    return sol.converged, sol.objective, sol.Z, sol.corrected, sol.E


def clustered(X, *arguments, **options):
    found = jaxlrr.cluster(X, *arguments, **options)
    again = jaxlrr.cluster(X, **found.settings)
    predicted = found.predict(X, mask=options.get("mask"))
    return again.labels, predicted, found.view_scores, found.solution.corrected, len(found.bases())


def affinities(X):
    sol = jaxlrr.solve(X, 0.6)
    W = jaxlrr.affinity(sol)
    labels = [jaxlrr.spectral_clustering(x, 3) for x in (sol, W)]
    scores = [jaxlrr.outlier_scores(sol, rule) for rule in ("error", "degree")]
    return W, jaxlrr.affinity(sol.Z), labels, jaxlrr.estimate_k(sol), jaxlrr.estimate_k(W), scores


def latent(X):
    sol = models.latent_lrr(X, 0.3)
    return sol.objective, sol.corrected, sol.L.shape


def estimators(X):
    clusters = LowRankSubspaceClustering(3, random_state=1).fit(X.T)
    detector = LowRankOutlierDetector(random_state=1).fit(X.T)
    width = clusters.transform(X.T).shape
    return clusters.predict(X.T), clusters.corrected_, width, detector.score_samples(X.T)


# Each gives only what is unique, so that the engines can be compared.
CALLS = {
    "solve": solved,
    "l1": lambda X: solved(X, error="l1"),
    "dictionary": lambda X: solved(X, dictionary=X[:, ::2], mask=SEEN, noise=0.1),
    "mask": lambda X: solved(X, mask=SEEN),
    "init": lambda X: solved(X, init=jaxlrr.solve(X, 0.5), affine=True),
    "Algorithm 1": lambda X: solved(X, method="inexact_alm"),
    "views": lambda X: solved([X[:5], X[5:]]),
    "huber": lambda X: solved(X, error=penalties.huber(0.5)),
    "rank": lambda X: solved(X, rank=penalties.schatten(0.9)),
    "penalty": lambda X: solved(X, penalty=penalties.sparse(0.01) + penalties.smooth(RING, 0.1)),
    "constraints": lambda X: solved(X, penalty=[penalties.box(0, 1), penalties.equal(0, RING > 0)]),
    "solve_path": lambda X: jaxlrr.solve_path(X, [0.5, 0.6]).Z,
    "solve_clean": lambda X: (jaxlrr.solve_clean(X).Z, jaxlrr.lam_range(X)),
    "rpca": lambda X: jaxlrr.affinity(models.rpca(X, 0.4)),
    "pca and lrsc": lambda X: (models.pca(X, 6).Z, models.lrsc(X, 5.0, error="frobenius").Z),
    "latent_lrr": latent,
    "sparse": lambda X: jaxlrr.affinity(models.sparse_representation(X, 3.0)),
    "tensor_rpca": lambda X: models.tensor_rpca(X.reshape(12, 6, 4)).corrected,
    "tensor_lrr": lambda X: models.tensor_lrr(X.reshape(6, 16, 3), 0.3, error="l21").Z,
    "prox": lambda X: [f(X, 0.3) for f in (prox.nuclear, prox.l21, prox.l1, prox.frobenius)],
    "tensor prox": lambda X: prox.tensor_nuclear(X.reshape(12, 6, 4), 0.3),
    "affinities": affinities,
    "relaxed_affinity": lambda X: jaxlrr.relaxed_affinity(X, 0.6),
    "kernel_features": lambda X: jaxlrr.kernel_features(X @ X.T),
    "cluster": clustered,
    "cluster with gaps": lambda X: clustered(X, 3, mask=SEEN, outliers="auto"),
    "cluster in a kernel": lambda X: clustered(X, 3, 2.0, features="gaussian", graph=6),
    "cluster views": lambda X: clustered([X[:5], X[5:]], 3),
    "find_outliers": lambda X: jaxlrr.find_outliers(X).scores,
    "outliers in views": lambda X: jaxlrr.find_outliers([X[:5], X[5:]], 1.0).view_scores,
    "metrics": lambda X: (
        metrics.segmentation_error(TRUTH, X[0] > 0),
        metrics.roc_auc(TRUTH == 0, X[0]),
    ),
    "estimators": estimators,
}
calls = pytest.mark.parametrize("name", CALLS)
pytestmark = pytest.mark.filterwarnings("ignore:No candidate found")


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@contextlib.contextmanager
def programs_compiled():
    names = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_small_data_compiles_nothing(tmp_path):
    np.savez(tmp_path / "data.npz", X=DATA, y=TRUTH)
    on_cpu = jax.device_put(DATA)
    jax.clear_caches()
    with programs_compiled() as names:
        for name, call in CALLS.items():
            for dtype in (np.float32, np.float64):
                call(DATA.astype(dtype))
                assert names == [], name
        for job in ("cluster", "outliers"):
            saved = ["--out", f"{tmp_path}/out.csv", "--corrected", f"{tmp_path}/out.npz"]
            assert main([job, str(tmp_path / "data.npz"), *saved]) == 0
        jaxlrr.cluster(on_cpu, 3, mask=SEEN).predict(on_cpu), jaxlrr.find_outliers(on_cpu)
        jaxlrr.solve(DATA, jax.device_put(0.5, jax.devices()[0]), mask=jax.device_put(SEEN))
    assert names == []


COMPILED = {
    "a JAX array": lambda X: jaxlrr.solve(jax.device_put(X), 0.6),
    "integers in JAX": lambda X: models.rpca(jax.device_put(np.int32(9 * X)), 0.4, mask=X > -1),
    "a JAX array in a prox": lambda X: prox.l1(jax.device_put(X), 0.1),
    "committed data": lambda X: jaxlrr.lam_range(jax.device_put(X, jax.devices()[0])),
    "a caller's function": lambda X: jaxlrr.solve(
        X, 0.6, error=jaxlrr.Penalty(lambda E: jnp.sum(E**2), lambda M, t: M / (1 + 2 * t))
    ),
    "large data": lambda X: prox.l1(np.resize(X, 2**24 + 1), 0.1),
}


@pytest.mark.parametrize("name", COMPILED)
def test_the_rest_is_compiled_once(name):
    X = np.float32(DATA[:7, :11])
    jax.clear_caches()
    for is_first in (True, False):
        with programs_compiled() as names:
            COMPILED[name](X)
        assert any(name.startswith("jit(_") for name in names) == is_first, names


def test_a_constant_under_jit_is_solved_by_the_program():
    text = jax.jit(lambda: jaxlrr.solve(DATA, 0.6).E).lower().as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@calls
@pytest.mark.slow
def test_both_engines_give_the_same_arrays(name, monkeypatch):
    at_once = jax.tree.leaves(CALLS[name](np.float32(DATA)))
    monkeypatch.setattr("jaxlrr._boundary.dispatch._MOST_ENTRIES", 0)
    for one, other in zip(at_once, jax.tree.leaves(CALLS[name](np.float32(DATA))), strict=True):
        assert (type(one), np.asarray(one).dtype) == (type(other), np.asarray(other).dtype)
        close(one, other, 0.03)


@calls
def test_no_call_changes_its_input_or_shares_its_memory(name):
    X = DATA.copy()  # NumPy needs no copy to solve for this.
    X.flags.writeable = False
    with jax.enable_x64(True):
        found = jax.device_get(CALLS[name](X))
    kept = copy.deepcopy(found)
    assert (X == DATA).all()
    X.flags.writeable = True
    X[:] = np.nan
    jax.tree.map(np.testing.assert_array_equal, found, kept)


def test_numpy_solves_the_callers_own_numbers_and_certifies_what_float32_could_not():
    U, _, Vt = np.linalg.svd(DATA, full_matrices=False)
    sol = jaxlrr.solve((U * np.geomspace(1, 1e-9, 12)) @ Vt, 1e10)
    assert sol.converged
    assert sol.objective.dtype == sol.Z.dtype == np.float32
    assert abs(12 / float(sol.objective) - 1) <= float(sol.gap)


def test_the_gap_covers_the_rounding_of_the_returned_objective():
    with jax.enable_x64(True):
        exact = float(jaxlrr.solve(DATA, 0.6, tol=1e-13).objective)
    sol = jaxlrr.solve(DATA, 0.6, tol=0, max_iter=200)
    assert 0 < abs(exact / float(sol.objective) - 1) <= float(sol.gap) < 2e-7


def test_a_callers_progress_function_does_not_run_on_our_engine():
    found = []

    def progress(stage, done, total):
        found.append(jax.jit(prox.l1)(DATA, 0.1))
        found.append(prox.l1(DATA, 0.1))

    jaxlrr.cluster(DATA, 3, 0.6, progress=progress)
    assert all(isinstance(x, jax.Array) and x.dtype == np.float32 for x in found)
    close(found[0], found[-1], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_under_jit_and_vmap_the_search_makes_the_same_choices(dtype):
    batch = np.stack([DATA, DATA * np.nan, 1e3 * DATA[:, ::-1]]).astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        found = jax.jit(jax.vmap(lambda X: jaxlrr.cluster(X, max_k=6)))(batch)
        assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.CONVERGED]
        for lane in (0, 2):
            alone = jaxlrr.cluster(batch[lane], max_k=6)
            assert found.labels[lane].tolist() == alone.labels.tolist()
            close(found.lam[lane], alone.lam, 100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_search_that_fails_under_jit_gives_a_status(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("jaxlrr._clustering.search.on_host.sketches_of", fail)
    for options in ({"k": 3}, {"lam": 0.6}):
        found = jax.jit(lambda X: jaxlrr.cluster(X, **options))(DATA)  # noqa: B023
        assert found.status == int(Status.INVALID_INPUT)
        assert (found.labels == -1).all()


@pytest.mark.slow
def test_a_gradient_passes_the_search_by():
    def total(X, **settings):
        return jaxlrr.cluster(X, **settings).outlier_scores.sum()

    X = np.float32(DATA)
    searched = jax.jit(jax.grad(lambda X: total(X, k=3)))(X)
    settings = jaxlrr.cluster(X, 3).settings
    close(searched, jax.jit(jax.grad(lambda X: total(X, **settings)))(X), 1e-3)


MANY_SHAPES = """
import functools, numpy as np, jaxlrr
from jaxlrr._backend import programs
from jaxlrr.penalties import frobenius, l1

print(programs._program.cache_info().maxsize)
programs._program = functools.lru_cache(4)(programs._program.__wrapped__)  # So that it fills soon.
for n in range(40, 46):
    y = np.arange(n, dtype="f")
    assert jaxlrr.minimize(lambda x: frobenius(x - y) + l1(x), 0 * y).converged
    print(len(open("/proc/self/maps").readlines()))
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Only Linux lists the mappings.")
def test_a_loop_over_many_shapes_stops_taking_memory_mappings():
    printed = subprocess.check_output([sys.executable, "-c", MANY_SHAPES], text=True)
    kept, *mappings = map(int, printed.split())
    for_two_programs, *later = np.diff(mappings)
    assert np.mean(later) < for_two_programs / 10
    assert mappings[0] + for_two_programs * kept / 2 < 20_000


@pytest.mark.slow
def test_the_search_keeps_float64_on_a_thread_that_has_not_enabled_it():
    script = """
import jax, jaxlrr, numpy as np
X = 1e9 + np.random.default_rng(0).normal(size=(6, 30))
with jax.enable_x64(True):
    lam = jax.jit(lambda X: jaxlrr.cluster(X, 2, features="centred").lam)
    at_once = lam(jax.device_put(X))
    # Its input is not ready, so the program is run later, by another thread.
    later = lam(jax.jit(lambda M: X + 0 * (M @ M @ M).sum())(np.ones((1500, 1500))))
    assert later == at_once and later.dtype == float
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
