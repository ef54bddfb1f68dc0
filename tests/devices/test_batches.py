"""Batches of decompositions can hold all of a small CPU's threads, and then wait for ever."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlrr
from jaxlrr._linalg import decompositions
from tests.oracles import close

MATRICES = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
MATRICES = MATRICES @ MATRICES.mT + np.eye(5)


@pytest.mark.parametrize("name", ["eigh", "thin_svd", "qr", "cholesky", "lower_inverse"])
def test_few_cores_change_the_batches_and_not_the_results(name, monkeypatch):
    def run(has_few_cores):
        monkeypatch.setattr(decompositions, "_has_few_cores", lambda: has_few_cores)

        def first(M):
            return jax.tree.leaves(getattr(decompositions, name)(M))[0]

        batch = jax.jit(jax.vmap(jax.vmap(first)))
        calls = [x for x in batch.lower(MATRICES).as_text().splitlines() if "@lapack" in x]
        slope = jax.grad(lambda M: (batch(M) ** 3).sum())(MATRICES)
        return any("<2x3x" in x for x in calls), batch(MATRICES), slope

    few, many = run(True), run(False)
    assert (few[0], many[0]) == (False, True)
    close(few[1], many[1], 1e-12)
    close(few[2], many[2], 1e-9)


def test_the_core_decomposes_nowhere_else():
    files = [x for x in Path(jaxlrr.__file__).parent.rglob("*.py") if x.name != "datasets.py"]
    direct = [x.name for x in files if re.search(r"(jnp|lax|scipy)\.linalg\.", x.read_text())]
    assert direct == ["decompositions.py"]


def lowered_grid(platform, function):
    arguments = jax.ShapeDtypeStruct((10, 30), "float32"), jax.ShapeDtypeStruct((7,), "float32")
    grid = jax.jit(jax.vmap(function, (None, 0)))
    return jax.export.export(grid, platforms=[platform])(*arguments).mlir_module()


@pytest.mark.parametrize(("platform", "is_batched"), [("cpu", False), ("cuda", True)])
def test_a_cpu_solves_the_lanes_in_turn_and_an_accelerator_together(platform, is_batched):
    text = lowered_grid(platform, lambda X, lam: jaxlrr.solve(X, lam).objective)
    decompositions = [x for x in text.splitlines() if "custom_call" in x and "syevd" in x]
    assert any("<7x10x10x" in x for x in decompositions) == is_batched
    assert len([x for x in text.splitlines() if "custom_call" in x and "gesdd" in x]) <= 1


def test_a_lane_does_not_depend_on_the_others():
    X = np.random.default_rng(0).normal(size=(10, 30))
    grid = jax.jit(jax.vmap(lambda lam: jaxlrr.solve(X, lam)))
    one, other = grid(np.array([0.1, 0.15, 0.2])), grid(np.array([1e-3, 0.15, np.nan]))
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a[1], b[1])
