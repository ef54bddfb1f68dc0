"""Read MATLAB's binary files before version 7.3, one variable at a time."""

import io
import struct
import warnings
import zlib
from typing import IO, Any

import numpy as np

from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import Note, Unread, Variables, cell, unless_too_large
from jaxlrr.io._extras import require

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_NUMERIC_CLASSES = range(5, 16)
_CONTAINERS = {1: "cell", 2: "struct"}


def read_mat(stream: IO[bytes], budget: Budget, note: Note) -> Variables:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if require("scipy.io", "io").matlab.matfile_version(stream)[0] != 1:
        budget.spend(size)
        yield from _parsed(stream)
        return
    header = stream.read(_HEADER)
    order = "<" if header.endswith(b"IM") else ">"
    while (start := stream.tell()) < size:
        kind, length = struct.unpack(f"{order}II", stream.read(8).ljust(8, b"\0"))
        if kind not in (_MATRIX, _COMPRESSED) and start > _HEADER:
            note(f"the last {size - start:,} bytes are no variable, and were left out")
            return
        if start + 8 + length > size:
            raise FileError("it is truncated: a variable runs past the end of the file")
        stream.seek(start)
        variable = _variable(stream, header, order, budget, note)
        yield from unless_too_large(f"the variable at byte {start}", variable)
        stream.seek(start + 8 + length)


def _variable(
    stream: IO[bytes], header: bytes, order: str, budget: Budget, note: Note
) -> Variables:
    """Spend the inflated size, which SciPy would allocate unasked, and hand it this one alone."""
    kind, length = struct.unpack(f"{order}II", tag := stream.read(8))
    start = stream.read(min(length, 2**16))
    inner = zlib.decompressobj().decompress(start, 24) if kind == _COMPRESSED else tag + start
    _, size, _, _, flags = struct.unpack(f"{order}5I", inner[:20].ljust(20, b"\0"))
    budget.spend(size)
    element = b"".join([header, tag, start, stream.read(length - len(start))])
    try:
        yield from list(_parsed(io.BytesIO(element)))
    except (TypeError, ValueError, NotImplementedError) as error:
        if flags & 0xFF in _NUMERIC_CLASSES:
            raise
        if container := _CONTAINERS.get(flags & 0xFF):
            note(f"a {container} was left out ({error}): if it holds the data, save that alone")
        yield "a variable", Unread(f"unreadable: {error}")


def _parsed(stream: IO[bytes]) -> Variables:
    scipy_io = require("scipy.io", "io")
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy_io.matlab.MatReadWarning)
        contents = scipy_io.loadmat(stream, spmatrix=False)
    for name, value in contents.items():
        if not name.startswith("__"):
            yield from _walk(name, value)


def _walk(name: str, value: Any) -> Variables:
    kind = type(value).__name__
    if kind == "MatlabOpaque":  # Strings, tables and the like. SciPy leaves their names inside.
        words = [x.decode() if isinstance(x, bytes) else str(x) for x in value.flat[0]]
        yield words[0] if name == "None" else name, Unread(f"MATLAB {words[-2]}")
    elif kind == "MatlabFunction":
        yield name, Unread("function handle")
    elif hasattr(value, "toarray"):
        yield name, value
    elif not isinstance(value, np.ndarray) or value.size == 0:
        yield name, Unread("empty")
    elif value.dtype.names:
        for i, record in enumerate(value.flat):
            prefix = name if value.size == 1 else f"{name}[{i}]"
            for field in value.dtype.names:
                yield from _walk(f"{prefix}.{field}", record[field])
    elif value.dtype.hasobject:
        yield from cell(name, [list(_walk(f"{name}[{i}]", x)) for i, x in enumerate(value.flat)])
    else:
        yield name, value
