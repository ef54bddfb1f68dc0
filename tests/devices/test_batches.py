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
