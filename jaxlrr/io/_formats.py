"""Unpack a file, tell its format, and read its variables or its text."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlrr.io import (
    _anndata,
    _excel,
    _hdf5,
    _images,
    _matlab,
    _numpy,
    _octave,
    _parquet,
    _sparse_text,
    _text,
    _word_vectors,
)
from jaxlrr.io._budget import CELL_BYTES, Budget, FileError
from jaxlrr.io._columns import Table
from jaxlrr.io._contents import InRows, Note
from jaxlrr.io._options import Options

_TABLES = ".csv", ".tsv", ".txt", ".dat", ".data", ".vec"
_ARRAYS = ".mat", ".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".mtx"
_LIBSVM = ".libsvm", ".svm", ".svmlight"
_PACKED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_HDF5 = b"\x89HDF\r\n\x1a\n"
# How things begin that are often found in place of the data.
_IMPOSTORS = {
    b"version https://git-lfs": "a Git LFS pointer, and not the data: run git lfs pull",
    b"<!doctype html": "a web page, and not the data: download the raw file",
    b"\xd0\xcf\x11\xe0": "an old Excel file, or one with a password: save it as a plain .xlsx",
    b"octave-1-": "in Octave's binary format: save it with -v7 or -text",
}
# The names that show a folder or an archive to be of a format that is not read.
_UNSUPPORTED = {
    r"\.zgroup|\.zarray|zarr\.json": "a Zarr store: save it as .h5ad, HDF5 or .npy",
    r"\.parquet": "a Parquet data set in parts: read it with pandas, and save it as one file",
    r"matrix\.mtx": "Cell Ranger's output: name a folder with one matrix.mtx and its barcodes.tsv",
}
_SEARCHED_NAMES = 10_000
_CHUNK = 2**20


#: The variables of a file of arrays, or a table.
Contents = dict[str, Any] | InRows | _text.Grid | Table


def read(path: Path, budget: Budget, options: Options, note: Note) -> Contents:
    """What a file or a folder holds."""
    if path.is_dir():
        return _read_folder(path, budget, note)
    if not path.is_file():
        path.stat()  # A missing file raises here.
        raise FileError("it is not a regular file")
    with path.open("rb") as stream:
        try:
            return _read(stream, Path(path.name), budget, options, note)
        except (FileError, ImportError, MemoryError):
            raise
        except Exception as error:  # The libraries signal damage by errors of many types.
            raise FileError(
                f"it cannot be read as a {path.suffix} file ({error}): it is truncated or "
                "corrupt, or else uses a part of the format that is not supported"
            ) from error


def _read_folder(folder: Path, budget: Budget, note: Note) -> Contents:
    """Cell Ranger's matrix with its barcodes, or else images."""
    matrices, barcodes = (sorted(folder.glob(x)) for x in ("*matrix.mtx*", "*barcodes.tsv*"))
    if len(matrices) == len(barcodes) == 1:
        matrix: Any = read(matrices[0], budget, Options(), note)
        cells: Any = read(barcodes[0], budget, Options(), note)
        return matrix | {"barcodes": np.array([row.cells[0] for row in cells.rows])}
    if (images := _images.read_images(folder, budget, note)) is None:
        _check_names([x.name for x in islice(folder.rglob("*"), _SEARCHED_NAMES)])
        raise FileError("it is a folder, and neither it nor its subfolders hold an image")
    return images


def _check_names(names: list[str]) -> None:
    for pattern, what in _UNSUPPORTED.items():
        if re.search(pattern, "\n".join(names)):
            raise FileError(f"it is {what}")


def _read(stream: IO[bytes], name: Path, budget: Budget, options: Options, note: Note) -> Contents:
    head = _check_head(stream)
    if unpacked := _unpacked(stream, name, head, budget):
        stream, name = unpacked
        head = _check_head(stream)
    suffix = name.suffix.lower()
    # The version in MATLAB's header is not to be trusted, so look for HDF5's own signature.
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        if suffix == ".h5ad" or _anndata.is_anndata(stream):
            return _anndata.read_anndata(stream, budget, options.variable)
        return dict(_hdf5.read_hdf5(stream, budget, suffix == ".mat"))
    if _octave.SIGNATURE.search(head[:1024]):
        return dict(_octave.read_octave(_whole(stream, budget).decode(errors="replace"), budget))
    if head.lower().startswith(_sparse_text.MATRIX_MARKET):
        return _sparse_text.read_matrix_market(_whole(stream, budget), budget)
    if suffix in _LIBSVM or _sparse_text.is_libsvm(head):
        return _sparse_text.read_libsvm(_whole(stream, budget), budget)
    if suffix in _TABLES:
        text = _text.decode(_whole(stream, budget, is_table=True), options.encoding)
        vectors = None if options.header else _word_vectors.read_word_vectors(text)
        return vectors or _text.split(text, note)
    if suffix in (".xlsx", ".xlsm"):
        return _excel.read_xlsx(stream, budget, options.variable, note)
    if suffix == ".parquet" or head.startswith(b"PAR1"):
        return _parquet.read_parquet(stream, budget)
    if suffix == ".npy":
        return dict(_numpy.read_npy(stream, budget, name.stem))
    if suffix == ".npz":
        return dict(_numpy.read_npz(stream, budget))
    if suffix == ".mat" and head.isascii() and b"\0" not in head and not head.startswith(b"MATLA"):
        return dict(_octave.read_ascii(_whole(stream, budget).decode(), budget))
    if suffix == ".mat":
        return dict(_matlab.read_mat(stream, budget, note))
    if suffix in _ARRAYS:
        raise ValueError("it lacks that format's signature")
    raise FileError(
        f"unknown file type: use one of {', '.join(_ARRAYS + _TABLES)}, .xlsx, .parquet, .libsvm, "
        f"alone or in {', '.join(_PACKED)} or .zip"
    )


def _check_head(stream: IO[bytes]) -> bytes:
    head = stream.read(4096)
    stream.seek(0)
    if not head:
        raise FileError("the file is empty")
    for start, what in _IMPOSTORS.items():
        if head.lstrip().lower().startswith(start):
            raise FileError(f"it is {what}")
    return head


def _unpacked(
    stream: IO[bytes], name: Path, head: bytes, budget: Budget
) -> tuple[IO[bytes], Path] | None:
    suffix = name.suffix.lower()
    packed: Any
    if suffix == ".zip":
        archive = zipfile.ZipFile(stream)
        files = [x for x in archive.namelist() if not (x.endswith("/") or "__MACOSX" in x)]
        if len(files) != 1:
            _check_names(files)
            raise FileError(f"it holds {len(files)} files: unpack it, and name one")
        packed, name = archive.open(files[0]), Path(files[0])
    elif suffix in _PACKED:
        packed, name = _PACKED[suffix](stream), Path(name.stem)
    elif head.startswith(b"\x1f\x8b"):  # Octave's -zip keeps the name.
        packed = gzip.open(stream)  # noqa: SIM115
    else:
        return None
    with packed:
        return io.BytesIO(_whole(packed, budget.renewed(), name.suffix.lower() in _TABLES)), name


def _whole(stream: IO[bytes], budget: Budget, is_table: bool = False) -> bytes:
    """A table's cells are counted as they come, so that one with too many is refused early."""
    chunks, marks = [], Counter[int]()
    while chunk := stream.read(_CHUNK):
        budget.spend(len(chunk))
        chunks.append(chunk)
        if is_table:
            marks.update({mark: chunk.count(mark) for mark in b"\t;|, \n"})
            budget.check(CELL_BYTES * max(marks.values()))
    return b"".join(chunks)
