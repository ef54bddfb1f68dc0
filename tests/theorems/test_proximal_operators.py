import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxlrr import prox
from tests.oracles import close, nuclear, penalty
from tests.theorems.strategies import few_shapes, generators, matrices

pytestmark = pytest.mark.usefixtures("engine")

NAMES = ["nuclear", "l21", "l1", "frobenius"]
fractions = st.floats(0.01, 1.5)


def value(name, M):
    return nuclear(M) if name == "nuclear" else penalty(M, name)


def threshold(name, M, fraction):
    return fraction if name == "frobenius" else fraction * np.abs(M).max()


def prox_of_conjugate(name, M, t):
    """For a norm, the projection onto its dual ball of radius t."""
    if name == "nuclear":
        U, s, Vt = np.linalg.svd(M, full_matrices=False)
        return (U * np.minimum(s, t)) @ Vt
    if name == "l21":
        return M * t / np.maximum(np.linalg.norm(M, axis=0), t)
    return np.clip(M, -t, t) if name == "l1" else M / (1 + 1 / (2 * t))


@pytest.mark.parametrize("name", NAMES)
@given(matrices(few_shapes), fractions, generators)
def test_optimality(name, M, fraction, rng):
    t = threshold(name, M, fraction)
    W = np.asarray(getattr(prox, name)(M, t))

    def cost(W):
        return t * value(name, W) + np.sum((W - M) ** 2) / 2

    for step in (
        W / 100,
        -W / 100,
        (M - W) / 100,
        rng.normal(size=M.shape) * np.abs(M).max() / 100,
    ):
        # The cost is strongly convex, so each step must raise it by at least this much.
        assert cost(W + step) >= (cost(W) + np.sum(step**2) / 2) * (1 - 1e-12)


@pytest.mark.parametrize("name", NAMES)
@given(matrices(few_shapes), fractions, generators)
def test_firm_non_expansiveness(name, M, fraction, rng):
    t, step = (
        threshold(name, M, fraction),
        rng.normal(size=M.shape) * np.abs(M).max() * rng.random(),
    )
    moved = np.asarray(getattr(prox, name)(M + step, t) - getattr(prox, name)(M, t))
    assert np.sum(moved**2) <= np.sum(moved * step) + 1e-12 * np.sum(M**2)


@pytest.mark.parametrize("name", NAMES)
@given(matrices(few_shapes), fractions)
def test_moreau_identity(name, M, fraction):
    t = threshold(name, M, fraction)
    close(getattr(prox, name)(M, t) + prox_of_conjugate(name, M, t), M, 1e-12)
