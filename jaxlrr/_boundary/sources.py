"""Data that need not fit in memory, nor on one machine.

A `Source` gives checked blocks of columns, and can be read many times. `Hosts` lets the processes
of ``jax.distributed`` share what they find in their own blocks.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxlrr._backend.tracing import is_traced
from jaxlrr._boundary import checks
from jaxlrr._boundary.checks import as_array

#: A function that yields blocks of columns, each time that it is called.
Reader = Callable[[], Iterable[Any]]

# A block has about this many entries, whatever the source gives, so one program serves them all.
_ENTRIES = 2**21
# Multiples of the golden ratio spread evenly between 0 and 1, whatever period the data has.
_GOLDEN = (5**0.5 - 1) / 2


class Survey(NamedTuple):
    """What a first pass finds."""

    n: int
    peak: float  # The largest entry.
    sample: Any  # Columns from all over the data, in their order. All, if they are few.

    @property
    def share(self) -> float:
        """The share of the columns that are in the sample."""
        return self.sample.shape[1] / self.n


class Source:
    """An array of any kind, or a `Reader`, with its samples in ``"columns"`` or in ``"rows"``."""

    def __init__(self, source: Any, samples: str = "columns", height: int | None = None) -> None:
        self._in_rows = checks.option("samples", samples, ("columns", "rows")) == "rows"
        self._reader = _reader(source, self._in_rows)
        self._height = height  # That of the first block, unless given.
        self._dtype: np.dtype | None = None
        self._fingerprint: tuple[int, int] | None = None

    def survey(self, size: Callable[[int], int]) -> Survey:
        """Count the samples, and draw ``size(d)`` of them."""
        n, peak, bar = 0, 0.0, 1.0
        columns, tickets = [], np.zeros(0)
        for block, count in self.blocks():
            checks.no_fill_value(f"X[:, {n}:]", block)
            new = np.arange(n, n + count) * _GOLDEN % 1
            columns.append(block[:, :count][:, new <= bar])
            tickets = np.append(tickets, new[new <= bar])
            n, peak, wanted = n + count, max(peak, block.max(), -block.min()), size(len(block))
            if len(tickets) > 2 * wanted:
                bar = np.sort(tickets)[wanted - 1]
                columns, tickets = [np.hstack(columns)[:, tickets <= bar]], tickets[tickets <= bar]
        if n == 0:
            raise ValueError("source is empty: it gave no samples")
        drawn = np.sort(np.argsort(tickets)[:wanted])
        return Survey(n, float(peak), np.ascontiguousarray(np.hstack(columns)[:, drawn]))

    def blocks(self) -> Iterator[tuple[Any, int]]:
        """Blocks of one width, each with its number of samples. Zero columns fill the last."""
        block, filled, n, checksum = None, 0, 0, 0
        most = self._fingerprint[0] if self._fingerprint else _ENTRIES
        for given in self._checked():
            n += given.shape[1]
            checksum += int(given.view(f"u{given.itemsize}").sum(dtype=np.uint64))
            while given.shape[1]:
                if block is None:
                    block = np.zeros((len(given), min(_width(len(given)), most)), given.dtype)
                part, given = np.split(given, [block.shape[1] - filled], 1)
                block[:, filled : filled + part.shape[1]] = part
                filled += part.shape[1]
                if filled == block.shape[1]:
                    yield block, filled
                    block, filled = None, 0
        if block is not None:
            yield block, filled
        self._check_unchanged(n, checksum % 2**64)

    def _checked(self) -> Iterator[np.ndarray]:
        start = 0
        for i, given in enumerate(self._reader()):
            block = np.asarray(as_array(f"block {i}", given))
            if block.ndim != 2:
                raise ValueError(f"block {i} must be a 2-D matrix, but its shape is {block.shape}")
            block = block.T if self._in_rows else block
            if block.shape[1] == 0:
                continue
            name = f"block {i} (samples {start} to {start + block.shape[1] - 1})"
            if self._height not in (None, len(block)):
                raise ValueError(f"{name} has {len(block)} features, and not {self._height}")
            block = np.asarray(checks.matrix(name, block, self._dtype))
            self._height, self._dtype = len(block), block.dtype
            start += block.shape[1]
            yield block

    def _check_unchanged(self, n: int, checksum: int) -> None:
        self._fingerprint = self._fingerprint or (n, checksum)
        if self._fingerprint != (n, checksum):
            raise ValueError(
                f"source must give the same samples on every pass, but it gave "
                f"{self._fingerprint[0]} and then {n} {'others' if n else 'at all'}: "
                "open the file, or seed the generator, inside the function"
            )


def _width(d: int) -> int:
    width = max(_ENTRIES // d, 1)
    return width // 1000 * 1000 or width  # Round numbers divide into the solver's own blocks.


def _reader(source: Any, in_rows: bool) -> Reader:
    if callable(source):
        return source
    if isinstance(source, Iterator):
        raise TypeError("source is read many times: pass a function that makes the iterator anew")
    if is_traced(source):
        raise TypeError("source is read outside JAX: under jit, vmap or grad, use solve")
    if isinstance(source, jax.Array) and not source.is_fully_addressable:
        return lambda: (x.data for x in _own_shards(source, in_rows))
    if hasattr(source, "tocsc"):
        source = source.tocsr() if in_rows else source.tocsc()
    array = source if hasattr(source, "dtype") else as_array("source", source)
    if len(array.shape) != 2 or 0 in array.shape:
        raise ValueError(f"source must be a matrix with entries, but its shape is {array.shape}")
    d, n = array.shape[::-1] if in_rows else array.shape
    parts = [slice(start, start + _width(d)) for start in range(0, n, _width(d))]
    return lambda: (array[part, :] if in_rows else array[:, part] for part in parts)


def _own_shards(array: jax.Array, in_rows: bool) -> list[Any]:
    """This host's part of an array that spans several."""
    features = int(in_rows)
    if array.sharding.shard_shape(array.shape)[features] != array.shape[features]:
        raise ValueError("source must be split between devices by its samples, not its features")
    return [shard for shard in array.addressable_shards if shard.replica_id == 0]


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
