"""A large matrix that is left in its file, for the command to read in blocks."""

import dataclasses
import io
from typing import IO, Any

import numpy as np

from jaxlrr.io._budget import Budget
from jaxlrr.io._contents import dense_bytes


@dataclasses.dataclass(frozen=True)
class OnDisk:
    """A memory map or an HDF5 dataset, perhaps transposed. `toarray` reads all of it."""

    stored: Any
    transposed: bool = False
    ndim = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape[::-1] if self.transposed else self.stored.shape

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    @property
    def T(self) -> "OnDisk":
        return OnDisk(self.stored, not self.transposed)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        return self.stored[index[::-1]].T if self.transposed else self.stored[index]

    def toarray(self) -> np.ndarray:
        return np.array(self[:, :])


def stays_on_disk(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, budget: Budget
) -> bool:
    """Whether a stored array is a large matrix, in a file of its own that is not compressed."""
    is_matrix = len(shape) == 2 and min(shape) > 1 and dtype.kind in "biuf"
    is_large = dense_bytes(shape, dtype) > budget.on_disk_from
    return is_matrix and is_large and isinstance(stream, io.BufferedReader)
