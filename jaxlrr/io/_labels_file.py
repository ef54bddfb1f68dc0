"""Read the labels from a file of their own."""

from typing import Any

import numpy as np

from jaxlrr.io import _values
from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import is_numeric, value
from jaxlrr.io._columns import Column, Row, Table, of_rows
from jaxlrr.io._contents import InRows, Note, columns_of
from jaxlrr.io._formats import Contents
from jaxlrr.io._header import names_a_column
from jaxlrr.io._labels import Size, is_identifier_name, is_label_name
from jaxlrr.io._matching import rows_of_samples
from jaxlrr.io._options import Options
from jaxlrr.io._roles import Role, Roles
from jaxlrr.io._select import FROM_TABLE
from jaxlrr.io._text import Grid


def read(
    contents: Contents, sizes: set[Size], of_data: list[Column], options: Options, note: Note
) -> dict[str, Any]:
    """The variables that may be the labels. From a table there is one, in the samples' order.

    ``of_data`` are the columns of the data that could identify its samples.
    """
    if isinstance(contents, InRows):
        contents = contents.annotations or contents.variables
    if isinstance(contents, Grid):
        contents = _of_grid(contents, sizes)
    if isinstance(contents, dict):
        n = max((len(x.cells) for x in columns_of(contents)), default=0)
        if len(columns := [x for x in columns_of(contents) if len(x.cells) == n]) < 2:
            return contents
        contents = Table(columns, range(1, n + 1))  # Some of the vectors may be identifiers.
    first, *others = contents.columns
    if not others and options.labels is None and not first.has_fractions:
        options = options._replace(labels=0)
    names = {column.name for column in of_data}
    identifiers = [x for x in contents.columns if _identifies(x, x.number == 1 or x.name in names)]
    roles = Roles(contents, options, note, has_features=False, identifiers=identifiers)
    if not (columns := roles.having(Role.LABELS)):
        raise FileError(f"name one of {contents.titles(contents.columns)} in labels=")
    rows = rows_of_samples(roles.having(Role.IDENTIFIER), of_data)
    return {FROM_TABLE: _values.labels(contents, columns)[rows]}


def _identifies(column: Column, is_likely: bool) -> bool:
    """Whether a column is meant to identify the rows, or ``is_likely`` to and is distinct.

    If it repeats itself, the labels must be refused, and not taken in the order of the rows.
    """
    if is_label_name(column.name, True):
        return False
    is_named = is_identifier_name(column.name or "-")
    return (
        is_named or column.is_mostly_names or (is_likely and column.is_distinct and column.is_whole)
    )


def _of_grid(grid: Grid, sizes: set[Size]) -> Table | dict[str, Any]:
    """Rows of text as a table, or as a variable if they are the map of an image.

    There may be no numbers to tell a header by, so the length shows whether there is one.
    """
    rows = [row for row in grid.rows if any(row.cells)]
    if not rows:
        raise FileError("it holds no labels")
    if len(rows) == 1:
        rows = [Row(rows[0].line, [cell]) for cell in rows[0].cells]
    first, last = rows[0].cells, rows[-1].cells
    counts = {n for size in sizes for n in size}
    header = (
        (not any(map(is_numeric, first)) and any(map(is_numeric, last)))
        or (len(rows) not in counts and len(rows) - 1 in counts)
        or names_a_column(rows)
    )
    if grid.delimiter == " " and not all(map(is_numeric, last)):
        # The name of a class may hold spaces, and may follow an identifier.
        start = len({row.cells[0] for row in rows}) == len(rows)
        rows = [Row(line, [*cells[:start], " ".join(cells[start:])]) for line, cells in rows]
    names, rows = rows[0].cells if header else [], rows[header:]
    if len(widths := {len(row.cells) for row in rows}) != 1:
        raise FileError("it holds no labels, or its rows differ in length")
    if (len(rows), *widths) in sizes:
        return {"map": np.vectorize(value)([row.cells for row in rows])}
    return of_rows([""] * (widths.pop() - len(names)) + names, rows)  # R names no row names.
