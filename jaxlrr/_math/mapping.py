"""Map a function of several programs over a search's candidates."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxlrr._math.programs import THREADS, side_by_side
from jaxlrr._math.tracing import is_outermost

T = TypeVar("T")


def each(function: Callable[[Any], T], stacked: Any, tick: Callable[[], None] = lambda: None) -> T:
    """``lax.map`` under a transformation, or else a loop that calls ``tick`` after each item.

    The loop calls programs that are compiled once for all their callers. One such program keeps
    few cores busy, so the outermost loop of a rehearsed function runs on several threads.
    """
    if not is_outermost():
        return lax.map(function, stacked)
    x64, results = jax.enable_x64.value, []

    def run(item: Any) -> T:
        with jax.enable_x64(x64):  # A thread does not inherit this.
            return jax.device_get(function(item))

    with _threads() if side_by_side.get() else contextlib.nullcontext(map) as mapped:
        for result in mapped(run, np.asarray(stacked)):
            results.append(result)
            tick()
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@contextlib.contextmanager
def _threads() -> Iterator[Callable[..., Iterator[Any]]]:
    """LAPACK's own threads would only compete with these, so they rest meanwhile."""
    blas, pool = _blas(), ThreadPoolExecutor(THREADS)
    with blas.limit(limits=1) if blas else contextlib.nullcontext():
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)


@functools.cache
def _blas() -> Any:
    """The BLAS libraries in use, if threadpoolctl, which scikit-learn brings, is there."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")
