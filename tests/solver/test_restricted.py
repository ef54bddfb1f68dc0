"""Wide data is first solved in a few directions. The ADMM on all of them is the oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from experiments.benchmarks import soak
from jaxlrr._models import restricted
from tests.oracles import close, subspaces

# No other test has this shape, so no program for it is compiled without the lower limit.
X = subspaces(d=600, each=20, noise=0.3)[0]


@pytest.fixture(autouse=True)
def _from_few_samples(monkeypatch):
    monkeypatch.setattr(restricted, "_LEAST", 60)


@pytest.mark.parametrize(("lam", "has_room"), [(0.3, True), (3.0, False)])
def test_it_reaches_the_optimum_with_or_without_room_for_the_rank(lam, has_room):
    sol = jaxlrr.solve(X, lam)
    whole = jaxlrr.solve(X, lam, init=jax.tree.map(jnp.zeros_like, sol))
    assert sol.converged
    assert np.any(sol.V, 0).sum() == (12 if has_room else 60)
    assert abs(sol.objective / whole.objective - 1) <= sol.gap + whole.gap
    close(sol.Z, whole.Z, 1e-2)
    close(sol.corrected + sol.E, X, 1e-9)
    assert np.linalg.norm(X.T @ sol.dual, 2) <= 1 + 1e-12


@pytest.mark.slow
def test_a_slice_of_the_soak():
    problems = (soak.generate(seed, [X.shape], soak.SETTINGS[:1]) for seed in range(24))
    counts = soak.tally(problems)["all"]
    assert counts["false"] == 0
    assert counts["converged inside"] >= 0.85 * counts["inside"] > 0
