"""Read a table of samples, or a table of labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlrr.io import _cells
from jaxlrr.io._budget import FileError
from jaxlrr.io._columns import Columns
from jaxlrr.io._contents import Loaded, Note
from jaxlrr.io._guesses import ONE
from jaxlrr.io._header import header_and_body
from jaxlrr.io._labels import Size, tidy
from jaxlrr.io._select import Options
from jaxlrr.io._text import Row, Table


class Format(NamedTuple):
    """The arguments of `jaxlrr.io.load` that apply to tables alone."""

    header: bool | None
    decimal: str | None
    ignore: Sequence[str | int] | None


def read(table: Table, options: Options, form: Format, note: Note) -> Loaded:
    """The features and the labels of a table."""
    if options.variable is not None or options.samples == "pixels":
        raise FileError("a table holds one matrix, so variable= and samples='pixels' do not apply")
    rows, delimiter, has_header = table
    names, rows = header_and_body(
        rows,
        has_header or None if form.header is None else form.header,
        options.allow_missing,
        note,
    )
    if has_header and form.header is False:
        rows = rows[1:]
    by_column = options.samples == "columns"
    columns = Columns(names, rows, note, are_samples=by_column)
    features, labels = columns.roles(options.labels, form.ignore)
    if not features:
        raise FileError("it has no column of numbers")

    mark = form.decimal or _cells.decimal_mark(rows, features, delimiter)
    X = np.array(
        [
            [_cells.number(row, j, names, mark, options.allow_missing) for j in features]
            for row in rows
        ]
    )
    if by_column:
        if labels:
            raise FileError("with samples='columns' a column cannot be labels: pass labels=False")
        return Loaded(X, None)
    return Loaded(X.T, _labels(rows, labels, names) if labels else None, np.transpose)


def read_labels(cells: Table, sizes: set[Size]) -> dict[str, Any]:
    """A table's columns, and all of it if it is numeric. Its length shows if it has a header."""
    rows, delimiter, is_marked = cells
    grid = [row.cells for row in rows[is_marked:]]
    if delimiter == " " and len(grid) > 1 and not all(map(_cells.is_numeric, grid[-1])):
        grid = [[" ".join(cells)] for cells in grid]  # The name of a class may hold spaces.
    if len(set(map(len, grid))) != 1:
        raise FileError("labels_file is empty, or its rows differ in length")
    counts = {n for size in sizes for n in size}
    is_worded = not any(map(_cells.is_numeric, grid[0])) and any(map(_cells.is_numeric, grid[-1]))
    has_header = is_worded or (
        len(grid) not in counts and len(grid) - 1 in counts and len(grid) > 1
    )
    names = grid.pop(0) if has_header else list(map(str, range(len(grid[0]))))
    table = np.array(grid)
    if len(grid) == 1 or len(names) == 1:
        return {names[0] if has_header else "labels": _typed(table.ravel())}
    if not has_header and table.shape in sizes:
        return {"map": _typed(table)}
    if np.isin(numbers := _typed(table), (0, 1)).all() and (numbers.sum(1) == 1).all():
        return {"labels": numbers}
    return {name: _typed(column) for name, column in zip(names, table.T, strict=True)}


def _typed(cells: np.ndarray) -> np.ndarray:
    numbers = np.vectorize(_cells.value)(cells)
    return cells if np.isnan(numbers).any() else numbers


def _labels(rows: list[Row], columns: list[int], names: list[str]) -> np.ndarray:
    if len(columns) > 1:
        return np.argmax([[row.cells[j] in ONE for j in columns] for row in rows], 1)
    (j,) = columns
    for row in rows:
        if not row.cells[j]:
            raise FileError(f"{_cells.place(row, j, names)}: the label is missing")
    numbers = [_cells.whole(row.cells[j]) for row in rows]
    return np.array([tidy(row.cells[j]) for row in rows] if None in numbers else numbers)
