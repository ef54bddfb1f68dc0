"""Settings for the tests and the doctests: float64, and no silent promotion."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# One BLAS thread for each of the parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The library's own programs are compiled with the options that it ships. These settings halve the
# time to compile those of the tests. XLA aborts on a flag that it does not know.
if version("jaxlib").startswith(("0.9.", "0.10.")):
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", quick)
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

# Tracing makes many small objects, and the collector would search them again and again.
gc.set_threshold(100_000)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# The fixture that picks the engine holds for all of a test's examples.
_checks = [HealthCheck.too_slow, HealthCheck.function_scoped_fixture]
_shared = settings(deadline=None, database=None, suppress_health_check=_checks)
settings.register_profile("quick", _shared, max_examples=20, derandomize=True)
settings.register_profile("thorough", _shared, max_examples=500, derandomize=True)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _room_for_programs():
    """The tests' own programs are mapped into memory, and Linux allows only 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
