"""Loops and branches that run in Python, unless a transformation hides their values.

A Python loop calls each stage as a program of its own. That is compiled once for all its callers,
and a branch that is not taken is not compiled at all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlrr._tracing import is_traced

T = TypeVar("T")


def each(
    function: Callable[[Any], T],
    items: Any,
    dtype: DTypeLike,
    when_done: Callable[[T], T] = lambda result: result,
) -> T:
    """The stacked results of ``function`` on ``items``, whose numbers are given this ``dtype``.

    Outside ``jit``, each result is passed through ``when_done``.
    """

    def stacked(trees: list[Any], arrays: Any = np) -> Any:
        return jax.tree.map(lambda *leaves: arrays.stack(leaves), *trees)

    items = [jax.tree.map(partial(_cast, dtype=dtype), item) for item in fetch(items)]
    if is_traced(items) or is_traced(first := function(items[0])):
        return lax.map(function, stacked(items, jnp))
    return stacked(fetch([when_done(first), *(when_done(function(item)) for item in items[1:])]))


def _cast(number: Any, dtype: DTypeLike) -> Any:
    return number.astype(dtype) if is_traced(number) else np.asarray(number, dtype)


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond(condition, if_true, if_false)``."""
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def fetch(tree: T) -> T:
    """NumPy copies of any arrays that are not hidden. Arithmetic on those compiles nothing."""
    return jax.device_get(tree)


def known(value: Array, otherwise: Any = None) -> Any:
    """The Python value of a scalar, or ``otherwise`` if a transformation hides it.

    A shape can then fit the value outside ``jit``, and allow for every value inside it.
    """
    return otherwise if is_traced(value) else fetch(value).item()
