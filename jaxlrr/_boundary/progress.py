"""Run a sequence of compiled stages, and report how far it is.

Its loops and branches run in Python, unless a transformation hides their values. A Python loop
calls each stage as a program of its own. That is compiled once for all its callers, and a branch
that is not taken is not compiled at all.
"""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlrr._backend.tracing import is_traced, under_jit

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


# --- Progress -------------------------------------------------------------------------------------

#: Told the stage, how many of its parts are done, and how many it has.
Progress = Callable[[str, int, int], None]

# Away from a terminal, a stage is written again only after this many seconds.
_PAUSE = 10


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def begin_stage(progress: Progress, stage: str, parts: int = 1) -> Callable[[Any], Any]:
    """Report that a stage begins, and return a function to pass the result of each part through.

    That function waits for the result and reports it. If nobody is listening it does not wait, so
    that the host can compile the next program while this one runs.
    """
    done = itertools.count(1)
    progress(stage, 0, parts)

    def finish_part(result: Any) -> Any:
        if progress is not silent:
            jax.block_until_ready(result)
            progress(stage, next(done), parts)
        return result

    return finish_part


@contextlib.contextmanager
def reporter(progress: bool | Progress) -> Iterator[Progress]:
    """What the stages call, for a ``progress`` argument."""
    if not (isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function, but got {progress!r}")
    if not progress:
        yield silent
        return
    with printer() if progress is True else contextlib.nullcontext(progress) as show:

        def report(stage: str, done: int, total: int) -> None:
            if not under_jit():
                show(stage, done, total)

        yield report


@contextlib.contextmanager
def printer(quiet_for: float = 0) -> Iterator[Progress]:
    """One line that is rewritten on a terminal. A log gets new lines, after ``quiet_for`` s."""
    start, live = time.monotonic(), sys.stderr.isatty()
    last_stage, last_time = "", 0.0

    def show(stage: str, done: int, total: int) -> None:
        nonlocal last_stage, last_time
        seconds = time.monotonic() - start
        line = f"{stage}: {done} of {total}, {seconds:.0f} s"
        if live:
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
        elif seconds >= quiet_for and (stage != last_stage or seconds > last_time + _PAUSE):
            print(line, file=sys.stderr, flush=True)
            last_stage, last_time = stage, seconds

    try:
        yield show
    finally:
        if live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
