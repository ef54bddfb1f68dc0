"""The convex models share LRR's implicit derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlrr import affinity, models
from tests.oracles import central_difference, subspaces

DATA = {
    "wide": subspaces(d=8, each=4, noise=0.2, outliers=2)[0],
    "tall": subspaces(d=14, k=2, each=4, noise=0.2)[0],
}
# Each model, its lam, and the parts of its solution that are unique.
CASES = {
    "rpca": (models.rpca, {}, 0.3, ("E", "corrected", "Z")),
    "rpca, l21": (models.rpca, {"error": "l21"}, 0.6, ("E", "corrected", "Z")),
    "latent_lrr": (models.latent_lrr, {}, 0.3, ("E", "corrected")),
    "sparse_representation": (models.sparse_representation, {}, 3.0, ("E", "corrected", "Z")),
}


@pytest.mark.parametrize("shape", DATA)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_gradients_against_central_differences(name, shape):
    X, (model, options, lam, unique) = DATA[shape], CASES[name]

    @jax.jit
    @jax.value_and_grad
    def loss(arguments):
        sol = model(*arguments, **options, tol=1e-12, max_iter=100_000)
        parts = [getattr(sol, part).ravel() for part in unique]
        return sol.objective + sum(jnp.sum(x * np.cos(np.arange(x.size))) for x in parts)

    by_X, by_lam = jax.device_get(loss((X, lam))[1])
    direction = np.random.default_rng(0).normal(size=X.shape)
    along_X = central_difference(lambda X: loss((X, lam))[0], X, direction, 1e-6)
    along_lam = central_difference(lambda lam: loss((X, lam))[0], lam, 1.0, 1e-6)
    assert np.sum(by_X * direction) == pytest.approx(along_X, rel=1e-4)
    assert by_lam == pytest.approx(along_lam, rel=1e-4)


def test_the_gradient_of_an_affinity_that_leaves_out_directions():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(size, 4)))[0] for size in (8, 14))
    # The rank cut falls between two directions of D that are close.
    X = (U * [1, 0.5, 1.5e-4, 0.7e-4]) @ V.T
    X[0, 0] += 0.1
    weights = rng.normal(size=(14, 14))

    @jax.jit
    @jax.value_and_grad
    def loss(X):
        return jnp.sum(weights * affinity(models.rpca(X, 0.7, tol=1e-10)))

    direction = U @ rng.normal(size=(4, 4)) @ V.T  # A higher rank would lie across a kink.
    expected = central_difference(lambda X: loss(X)[0], X, direction, 1e-8)
    assert np.sum(loss(X)[1] * direction) == pytest.approx(expected, rel=1e-3)
