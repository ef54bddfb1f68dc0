"""Report how far a sequence of stages is."""

import contextlib
import contextvars
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxlrr._backend.tracing import under_jit

#: Told the stage, how many of its parts are done, and how many it has.
Progress = Callable[[str, int, int], None]

# Away from a terminal, a stage is written again only after this many seconds.
_PAUSE = 10


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def begin_stage(progress: Progress, stage: str, parts: int = 1) -> Callable[[Any], Any]:
    """Report that a stage begins, and return a function to pass the result of each part through.

    That function waits for the result and reports it. If nobody is listening it does not wait.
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
    callers_context = contextvars.copy_context()  # Their function must not run on our engine.
    with printer() if progress is True else contextlib.nullcontext(progress) as show:

        def report(stage: str, done: int, total: int) -> None:
            if not under_jit():
                callers_context.run(show, stage, done, total)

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
