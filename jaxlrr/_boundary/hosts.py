"""What the processes of ``jax.distributed`` tell each other. A single process tells only itself."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


class Hosts(NamedTuple):
    """All the processes, or this one ``alone``."""

    alone: bool

    def gathered(self, tree: T) -> T:
        """Each leaf as a NumPy array, with a first axis for the processes."""
        if self.alone:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], jax.device_get(tree))
        return multihost_utils.process_allgather(jax.device_get(tree))

    def sum(self, tree: T) -> T:
        """The sum of each leaf over the processes."""
        return jax.tree.map(lambda leaf: leaf.sum(0), self.gathered(tree))

    def agreed(self, tree: T) -> T:
        """The first process's values. Unlike processors round differently, and could part ways."""
        return jax.tree.map(lambda leaf: leaf[0], self.gathered(tree))

    def together(self, function: Callable[[], T]) -> T:
        """Call ``function``. If it fails on one process, raise on all: they would wait for ever."""
        try:
            result = function()
        except Exception:
            self.gathered(np.True_)
            raise
        if (failed := self.gathered(np.False_)).any():
            raise RuntimeError(
                f"process {failed.argmax()} could not read its samples: see its error"
            )
        return result
