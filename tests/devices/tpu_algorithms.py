"""A slice of the soak, with the algorithms that JAX uses for eigh and svd on a TPU.

Run in a fresh process by test_sharding.py, because it replaces the CPU's lowerings.
"""

import jax
import numpy as np
from jax._src.interpreters import mlir
from jax._src.lax import linalg
from jax._src.tpu.linalg import eigh, svd

import jaxlrr
from experiments.benchmarks import soak
from jaxlrr._lrr.problem import factorise


def use_in_float32(primitive, on_tpu):
    """Float64, which gives the references, keeps LAPACK."""
    entry = mlir._platform_specific_lowerings["cpu"][primitive]
    on_cpu = getattr(entry, "rule", entry)

    def lowering(context, *arguments, **options):
        rule = on_tpu if context.avals_in[0].dtype == np.float32 else on_cpu
        return rule(context, *arguments, **options)

    mlir.register_lowering(primitive, lowering, platform="cpu")


if __name__ == "__main__":
    use_in_float32(linalg.eigh_p, eigh._eigh_tpu_lowering)
    use_in_float32(linalg.svd_p, svd._svd_tpu_lowering_rule)

    X = np.random.default_rng(0).normal(size=(256, 320)).astype(np.float32)
    factors = jax.device_get(factorise(X, None, np.float32(1e-5)))
    exact = np.linalg.svd(X.astype(float) / factors.data_unit)[1]
    missed = np.abs(factors.svd.s - exact)
    assert (missed <= factors.svd.error).all()
    assert (missed / exact).max() > 16 * np.finfo(np.float32).eps, "these are LAPACK's factors"
    for lam in (0.05, 100):
        sol, reference = (
            jaxlrr.solve(jax.device_put(X), lam, tol=1e-5),
            jaxlrr.solve(X.astype(float), lam, tol=1e-9),
        )
        assert abs(float(reference.objective) / float(sol.objective) - 1) <= sol.gap < 5e-5

    settings = [*soak.SETTINGS[:1], {"error": "l21", "dictionary": True}]
    problems = [soak.generate(seed, [(24, 32)], settings) for seed in range(16)]
    problems += [soak.generate(seed, soak.LONG[1:], settings[:1]) for seed in range(3)]
    counts = soak.tally(problems, "xla")["all"]
    assert counts["false"] == 0, counts
    assert counts["converged inside"] >= 0.8 * counts["inside"], counts
    print("ok")
