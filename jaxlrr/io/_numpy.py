"""Read NumPy's files, and SciPy's sparse ones. Nothing is ever unpickled."""

import math
import zipfile
from typing import IO, Any

import numpy as np

from jaxlrr.io._budget import Budget
from jaxlrr.io._contents import Unread, Variables, unless_too_large
from jaxlrr.io._extras import require
from jaxlrr.io._on_disk import OnDisk, stays_on_disk


def read_npy(stream: IO[bytes], budget: Budget, name: str = "X") -> Variables:
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        yield name, Unread("pickled objects, which are never loaded")
        return
    if stays_on_disk(stream, shape, dtype, budget):
        yield name, OnDisk(np.load(stream.name, mmap_mode="r"))
        return
    budget.spend(math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    yield name, formats.read_array(stream, allow_pickle=False)


def read_npz(stream: IO[bytes], budget: Budget) -> Variables:
    found: dict[str, Any] = {}
    with zipfile.ZipFile(stream) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as part:
                if name != member:
                    found.update(unless_too_large(name, read_npy(part, budget, name)))
    unread = any(isinstance(x, Unread) for x in found.values())
    if {"format", "shape", "data"} <= found.keys() and not unread:
        stream.seek(0)
        found = {"X": require("scipy.sparse", "io").load_npz(stream)}
    yield from found.items()
