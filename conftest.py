"""Settings for the tests and the doctests: float64, and no silent promotion."""

import os

# One BLAS thread for each of the parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# Compiling takes most of the time. Tests that start a process of their own compile as users do.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

_shared = settings(deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("quick", _shared, max_examples=20, derandomize=True)
settings.register_profile("thorough", _shared, max_examples=500, derandomize=True)
settings.load_profile("quick")
