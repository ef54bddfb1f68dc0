"""Run the search in NumPy, whatever the call's engine. Under a transformation it is a callback."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxlrr._backend.engine import callers_dtype
from jaxlrr._backend.tracing import is_traced
from jaxlrr._boundary.dispatch import run_in_numpy
from jaxlrr._boundary.progress import Progress, silent
from jaxlrr._clustering.plan import Choice, Plan
from jaxlrr._clustering.search.count import Count, count_clusters
from jaxlrr._clustering.search.settings import FINE, Candidates, Winner, choose_settings
from jaxlrr._clustering.search.sketch import Subsample, sketches_of

T = TypeVar("T")


class Found(NamedTuple):
    """The number of clusters and, unless ``lam`` was given, the way to find them."""

    estimate: Count
    winner: Winner | None


def search(sample: Subsample, plan: Plan, progress: Progress) -> Found:
    """Choose what ``plan`` leaves open. Under a transformation, a failure gives ``k = 0``."""
    dtype = callers_dtype(sample.X)
    if not is_traced(sample):
        return run_in_numpy(_search, dtype, sample, plan=plan, progress=progress)

    zero, unknown = np.int32(0), np.full(len(FINE), np.nan, dtype)
    count = Count(zero) if plan.k else Count(zero, np.zeros(plan.max_k, dtype), np.False_)
    choice = Choice(unknown[0], np.int32(plan.kinds[0]), np.False_, zero, zero)
    winner = Winner(choice, Candidates(unknown, unknown), np.False_)
    failure = _as_words(Found(count, winner if plan.chooses_lam else None))

    def callback(words: Subsample) -> Found:
        sample = _from_words(jax.device_get(words))
        try:
            return _as_words(run_in_numpy(_search, dtype, sample, plan=plan, progress=silent))
        except Exception:  # It would abort the whole program, with the rest of a vmap's batch.
            return failure

    found = jax.pure_callback(callback, failure, _as_words(sample), vmap_method="sequential")
    return _from_words(found)


def _as_words(tree: T) -> T:
    """Each float64 as two words, since a callback's thread may lack x64 and would round it."""
    return jax.tree.map(lambda x: x[..., None].view("uint32") if x.dtype == "float64" else x, tree)


def _from_words(tree: T) -> T:
    return jax.tree.map(lambda x: x.view("float64")[..., 0] if x.dtype == "uint32" else x, tree)


def _search(sample: Subsample, *, plan: Plan, progress: Progress) -> Found:
    sketches = sketches_of(sample)
    count = Count(plan.k) if plan.k else count_clusters(sketches, plan, progress)
    winner = choose_settings(sketches, count.k, plan, progress) if plan.chooses_lam else None
    return Found(count, winner)
