"""Say which stage is running, and how far it is."""

import contextlib
import sys
import time
from collections.abc import Iterator

from jaxlrr._clustering.loops import Progress, silent
from jaxlrr._tracing import under_jit

# Away from a terminal, a stage is written again only after this many seconds.
_PAUSE = 10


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
