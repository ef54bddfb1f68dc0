"""Unpack a file, tell its format, and read its variables or its text."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from jaxlrr.io import _hdf5, _matlab, _numpy, _octave, _text
from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import Note

_TABLES = ".csv", ".tsv", ".txt", ".dat", ".data"
_ARRAYS = ".mat", ".npy", ".npz", ".h5", ".hdf5"
_PACKED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_HDF5 = b"\x89HDF\r\n\x1a\n"
# How things begin that are often found in place of the data.
_IMPOSTORS = {
    b"version https://git-lfs": "a Git LFS pointer, and not the data: run git lfs pull",
    b"<!doctype html": "a web page, and not the data: download the raw file",
    b"octave-1-": "in Octave's binary format: save it with -v7 or -text",
}
_CHUNK = 2**20


def read(path: Path, budget: Budget, encoding: str | None, note: Note) -> dict[str, Any] | str:
    """The variables of a file of arrays, or the text of a table."""
    if not path.is_file():
        path.stat()  # A missing file raises here.
        raise FileError("it is not a regular file")
    with path.open("rb") as stream:
        try:
            return _read(stream, Path(path.name), budget, encoding, note)
        except (FileError, ImportError, MemoryError):
            raise
        except Exception as error:  # The libraries signal damage by errors of many types.
            raise FileError(
                f"it is truncated, damaged or not a {path.suffix} file ({error})"
            ) from error


def _read(
    stream: IO[bytes], name: Path, budget: Budget, encoding: str | None, note: Note
) -> dict[str, Any] | str:
    head = _check_head(stream)
    if unpacked := _unpacked(stream, name, head, budget):
        stream, name = unpacked
        head = _check_head(stream)
    suffix = name.suffix.lower()
    # The version in MATLAB's header is not to be trusted, so look for HDF5's own signature.
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return dict(_hdf5.read_hdf5(stream, budget, suffix == ".mat"))
    if _octave.SIGNATURE.search(head[:1024]):
        return dict(_octave.read_octave(_whole(stream, budget).decode(errors="replace"), budget))
    if suffix in _TABLES:
        return _text.decode(_whole(stream, budget), encoding)
    if suffix == ".npy":
        return dict(_numpy.read_npy(stream, budget, name.stem))
    if suffix == ".npz":
        return dict(_numpy.read_npz(stream, budget))
    if suffix == ".mat" and head.isascii() and b"\0" not in head and not head.startswith(b"MATLA"):
        return dict(_octave.read_ascii(_whole(stream, budget).decode(), budget))
    if suffix == ".mat":
        return dict(_matlab.read_mat(stream, budget, note))
    if suffix in _ARRAYS:
        raise ValueError("it has no HDF5 signature")
    raise FileError(
        f"unknown file type: use one of {', '.join(_ARRAYS + _TABLES)}, "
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
            raise FileError(f"it holds {len(files)} files: unpack it, and name one")
        packed, name = archive.open(files[0]), Path(files[0])
    elif suffix in _PACKED:
        packed, name = _PACKED[suffix](stream), Path(name.stem)
    elif head.startswith(b"\x1f\x8b"):  # Octave's -zip keeps the name.
        packed = gzip.open(stream)  # noqa: SIM115
    else:
        return None
    with packed:
        return io.BytesIO(_whole(packed, budget.renewed())), name


def _whole(stream: IO[bytes], budget: Budget) -> bytes:
    chunks = []
    while chunk := stream.read(_CHUNK):
        budget.spend(len(chunk))
        chunks.append(chunk)
    return b"".join(chunks)
