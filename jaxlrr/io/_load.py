"""Choose the reader for a file, and give every failure the file's name."""

import os
from pathlib import Path

from jaxlrr._door import checks
from jaxlrr.io import _arrays, _table
from jaxlrr.io._budget import MAX_BYTES, Budget, FileError
from jaxlrr.io._select import Dataset, select

_READERS = {".mat": _arrays.read_mat, ".npy": _arrays.read_npy, ".npz": _arrays.read_npz}
_TABLES = (".csv", ".tsv", ".txt")


def load(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    labels: str | int | bool | None = None,
    samples: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Dataset:
    """Read a ``.mat``, ``.npy``, ``.npz``, ``.csv``, ``.tsv`` or ``.txt`` file. Never unpickles.

    The options are needed only when the file is ambiguous, and the error then names the option.

    Args:
        path: The file.
        variable: The name of the matrix, such as ``"fea"``, ``"obj.X"`` or ``"views[0]"``.
        labels: The name of the labels; in a table, their column's name or index from 0.
            ``False`` reads none.
        samples: ``"rows"`` or ``"columns"``. By default the number of labels settles it; without
            labels, samples are a table's rows and an array's columns.
        header: Whether a table's first row names its columns.
        decimal: A table's decimal mark, ``"."`` or ``","``.
        encoding: A table's text encoding, if it is not UTF-8, UTF-16 or UTF-32.
        max_bytes: Refuse a file whose contents would take more memory than this.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message names the cause.
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    if samples is not None:
        checks.option("samples", samples, ("rows", "columns"))
    if decimal is not None:
        checks.option("decimal", decimal, (".", ","))
    budget = Budget(max_bytes)
    try:
        if not path.is_file():
            path.stat()  # A missing file raises here.
            raise FileError("it is not a regular file")
        if path.stat().st_size == 0:
            raise FileError("the file is empty")
        if suffix in _TABLES:
            if variable is not None:
                raise FileError("a table holds one matrix, so variable= does not apply")
            return _table.read(path, budget, labels, samples, header, decimal, encoding)
        if suffix not in _READERS:
            raise FileError(f"unknown file type: use one of {', '.join([*_READERS, *_TABLES])}")
        return select(
            _arrays.read(_READERS[suffix], path, budget), budget, variable, labels, samples
        )
    except FileError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
