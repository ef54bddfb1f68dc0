"""Read HDF5: plain, MATLAB's 7.3, Octave's and Cell Ranger's. Links to files are not followed."""

from typing import IO, Any

import numpy as np

from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import Unread, Variables, cell, unless_too_large
from jaxlrr.io._extras import require
from jaxlrr.io._on_disk import OnDisk, stays_on_disk

_MAX_DEPTH = 8
_NODE_BYTES = 8192  # Charged for each node, which bounds their number: links can multiply them.
_CELL_RANGER = "data", "indices", "indptr", "shape"
_PANDAS = (
    "it holds a table in pandas' own HDF5 format: save it with to_parquet or to_csv, "
    "or name another matrix in variable="
)


def read_hdf5(stream: IO[bytes], budget: Budget, is_mat: bool) -> Variables:
    h5py = require("h5py", "io")

    def walk(name: str, node: Any, depth: int, column_major: bool) -> Variables:
        budget.spend(_NODE_BYTES)
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        column_major |= bool(kind) or "OCTAVE_NEW_FORMAT" in node.attrs

        def inside(name: str, node: Any) -> list[tuple[str, Any]]:
            if depth < _MAX_DEPTH:
                return unless_too_large(name, walk(name, node, depth + 1, column_major))
            return [(name, Unread(f"nested more than {_MAX_DEPTH} deep, or within itself"))]

        if kind == "function_handle" or (kind and node.attrs.get("MATLAB_object_decode", 0) == 3):
            yield name, Unread(f"MATLAB {kind}")
        elif "MATLAB_sparse" in node.attrs:
            if "data" in node:
                parts = tuple(_values(node[part], budget) for part in ("data", "ir", "jc"))
                shape = int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1
                yield name, require("scipy.sparse", "io").csc_array(parts, shape=shape)
        elif isinstance(node, h5py.Group):
            keys = [x for x in node if isinstance(node.get(x, getlink=True), h5py.HardLink)]
            if {*_CELL_RANGER, "barcodes"} <= set(keys):  # Its other parts describe the genes.
                *arrays, size = (_values(node[part], budget) for part in _CELL_RANGER)
                yield name, require("scipy.sparse", "io").csc_array(tuple(arrays), tuple(size))
                keys = ["barcodes"]
            if "pandas_type" in node.attrs:
                yield name, Unread("a table of pandas", FileError(_PANDAS))
            if "OCTAVE_NEW_FORMAT" in node.attrs and "value" in keys:
                yield from inside(name, node["value"])
                return
            for key in keys:
                if not key.startswith("#"):
                    yield from inside(f"{name}.{key}".lstrip("."), node[key])
        elif not isinstance(node, h5py.Dataset) or not node.size or node.attrs.get("MATLAB_empty"):
            yield name, Unread("empty")
        elif node.external or node.is_virtual:
            yield name, Unread("stored in another file, which is never opened")
        elif h5py.check_ref_dtype(node.dtype):
            items = enumerate(_values(node, budget).T.flat)
            yield from cell(name, [inside(f"{name}[{i}]", node.file[x]) for i, x in items if x])
        elif h5py.check_string_dtype(node.dtype):
            words = [x.decode(errors="replace") for x in _values(node, budget).flat]
            yield name, np.array(words)
        elif node.dtype.kind not in "biufc":
            yield name, Unread(f"of the type {node.dtype}"[:60])
        elif kind == "char":
            rows = _values(node, budget).T
            yield name, np.array(["".join(map(chr, row.flat)) for row in rows])
        elif stays_on_disk(stream, node.shape, node.dtype, budget):
            yield name, OnDisk(h5py.File(stream.name, "r")[node.name], column_major)
        else:
            yield name, _values(node, budget).T if column_major else _values(node, budget)

    with h5py.File(stream, "r") as file:
        yield from walk("", file, 0, is_mat)


def _values(node: Any, budget: Budget) -> np.ndarray:
    if node.external or node.is_virtual:
        raise FileError(f"{node.name} is stored in another file, which is never opened")
    budget.spend(node.size * node.dtype.itemsize)
    return np.asarray(node[()])
