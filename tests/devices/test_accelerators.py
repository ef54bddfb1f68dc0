"""What an accelerator does differently, imitated on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrr
from jaxlrr._backend import programs
from jaxlrr._linalg import decompositions
from jaxlrr._solver import loop
from tests.oracles import subspaces


@pytest.fixture
def rough_svd(monkeypatch):
    """CUDA's SVD can leave its factors 1,900 eps from orthonormal."""
    svd, shapes = jnp.linalg.svd, []

    def roughened(Q):
        shapes.append(Q.shape)
        noise = np.random.default_rng(0).normal(size=(Q.shape[1],) * 2)
        noise = (noise + noise.T) / np.linalg.norm(noise + noise.T, 2)
        return Q + Q @ (950 * np.finfo(Q.dtype).eps * noise).astype(Q.dtype)

    def rough(M, **options):
        U, s, Vt = svd(M, **options)
        return roughened(U), s, roughened(Vt.T).T

    def forget_programs():
        jax.clear_caches()
        programs._program.cache_clear()

    forget_programs()
    monkeypatch.setattr(jnp.linalg, "svd", rough)
    yield shapes
    forget_programs()


@pytest.mark.slow
def test_a_rough_svd_still_gives_a_certificate(rough_svd):
    X = np.float32(subspaces(d=400, k=5, dim=4, each=363, noise=0.01)[0])
    exact = jaxlrr.solve(X.astype(float), 1.0, tol=1e-8).objective
    with jax.enable_x64(False):
        sol = jaxlrr.solve(jnp.asarray(X), 1.0)
    assert rough_svd
    assert sol.converged
    assert abs(float(exact) / float(sol.objective) - 1) <= float(sol.gap)


def test_a_batch_takes_about_as_many_steps_as_its_slowest_lane():
    turns = []

    def steps_to_halve(error):
        def step(error):
            jax.debug.callback(lambda: turns.append(1))  # It has no argument, so is not batched.
            return error / 2, error / 2

        return loop.repeat(step, error, loop.Stop(jnp.float32(1), jnp.int32(100))).steps

    steps = jax.block_until_ready(jax.vmap(steps_to_halve)(np.float32([2, 8, 128])))
    jax.effects_barrier()
    assert steps.max() <= len(turns) <= steps.max() + 1


@pytest.mark.parametrize("variable", ["PJRT_NPROC", "NPROC"])
def test_the_threads_are_counted_as_xla_counts_them(variable, monkeypatch):
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    for threads, is_few in (("2", True), ("4096", False)):
        monkeypatch.setenv(variable, threads)
        assert decompositions._has_few_cores() == is_few
