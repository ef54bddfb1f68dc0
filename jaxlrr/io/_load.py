"""`load`: read a file, and give every failure and every guess the file's name."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxlrr._boundary import checks
from jaxlrr.io import _formats, _labels_file, _values
from jaxlrr.io._budget import MAX_BYTES, Budget, FileError
from jaxlrr.io._columns import Table, column_of
from jaxlrr.io._contents import Dataset, InRows, Loaded, Note, columns_of
from jaxlrr.io._header import table_of
from jaxlrr.io._labels import Size, check_spellings, conventional
from jaxlrr.io._options import Options
from jaxlrr.io._roles import Role, Roles
from jaxlrr.io._select import select
from jaxlrr.io._text import Grid
from jaxlrr.io._views import select_views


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

    It knows MATLAB, Octave, NumPy, SciPy, HDF5, AnnData, Cell Ranger, MatrixMarket, libsvm, CSV,
    Excel, Parquet, word2vec and GloVe. The options are needed only when the file is ambiguous. An
    error then names the option, or a ``UserWarning`` says what was guessed or left out.

    Args:
        path: The file, which may be compressed, or a folder: Cell Ranger's, or one of images with
            a subfolder for each class.
        variable: The name of the matrix, such as ``"fea"``, ``"obj.X"`` or ``"views[0]"``, of a
            sheet, or of the one column of a table that holds the data.
        views: ``True`` gives a list of all the views: the matrices of a cell, or those that the
            labels fit, each in its own orientation. Names, or places from 0, pick some.
        labels: The name of the labels; in a table, their column's name or index from 0.
            ``False`` reads none.
        labels_file: Another file that holds the labels, in any of these formats. If it has
            identifiers, its rows are matched to the samples by them.
        samples: ``"rows"``, ``"columns"``, or ``"pixels"`` for height x width x bands. By default
            the labels settle it; without them, samples are a table's rows and an array's columns.
        allow_missing: Read empty cells, nulls and a spreadsheet's errors as NaN, and accept NaN in
            an array. The unseen points of tracks are always NaN.
        header: Whether a table's first row names its columns.
        ignore: A table's columns to leave out, by name or by index from 0. If it is given, none is
            left out by a guess.
        decimal: A table's decimal mark, ``"."`` or ``","``.
        encoding: A table's text encoding, if it is not UTF-8, UTF-16 or UTF-32.
        max_bytes: Refuse a file whose contents would take more memory than this.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message names the cause.
    """
    notes: list[str] = []
    views = views if isinstance(views, list | tuple) else checks.boolean("views", views)
    ignore = [ignore] if isinstance(ignore, str | int) else ignore
    options = Options(
        variable,
        views,
        labels,
        labels_file,
        samples,
        allow_missing,
        header,
        ignore,
        decimal,
        encoding,
    )
    X, classes, _, image, *_ = read(path, options, Budget(max_bytes), notes.append)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Dataset(X, None if classes is None else conventional(classes, image is not None))


def read(path: str | os.PathLike[str], options: Options, budget: Budget, say: Note) -> Loaded:
    """The contents with their layout, and the labels just as the file gives them."""
    if options.samples is not None:
        checks.option("samples", options.samples, ("rows", "columns", "pixels"))
    if options.decimal is not None:
        checks.option("decimal", options.decimal, (".", ","))

    with _about(path, say) as note:
        contents = _formats.read(Path(path), budget, options, note)
        if isinstance(contents, Grid):
            if options.variable == contents.sheet:
                options = options._replace(variable=None)
            contents = table_of(contents, options.header, options.allow_missing, note)
        loaded = _interpreted(contents, options, budget, note, say)
        check_spellings(loaded.labels, note)
        return loaded


def _interpreted(
    contents: dict[str, Any] | InRows | Table,
    options: Options,
    budget: Budget,
    note: Note,
    say: Note,
) -> Loaded:
    """Find the data and its labels. ``say`` takes the notes about a file of labels."""
    variables: Any = contents
    table: object = contents
    roles, ignore = None, options.ignore or ()
    if isinstance(contents, InRows):
        variables, name, table = contents
        options = options._replace(
            variable=options.variable or name, samples=options.samples or "rows"
        )
    if isinstance(table, Table):
        roles = Roles(table, _for_own_table(table, options), note, has_features=table is contents)
        ignore = [x for x in ignore if not table.find(x)]
        if options.labels_file is None:
            options = options._replace(labels=False)  # The table gives them.
        if table is contents:
            matrix = _values.numbers(table, roles.having(Role.FEATURE), options)
            variables, options = {"the table": matrix}, options._replace(variable="the table")
            # Unless it is square, the labels of another file show where the samples are.
            if options.labels is False or len(matrix) == len(matrix.T):
                options = options._replace(samples=options.samples or "rows")
    elif ignore and options.labels_file is None:
        note("it holds no table, so ignore= does not apply")

    def beside(sizes: set[Size]) -> dict[str, Any]:
        path: Any = options.labels_file
        theirs = Options(labels=options.labels, ignore=ignore, encoding=options.encoding)
        of_data = roles.table.columns if roles else columns_of(variables)
        if roles and options.samples == "columns":
            of_data = [column_of("header", [x.name for x in roles.having(Role.FEATURE)])]
        with _about(path, say) as note:
            found = _formats.read(Path(path), budget.renewed(), theirs, note)
            return _labels_file.read(found, sizes, of_data, theirs, note)

    choose = select if options.views is False else select_views
    loaded = choose(variables, beside if options.labels_file else None, options, budget, note)
    if roles and (columns := roles.having(Role.LABELS)):
        loaded = loaded._replace(labels=_values.labels(roles.table, columns))
    return loaded._replace(roles=roles)


def _for_own_table(table: Table, options: Options) -> Options:
    """With a file of labels, ``labels`` is for that file, as is what ``ignore`` does not find."""
    if options.labels_file is None:
        return options
    ignore = options.ignore and list(filter(table.find, options.ignore))
    return options._replace(labels=False, ignore=ignore)


@contextlib.contextmanager
def _about(path: str | os.PathLike[str], say: Note) -> Iterator[Note]:
    try:
        yield lambda note: say(f"{path}: {note}")
    except FileError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise ValueError(f"{path}: there is not enough memory to read it") from None
