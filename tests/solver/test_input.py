"""Odd input works, bad input is named, and transformations keep lanes apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxlrr
from jaxlrr import Status
from jaxlrr._backend.tracing import precise
from jaxlrr._linalg.basics import lengths
from tests.oracles import ERRORS, close, subspaces

pytestmark = pytest.mark.usefixtures("engine")

X = subspaces(d=8, each=4, noise=0.1, outliers=2)[0]
PIXELS = np.random.default_rng(0).integers(0, 256, (8, 14))
methods = pytest.mark.parametrize("method", ["admm", "inexact_alm"])


@pytest.mark.parametrize("cast", [np.uint8, np.int64, np.ndarray.tolist, jnp.asarray])
def test_integers_and_lists_work_as_floats(cast):
    close(jaxlrr.solve(cast(PIXELS), 0.005).Z, jaxlrr.solve(PIXELS * 1.0, 0.005).Z, 1e-12)


def test_half_precision_is_widened():
    assert jaxlrr.solve(X.astype(np.float16), 0.5).E.dtype == np.float32


def test_zero_columns_change_nothing():
    sol = jaxlrr.solve(np.hstack([X, np.zeros((8, 3))]), 0.5)
    close(sol.Z, np.pad(jaxlrr.solve(X, 0.5).Z, (0, 3)), 1e-12)


def test_duplicating_every_column_acts_as_doubling_lam():
    assert jaxlrr.solve(np.hstack([X, X]), 0.5).objective == pytest.approx(
        jaxlrr.solve(X, 1.0).objective
    )


@methods
@pytest.mark.parametrize("error", ERRORS)
def test_all_zero_data(method, error):
    sol = jaxlrr.solve(np.zeros((8, 14)), 0.5, error=error, method=method)
    assert sol.converged
    assert sol.objective == sol.gap == 0
    assert not sol.Z.any()


@pytest.mark.parametrize(("lam", "z"), [(0.1, 0.0), (1.0, 1.0)])
def test_one_sample(lam, z):
    assert jaxlrr.solve([[3.0], [4.0]], lam).Z.item() == pytest.approx(z, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("error", ERRORS)
def test_extreme_units(error, dtype, scale):
    lam = 0.5 / scale ** (2 if error == "frobenius" else 1)
    sol = jaxlrr.solve((X * scale).astype(dtype), lam, error=error)
    assert sol.converged
    close(sol.Z, jaxlrr.solve(X, 0.5, error=error).Z, 1e-2)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_extreme_units_in_algorithm_1(scale):
    sol = jaxlrr.solve(X * scale, 0.5 / scale, method="inexact_alm")
    assert sol.objective == pytest.approx(float(jaxlrr.solve(X, 0.5).objective), rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[0]}, "X must be a 2-D matrix"),
        ({"X": X[:, :0]}, "X is empty"),
        ({"X": X * 1j}, "X must be real"),
        ({"X": [["a"]]}, "X must hold numbers"),
        ({"X": [[1, 2], [3]]}, "X is not a rectangular"),
        ({"X": X * np.nan}, "X must be finite"),
        ({"X": jnp.full((600, 600), jnp.inf)}, "X must be finite"),
        ({"dictionary": np.ma.masked_less(X, 0)}, "dictionary has masked entries"),
        ({"lam": 0}, "lam must be positive"),
        ({"lam": np.inf}, "lam must be finite"),
        ({"lam": [1, 2]}, "lam must be a scalar"),
        ({"X": X.astype(np.float32), "lam": 1e60}, "lam overflows float32"),
        ({"dictionary": X[:3]}, "dictionary must have as many rows"),
        ({"dictionary": X * np.inf}, "dictionary must be finite"),
        ({"error": "l2"}, "unknown error 'l2'"),
        ({"method": "alm"}, "unknown method 'alm'"),
        ({"noise": -1}, "noise must be zero or positive"),
        ({"noise": 1, "method": "inexact_alm"}, "noise needs method='admm'"),
        ({"tol": -1}, "tol must be zero or positive"),
        ({"max_iter": 0}, "max_iter must be between 1"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"init": X}, "init must be a Solution"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlrr.solve(**{"X": X, "lam": 0.5, **arguments})


def test_a_warm_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="init has the wrong shape"):
        jaxlrr.solve(X, 0.5, init=jaxlrr.solve(X[:, :5], 0.5))


@methods
def test_bad_lanes_get_a_status_and_leave_the_others_alone(method):
    Xs = np.stack([X, X * np.nan, np.where(X > 0.5, np.inf, X), X, X, X])
    lams, steps = np.array([0.5, 0.5, 0.5, -1, np.nan, 0.5]), np.array([999] * 5 + [2], np.int32)
    sols = jax.vmap(lambda X, lam, n: jaxlrr.solve(X, lam, method=method, max_iter=n))(
        Xs, lams, steps
    )
    assert sols.status.tolist() == [Status.CONVERGED, *[Status.INVALID_INPUT] * 4, Status.MAX_ITER]
    assert np.isnan(sols.Z[1:5]).all()
    assert not sols.iterations[1:5].any()
    close(sols.Z[0], jaxlrr.solve(X, 0.5, method=method).Z, 1e-6)


def test_a_bad_lam_does_not_spoil_the_rest_of_a_path():
    path = jax.jit(jaxlrr.solve_path)(X, np.array([0.5, np.nan, 0.6, 0.7]))
    assert path.converged.tolist() == [True, False, True, True]


def test_vmap_over_lam_equals_separate_calls():
    lams = np.geomspace(0.1, 5, 16)
    stacked = jax.vmap(lambda lam: jaxlrr.solve(X, lam))(lams)
    close(stacked.Z, [jaxlrr.solve(X, lam).Z for lam in lams], 1e-6)


def test_a_new_lam_does_not_compile(engine, caplog):
    jaxlrr.cluster(X, 3, 0.5)
    with jax.log_compiles():
        jaxlrr.cluster(X, 3, np.float32(0.6), tol=1e-5, max_iter=500)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_a_large_dense_result_is_refused_at_once():
    sol = jaxlrr.solve(np.random.default_rng(0).normal(size=(2, 30_000)), 1.0)
    assert max(leaf.size for leaf in jax.tree.leaves(sol)) == 60_000
    with pytest.raises(ValueError, match=r"30000 x 30000.*sol\.V @ sol\.W"):
        _ = sol.Z
    with pytest.raises(ValueError, match=r"jaxlrr\.cluster"):
        jaxlrr.affinity(sol)
    with pytest.raises(ValueError, match="max_entries=100"):
        jaxlrr.solve(X, 0.5).dense_Z(max_entries=100)


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, BCOO.fromdense])
def test_sparse_input_works_within_a_size(wrap):
    close(jaxlrr.solve(wrap(X), 0.5).Z, jaxlrr.solve(X, 0.5).Z, 1e-12)
    with pytest.raises(ValueError, match="100,000,000 entries"):
        jaxlrr.solve(scipy.sparse.eye_array(10**5), 0.5)


def test_data_frames_with_boolean_and_nullable_columns():
    frame = pd.DataFrame({"a": X[0], "b": X[1] > 0, "c": pd.array(PIXELS[0], "Int64")})
    plain = np.stack([X[0], X[1] > 0, PIXELS[0]])
    close(jaxlrr.solve(frame.T, 0.5).Z, jaxlrr.solve(plain, 0.5).Z, 1e-12)
    frame.loc[0, "c"] = pd.NA
    with pytest.raises(ValueError, match="mask="):
        jaxlrr.solve(frame.T, 0.5)
    assert jaxlrr.solve(frame.T, 0.5, mask=frame.T.notna()).converged
    with pytest.raises(TypeError, match="X must hold numbers, but it holds '7'"):
        jaxlrr.solve(frame.assign(a="7").T, 0.5)


def test_weak_directions_are_certified():
    data = subspaces(d=120, k=3, dim=4, each=100, noise=0.01)[0]
    whole, sol = (jaxlrr.solve(data, 0.1, tol=tol) for tol in (1e-9, 1e-4))
    assert sol.converged
    assert 0 <= sol.objective - whole.objective + 1e-7 <= sol.gap * sol.objective
    close(sol.corrected + sol.E, data, 1e-9)


def test_weak_directions_count_at_a_high_lam():
    data = subspaces(d=120, k=3, dim=4, each=100, noise=0.01)[0]
    sol = jaxlrr.solve(given := jnp.asarray(data), 100.0)
    assert sol.converged
    close(sol.objective, 120, 1e-3)
    close(given, data, 0)


def test_long_rows_give_the_same_lengths_and_derivatives():
    M = np.random.default_rng(0).normal(size=(5, 2**20))
    M[:, 0] = 0
    exact = np.linalg.norm(M, axis=0)
    found, pull = jax.vjp(precise(lengths), M)
    close(found, exact, 1e-12)
    close(pull(exact)[0], M, 1e-12)


def test_statuses_keep_their_numbers():
    names = "CONVERGED MAX_ITER INVALID_INPUT BREAKDOWN INFEASIBLE ZERO_REPRESENTATION IMPRECISE"
    assert [Status[name] for name in names.split()] == list(range(7))
