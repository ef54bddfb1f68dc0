"""`load`: read a file, and give every failure and every guess the file's name."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxlrr._boundary import checks
from jaxlrr.io import _formats, _table
from jaxlrr.io._budget import MAX_BYTES, Budget, FileError
from jaxlrr.io._contents import Dataset, InRows, Loaded, Note
from jaxlrr.io._formats import Hints
from jaxlrr.io._labels import Size, check_spellings, conventional
from jaxlrr.io._select import Beside, Options, select
from jaxlrr.io._text import Table
from jaxlrr.io._views import as_one_view, select_views


def load(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    views: bool | Sequence[str | int] = False,
    labels: str | int | bool | None = None,
    labels_file: str | os.PathLike[str] | None = None,
    samples: str | None = None,
    allow_missing: bool = False,
    header: bool | None = None,
    ignore: Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Dataset:
    """Read a file of arrays, a table, or a folder of images. Never unpickles.

    It knows MATLAB, Octave, NumPy, SciPy, HDF5, AnnData, MatrixMarket, libsvm, CSV, Excel and
    Parquet. The options are needed only when the file is ambiguous. An error then names the
    option, or a ``UserWarning`` says what was guessed.

    Args:
        path: The file, which may be compressed, or a folder with a subfolder for each class.
        variable: The name of the matrix, such as ``"fea"``, ``"obj.X"`` or ``"views[0]"``, or of a
            sheet.
        views: ``True`` gives a list of all the views: the matrices of a cell, or those that the
            labels fit, each in its own orientation. Names, or places from 0, pick some.
        labels: The name of the labels; in a table, their column's name or index from 0.
            ``False`` reads none.
        labels_file: Another file that holds the labels, in any of these formats.
        samples: ``"rows"``, ``"columns"``, or ``"pixels"`` for height x width x bands. By default
            the labels settle it; without them, samples are a table's rows and an array's columns.
        allow_missing: Read empty cells as NaN, and accept NaN in an array. The unseen points of
            tracks are always NaN.
        header: Whether a table's first row names its columns.
        ignore: A table's columns to leave out. If it is given, none is left out by a guess.
        decimal: A table's decimal mark, ``"."`` or ``","``.
        encoding: A table's text encoding, if it is not UTF-8, UTF-16 or UTF-32.
        max_bytes: Refuse a file whose contents would take more memory than this.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message names the cause.
    """
    notes: list[str] = []
    views = views if isinstance(views, list | tuple) else checks.boolean("views", views)
    options = Options(variable, labels, samples, allow_missing, views)
    form = _table.Format(header, decimal, [ignore] if isinstance(ignore, str | int) else ignore)
    X, classes, _, image, *_ = read(
        path, labels_file, options, form, encoding, Budget(max_bytes), notes.append
    )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Dataset(X, None if classes is None else conventional(classes, image is not None))


def read(
    path: str | os.PathLike[str],
    labels_file: str | os.PathLike[str] | None,
    options: Options,
    form: _table.Format,
    encoding: str | None,
    budget: Budget,
    say: Note,
) -> Loaded:
    """The contents with their layout, and the labels just as the file gives them."""
    if options.samples is not None:
        checks.option("samples", options.samples, ("rows", "columns", "pixels"))
    if form.decimal is not None:
        checks.option("decimal", form.decimal, (".", ","))

    def labels_beside(sizes: set[Size]) -> dict[str, Any]:
        assert labels_file is not None
        with _about(labels_file, say) as note:
            found = _formats.read(Path(labels_file), budget.renewed(), Hints(encoding), note)
            if isinstance(found, Table):
                return _table.read_labels(found, sizes)
            return found.variables if isinstance(found, InRows) else found

    with _about(path, say) as note:
        contents = _formats.read(Path(path), budget, Hints(encoding, options.variable), note)
        if isinstance(contents, Table) and ".xls" in "".join(Path(path).suffixes).lower():
            options = options._replace(variable=None)  # It named the sheet.
        beside = None if labels_file is None else labels_beside
        loaded = _interpreted(contents, beside, options, form, budget, note)
        check_spellings(loaded.labels, note)
        return loaded


def _interpreted(
    contents: _formats.Contents,
    beside: Beside | None,
    options: Options,
    form: _table.Format,
    budget: Budget,
    note: Note,
) -> Loaded:
    if isinstance(contents, Table):
        if beside is None:
            table = _table.read(contents, options, form, note)
            return as_one_view(table) if options.views else table
        table = _table.read(contents, options._replace(labels=False), form, note)
        contents = {"the table": (matrix := table.restore(table.X))}
        if matrix.shape[0] == matrix.shape[1] or options.labels is False:
            options = options._replace(samples=options.samples or "rows")
    if isinstance(contents, InRows):
        variable, samples = options.variable or contents.matrix, options.samples or "rows"
        contents, options = contents.variables, options._replace(variable=variable, samples=samples)
    choose = select if options.views is False else select_views
    return choose(contents, beside, options, budget, note)


@contextlib.contextmanager
def _about(path: str | os.PathLike[str], say: Note) -> Iterator[Note]:
    try:
        yield lambda note: say(f"{path}: {note}")
    except FileError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise ValueError(f"{path}: there is not enough memory to read it") from None
