"""One source, two engines: the array namespace ``xp``, the loops and the branches.

The numerical code is written once, in the style of JAX. By default these names are JAX's own, so
the code can be traced and compiled. Within `numpy_engine` they are NumPy and plain Python, so it
runs at once. `jaxlrr._boundary.dispatch` picks the engine for each call.

Code for both engines must allow for where NumPy differs. ``M *= x`` would change its argument, so
write ``M = M * x``. An index past the end is an error. And ``~True`` is -2, so a condition must
come from an array.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlrr._backend.tracing import is_traced, under_jit

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

# In NumPy, the dtype of the caller's data and results. In JAX, None.
_CALLERS_DTYPE: contextvars.ContextVar[Any] = contextvars.ContextVar("dtype", default=None)


@contextlib.contextmanager
def numpy_engine(dtype: DTypeLike) -> Iterator[None]:
    """Run in NumPy, for a caller who works in ``dtype``. As in JAX, ``0 / 0`` is a silent NaN."""
    token = _CALLERS_DTYPE.set(np.dtype(dtype))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _CALLERS_DTYPE.reset(token)


def in_numpy() -> bool:
    """Whether the engine is NumPy."""
    return _CALLERS_DTYPE.get() is not None


def callers_dtype(M: Array) -> np.dtype:
    """The dtype that the caller works in. NumPy computes ``M`` in float64, whatever that is."""
    return _CALLERS_DTYPE.get() or M.dtype


if TYPE_CHECKING:
    import jax.numpy as xp
else:

    class _Namespace:
        def __getattribute__(self, name: str) -> Any:
            return getattr(jnp if _CALLERS_DTYPE.get() is None else np, name)

    xp = _Namespace()


def instead_of(in_jax: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate NumPy's version of a function. The other engine calls ``in_jax`` in its place."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def on_either_engine(*arguments: Any, **options: Any) -> Any:
            return (function if in_numpy() else in_jax)(*arguments, **options)

        return cast(Function, on_either_engine)

    return decorate


# --- Loops ----------------------------------------------------------------------------------------


def varying_alike(tree: T) -> T:
    """Inside ``shard_map``, mark every leaf as differing between devices wherever any leaf does.

    A loop's state must have one type throughout, though parts of it start as constants.
    """
    if in_numpy() or not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(leaf: Array) -> frozenset[str]:
        kind = jax.typeof(leaf)  # Before JAX 0.10 it has only vma.
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    every = frozenset().union(*map(axes, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(every - axes(x)), to="varying"), tree)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """Apply ``body`` to the state while ``condition`` holds."""
    if not in_numpy():
        return lax.while_loop(condition, lambda x: varying_alike(body(x)), varying_alike(state))
    while condition(state):
        state = body(state)
    return state


def fori_loop(start: Any, stop: Any, body: Callable[[Any, T], T], state: T) -> T:
    """Apply ``body(i, state)`` for each ``i`` in ``range(start, stop)``."""
    if not in_numpy():
        return lax.fori_loop(start, stop, lambda *x: varying_alike(body(*x)), varying_alike(state))
    for i in range(start, stop):
        state = body(i, state)
    return state


@instead_of(lax.scan)
def scan(body: Callable[[T, Any], tuple[T, Any]], state: T, items: Array) -> tuple[T, Any]:
    """Apply ``state, result = body(state, item)`` in turn. Gives the state, and all the results."""
    results = []
    for item in items:
        state, result = body(state, item)
        results.append(result)
    return state, _stacked(results)


def for_each(function: Callable[[Any], T], items: Array, batch_size: int | None = None) -> T:
    """The stacked results of ``function``. Only a loop that is traced is compiled as a whole."""
    if not in_numpy() and (is_traced(items) or under_jit()):
        return lax.map(function, items, batch_size=batch_size)
    return _stacked([function(item) for item in jax.device_get(items)])


@instead_of(jax.vmap)
def vmap(function: Callable[..., T]) -> Callable[..., T]:
    """``function``, over the first axis of each of its arguments. Any but the first may be None."""
    return lambda *stacks: for_each(
        lambda i: function(*jax.tree.map(lambda x: x[i], stacks)), xp.arange(len(stacks[0]))
    )


def _stacked(results: list[T]) -> T:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *results)


# --- Branches -------------------------------------------------------------------------------------


@instead_of(lax.cond)
def cond(condition: Any, if_true: Callable[..., T], if_false: Callable[..., T], *given: Any) -> T:
    """``if_true(*given) if condition else if_false(*given)``."""
    return (if_true if condition else if_false)(*given)


def only_if(condition: Array, function: Callable[[T], T], value: T) -> T:
    """``function(value) if condition else value``, with no cost unless it is needed.

    Under ``vmap`` a ``cond`` would always run the function. So this is a loop of at most one turn,
    which runs only if the condition holds somewhere in the batch.
    """
    if not is_traced(condition):
        return function(value) if jax.device_get(condition) else value
    return while_loop(lambda x: x[0], lambda x: (~x[0], function(x[1])), (condition, value))[1]


def size_or(size: Any, bound: int) -> int:
    """A ``size`` that the data decides, or else its ``bound`` if a transformation hides it."""
    return bound if is_traced(size) else int(size)
