"""The loops of a search. They are Python's, unless a transformation hides their values.

Python's loop calls each stage as a program of its own, which is compiled once for all its callers.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxlrr._tracing import is_traced

T = TypeVar("T")

#: Told the stage, how many of its parts are done, and how many it has.
Progress = Callable[[str, int, int], None]


def each(function: Callable[[Any], T], items: Any, tick: Callable[[], None] | None = None) -> T:
    """``lax.map(function, items)``, with a ``tick`` after each item."""
    results = []
    for item in np.asarray(items) if not is_traced(items) else ():
        if is_traced(result := function(item)):
            break
        results.append(result)
        if tick:  # Otherwise the host need not wait for each.
            jax.block_until_ready(result)
            tick()
    if not results:
        return lax.map(function, items)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(results))


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond(condition, if_true, if_false)``."""
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def ticker(progress: Progress, stage: str, total: int) -> Callable[[], None]:
    """Begin a stage. Each call of the result reports one more of its parts as done."""
    done = itertools.count(1)
    progress(stage, 0, total)
    return lambda: progress(stage, next(done), total)


def in_stage(progress: Progress, stage: str, function: Callable[[], T]) -> T:
    """Run a stage that has only one part."""
    tick = ticker(progress, stage, 1)
    result = jax.block_until_ready(function())
    tick()
    return result
