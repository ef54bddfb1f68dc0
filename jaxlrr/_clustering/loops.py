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
#: Called with the result of each part of a stage.
Tick = Callable[[Any], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def each(function: Callable[[Any], T], items: Any, tick: Tick | None = None) -> T:
    """``lax.map(function, items)``, with a ``tick`` after each item. The host waits once."""
    return stacked(each_later(function, items, tick))


def stacked(results: T) -> T:
    """Wait for the lists in ``results``, which `each_later` left there, and make arrays of them."""
    lists = jax.device_get(results)
    return jax.tree.map(lambda x: np.array(x) if _is_list(x) else x, lists, is_leaf=_is_list)


def each_later(function: Callable[[Any], T], items: Any, tick: Tick | None = None) -> T:
    """`each` with no wait, so that the host can go on to compile what comes next."""
    results = []
    for item in np.asarray(items) if not is_traced(items) else ():
        if is_traced(result := function(item)):
            break
        results.append(result)
        if tick:
            tick(result)
    if not results:
        return lax.map(function, items)
    return jax.tree.map(lambda *leaves: list(leaves), *results, is_leaf=_is_list)


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond(condition, if_true, if_false)``."""
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def ticker(progress: Progress, stage: str, total: int) -> Tick:
    """Begin a stage. Each tick reports one more of its parts as done, and so waits for it."""
    done = itertools.count(1)
    progress(stage, 0, total)

    def tick(result: Any) -> None:
        if progress is not silent:
            jax.block_until_ready(result)
            progress(stage, next(done), total)

    return tick


def in_stage(progress: Progress, stage: str, function: Callable[[], T]) -> T:
    """Run a stage that has only one part."""
    tick = ticker(progress, stage, 1)
    tick(result := function())
    return result


def _is_list(x: Any) -> bool:
    return isinstance(x, list)
