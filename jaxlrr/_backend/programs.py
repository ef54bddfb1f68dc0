"""Compile the numerical code, and keep a bounded number of the programs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxlrr._backend.engine import instead_of
from jaxlrr._backend.tracing import is_traced, precise, under_jit

P = ParamSpec("P")
T = TypeVar("T")


_OPTIONS: dict[str, Any] = {
    # A first call is mostly compiling. These shorten that, and the programs run as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
    # These spare a solve two copies of its data.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# On arrays with fewer entries than this, optimising takes longer than hundreds of runs would save.
_SMALL = 2**11
# A program takes up to some 600 memory mappings, and Linux ends a process that has 65,530.
_KEPT = 32


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """``jax.jit`` with full-precision products. The keyword-only arguments are static.

    In NumPy it is the function itself. JAX takes compiler options only for an outermost program,
    so under a transformation it is compiled with the caller's options.
    """
    inside_jit = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @precise
    def compiled(*arguments: Any, **static: Any) -> T:
        if under_jit():
            return inside_jit(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        optimise = max(map(np.size, leaves)) >= _SMALL
        options = () if is_traced(leaves) else _options(optimise)
        types = structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves)
        return _program(function, tuple(static.items()), options, types)(*arguments)

    return instead_of(compiled)(function)


@functools.lru_cache(_KEPT)
def _program(function: Callable[..., T], static: tuple, options: tuple, types: tuple) -> Any:
    """A new ``jax.jit`` for these ``types`` of arguments. Dropping it frees what it compiled."""
    return jax.jit(functools.partial(function, **dict(static)), compiler_options=dict(options))


@functools.cache
def _options(optimise: bool) -> tuple[tuple[str, Any], ...]:
    options = _OPTIONS if optimise else {**_OPTIONS, "xla_backend_optimization_level": 0}
    return tuple((name, value) for name, value in options.items() if _applies(name))


@functools.cache
def _applies(option: str) -> bool:
    """Our options are for the CPU. They come and go, and XLA refuses one that it does not know."""
    try:
        jax.jit(lambda: None).lower().compile({option: _OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
