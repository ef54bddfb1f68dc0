"""Compile programs quickly, and side by side.

A first call spends most of its time compiling. So a `rehearsed` function is first run on shapes
alone, and each `compiled` program that it meets starts to compile in the background.
"""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.stages import Compiled, Lowered

from jaxlrr._math.tracing import is_outermost, precise

P = ParamSpec("P")
T = TypeVar("T")

# On a CPU these halve the time to compile, and the programs run as fast.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
    # These two spare a solve two copies of its data.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# This saves two thirds of the rest, but loops over entries run some four times slower.
_LIGHT = {**_QUICK, "xla_backend_optimization_level": 0}
# In a process that runs each program only a few times, that pays up to this many entries.
_LIGHT_ONCE = 2**17
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
THREADS = min(_CORES or 1, 8)

#: Set inside a rehearsed function, whose programs may then run in any order.
side_by_side: ContextVar[bool] = ContextVar("side_by_side", default=False)
# Set during a rehearsal.
_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)

#: Given a program's name, a way to lower it and any pool to compile in, this gives the program and
#: the shapes of its results. The command sets it, to keep its programs between runs.
archive: Callable[[tuple, Callable[[], Lowered], Executor | None], "Kept"] | None = None
Kept = tuple[Future[Compiled], Any]


class _EndOfRehearsal(Exception):
    """What comes next depends on values."""


def compiled(
    function: Callable[P, T], light_below: int = 0, donated: tuple[str, ...] = ()
) -> Callable[P, T]:
    """``jit`` a precise function. Its keyword-only arguments are static.

    The ``donated`` arguments may be overwritten, so the caller must not use them again.
    """
    jit = functools.partial(
        jax.jit, function, static_argnames=inspect.getfullargspec(function).kwonlyargs
    )
    plain = jit()
    compiling: dict[Any, Future] = {}

    @functools.cache
    def tuned(light: bool) -> Any:
        options = {name: (_LIGHT if light else _QUICK)[name] for name in _known_options()}
        return jit(compiler_options=options, donate_argnames=donated)

    def outermost(args: tuple) -> Any:
        """JAX takes options only for an outermost program."""
        if not _known_options():
            return plain
        entries = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))
        return tuned(entries < max(light_below, _LIGHT_ONCE if archive else 0))

    def lower(shapes: tuple, kwargs: dict) -> Lowered:
        with _setting(_compilers, None), jax.core.eval_context():
            return outermost(shapes).lower(*shapes, **kwargs)

    @precise
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        compilers = _compilers.get()
        if compilers is None and not is_outermost():
            return plain(*args, **kwargs)
        if compilers is None and archive is None:
            wait(list(compiling.values()))
            compiling.clear()  # JAX has them now.
            return outermost(args)(*args, **kwargs)

        shapes, key = _shapes(args, kwargs)
        if archive is not None:
            name = function.__module__, function.__qualname__, *key
            program, results = archive(name, lambda: lower(shapes, kwargs), compilers)
            return jax.tree.map(_zeros, results) if compilers else program.result()(*args)
        if compilers is not None and key not in compiling:
            compiling[key] = compilers.submit(lower(shapes, kwargs).compile)
        with _setting(_compilers, None):
            return plain(*args, **kwargs)

    return wrapper


def compiled_lightly(below: int = 2**23) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, but unoptimised if its arrays have fewer entries than ``below``.

    That suits a program that runs a few times, or spends its time in products.
    """
    return functools.partial(compiled, light_below=below)


def rehearsed(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that calls many programs: compile them side by side, on plain CPU input.

    Its keyword arguments are static, and one that is a function does not affect the programs.
    """
    seen = set()

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _is_plain(args):
            return function(*args, **kwargs)
        shapes, key = _shapes(args, {name: x for name, x in kwargs.items() if not callable(x)})
        if key not in seen:
            seen.add(key)
            compilers = ThreadPoolExecutor(THREADS)
            with _setting(_compilers, compilers), contextlib.suppress(_EndOfRehearsal):
                jax.eval_shape(lambda *args: function(*args, **kwargs), *shapes)
            compilers.shutdown(wait=False)
        with _setting(side_by_side, True):
            return function(*args, **kwargs)

    return wrapper


def is_rehearsal() -> bool:
    """Whether only shapes are passing through, to find the programs that will probably run."""
    return _compilers.get() is not None


def can_read_values() -> bool:
    """Whether values may decide which program runs next. Asking ends a rehearsal."""
    if is_rehearsal():
        raise _EndOfRehearsal
    return is_outermost()


def _is_plain(args: tuple) -> bool:
    """Programs on several devices must start in one order, and only a CPU has cores to fill."""
    if not is_outermost() or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(args))
    return not placed and jax.default_backend() == "cpu" and jax.default_device.value is None


def _shapes(args: tuple, static: dict) -> tuple[tuple, tuple]:
    """The arguments without their values, and a key for the program that they ask for."""
    leaves, structure = jax.tree.flatten(args)
    types = map(jax.typeof, leaves)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    key = structure, *shapes, *static.items(), jax.enable_x64.value
    return jax.tree.unflatten(structure, shapes), key


def _zeros(like: jax.ShapeDtypeStruct) -> jax.Array:
    return jnp.zeros(like.shape, like.dtype)


@contextlib.contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@functools.cache
def _known_options() -> list[str]:
    """XLA's options come and go, so try them first: all at once, or else one by one."""

    def accepted(*names: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICK[name] for name in names})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return []
    return list(_QUICK if accepted(*_QUICK) else filter(accepted, _QUICK))
