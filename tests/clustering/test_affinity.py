import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr import losses
from tests.oracles import central_difference, close, subspaces

X, TRUTH = subspaces(noise=0.1)


def equation_12(Z, power):
    U, s, _ = np.linalg.svd(Z, full_matrices=False)
    rows = (U * np.sqrt(s))[:, s > 1e-4 * s[0]]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.abs(rows @ rows.T) ** power


@pytest.mark.parametrize("power", [2, 3, 4])
def test_affinity_is_equation_12_from_a_solution_or_a_plain_matrix(power):
    sol = jaxlrr.solve(X, 0.5)
    close(jaxlrr.affinity(sol, power), equation_12(sol.Z, power), 1e-9)
    close(jaxlrr.affinity(sol.Z * 1e-9, power), equation_12(sol.Z, power), 1e-9)


def test_with_a_dictionary_the_affinity_is_between_samples():
    sol = jaxlrr.solve(X, 5.0, dictionary=X[:, ::2])
    close(jaxlrr.affinity(sol), equation_12(sol.Z.T, 4), 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_rules_single_out_outliers(dtype):
    data, truth = subspaces(d=60, each=30, outliers=8)
    sol = jaxlrr.solve(data.astype(dtype), 0.4)
    assert np.asarray(jaxlrr.affinity(sol))[truth < 0].max() < 1e-3
    for rule in ("error", "degree"):
        assert jaxlrr.metrics.roc_auc(truth < 0, jaxlrr.outlier_scores(sol, rule)) == 1


def test_relaxed_affinity_tends_to_the_affinity():
    exact = jaxlrr.affinity(jaxlrr.solve(X, 0.5))
    errors = [
        np.abs(jaxlrr.relaxed_affinity(X, 0.5, smoothing=s) - exact).max()
        for s in (1e-1, 1e-2, 1e-3, 1e-5)
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 1e-3 > 1e-4 > errors[-1]


@jax.jit
@jax.value_and_grad
def training_loss(arguments):
    data, lam, power = arguments
    W = jaxlrr.relaxed_affinity(data, lam, power=power, tol=1e-12)
    return losses.pairwise(W + 0.01, TRUTH) + losses.normalized_cut(W, 3)


@pytest.mark.parametrize(
    ("data", "lam"), [(X, 0.5), (subspaces()[0], 20.0)], ids=["noisy", "Z a projector"]
)
def test_gradients_of_the_losses_through_the_relaxed_affinity(data, lam):
    rng = np.random.default_rng(1)
    direction = rng.normal(size=(12, 12)) @ data + data * rng.normal(size=18)
    by_data, by_lam, by_power = jax.device_get(training_loss((data, lam, 4.0))[1])
    expected = central_difference(
        lambda h: training_loss((data + h * direction, lam + h, 4 + h))[0], 0.0, 1.0
    )
    assert np.sum(by_data * direction) + by_lam + by_power == pytest.approx(expected, rel=1e-4)


def test_losses_are_zero_on_a_perfect_affinity_only():
    perfect = (TRUTH[:, None] == TRUTH) * 1.0
    assert losses.pairwise(perfect, TRUTH) == pytest.approx(0, abs=1e-12)
    assert losses.normalized_cut(perfect, 3) == pytest.approx(0, abs=1e-12)
    assert losses.pairwise(np.eye(18), TRUTH) > 10
    assert losses.normalized_cut(perfect, 4) == pytest.approx(1)


def test_a_failed_solve_gives_no_plausible_affinity():
    assert np.isnan(jaxlrr.relaxed_affinity(X, 0.5, max_iter=1)).all()


def test_samples_outside_where_do_not_count_in_the_pairwise_loss():
    W = np.random.default_rng(0).random((18, 18))
    where = np.arange(18) % 3 > 0
    value, gradient = jax.value_and_grad(losses.pairwise)(W, np.where(where, TRUTH, -1), where)
    assert value == pytest.approx(float(losses.pairwise(W[where][:, where], TRUTH[where])))
    assert (np.asarray(gradient) != 0).any(0).tolist() == where.tolist()
    assert losses.pairwise(W, TRUTH, np.zeros(18, bool)) == 0
    with pytest.raises(TypeError, match="where must be boolean"):
        losses.pairwise(W, TRUTH, np.flatnonzero(where))


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_the_pairwise_loss_tells_large_labels_apart(transform):
    W = np.random.default_rng(0).random((18, 18), np.float32)
    with jax.enable_x64(False):
        loss = transform(losses.pairwise)
        assert loss(W, 2**24 + TRUTH) == loss(W, TRUTH)
