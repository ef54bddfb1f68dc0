"""``jax.jit`` as the library uses it: at full precision, and quick to compile on a CPU."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxlrr._tracing import is_traced, precise, under_jit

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
# On arrays with fewer entries than these, optimising takes longer than it saves: in hundreds of
# runs of an iteration, and in a function that runs once.
_SMALL, _LARGE = 2**11, 2**21


def jit(function: Callable[P, T], optimise_from: int = _SMALL) -> Callable[P, T]:
    """``jax.jit`` of a `precise` function, whose keyword-only arguments are static.

    JAX takes compiler options only for an outermost program, so under a transformation the same
    function is compiled with the caller's options. It is optimised only if some argument has at
    least ``optimise_from`` entries.
    """

    @functools.cache
    def jitted(options: tuple[tuple[str, Any], ...]) -> Callable[P, T]:
        static = inspect.getfullargspec(inspect.unwrap(function)).kwonlyargs
        return jax.jit(function, static_argnames=static, compiler_options=dict(options))

    @precise
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args) or under_jit():
            return jitted(())(*args, **kwargs)
        entries = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))
        return jitted(_options(optimise=entries >= optimise_from))(*args, **kwargs)

    return wrapper


def jit_unoptimised(function: Callable[P, T]) -> Callable[P, T]:
    """`jit` for a function that runs once, or spends its time in products and decompositions.

    It compiles in a third of the time, but its loops over entries run some four times slower.
    """
    return jit(function, optimise_from=_LARGE)


@functools.cache
def _options(optimise: bool) -> tuple[tuple[str, Any], ...]:
    options = _OPTIONS if optimise else {**_OPTIONS, "xla_backend_optimization_level": 0}
    return tuple((name, value) for name, value in options.items() if _is_known(name))


@functools.cache
def _is_known(option: str) -> bool:
    """XLA's options come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: None).lower().compile({option: _OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
