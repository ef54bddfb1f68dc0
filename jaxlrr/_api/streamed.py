"""The variational solver on data that is read in blocks, perhaps by several processes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlrr._boundary.hosts import Hosts
from jaxlrr._boundary.progress import Progress
from jaxlrr._boundary.sources import Source, Survey
from jaxlrr._compile import jit
from jaxlrr._models.passes import SAMPLES_FOR_GUESS, InMemory

T = TypeVar("T")


class Streamed:
    """`variational.Columns` for a source, in the unit of its largest entry."""

    def __init__(self, source: Source, survey: Survey, hosts: Hosts, progress: Progress) -> None:
        self.source, self.survey, self.hosts, self.progress = source, survey, hosts, progress
        self.dtype, self.passes = survey.sample.dtype, 1
        counts, heights, sizes = hosts.gathered(
            np.array([survey.n, len(survey.sample), self.dtype.itemsize], np.uint32)
        ).T
        if len(set(heights)) > 1 or len(set(sizes)) > 1:
            raise ValueError(
                f"every process must have the same features and dtype, but they have "
                f"{heights.tolist()} features of {(8 * sizes).tolist()} bits"
            )
        peak = hosts.gathered(np.array(survey.peak, self.dtype)).max()
        self.n, self.unit = int(counts.sum()), np.ldexp(self.dtype.type(0.5), np.frexp(peak)[1])

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        arguments, self.passes = jax.device_put(self.hosts.agreed(arguments)), self.passes + 1

        def own_total() -> T:
            sums, done = None, 0
            for block, count in self.source.blocks():
                self.progress(f"Pass {self.passes}", done, self.survey.n)
                part = _total(block, self.unit, arguments, function=function)
                part = jax.tree.map(np.float64, jax.device_get(part))
                sums = part if sums is None else jax.tree.map(np.add, sums, part)
                done += count
            self.progress(f"Pass {self.passes}", done, self.survey.n)
            return jax.tree.map(self.dtype.type, sums)

        return self.hosts.sum(self.hosts.together(own_total))

    def estimate(self, function: Callable[..., T], *arguments: Any) -> T:
        """Each process estimates from its own samples, and counts as much as it has of them."""
        sample, share = self.survey.sample, self.dtype.type(self.survey.n / self.n)
        sample = sample[
            :, np.unique(np.linspace(0, sample.shape[1] - 1, SAMPLES_FOR_GUESS).astype(int))
        ]
        found = function(sample / self.unit, self.dtype.type(self.n / sample.shape[1]), *arguments)
        return self.hosts.sum(jax.tree.map(lambda x: x * share, jax.device_get(found)))

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        while condition(state := self.hosts.agreed(state)):
            state = body(state)
        return state


@jit
def _total(block: Array, unit: Array, arguments: tuple, *, function: Callable[..., T]) -> T:
    return InMemory(block, unit).total(function, *arguments)
