"""Find a table's data: below its title and its header, and above any totals."""

import re
from itertools import pairwise
from statistics import mode

import numpy as np

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import NUMBER, is_list, is_missing, is_numeric, is_word, mostly, value, whole
from jaxlrr.io._columns import Row, Table, column_of, of_rows
from jaxlrr.io._contents import Note
from jaxlrr.io._labels import is_identifier_name, is_label_name
from jaxlrr.io._text import Grid

_SPLIT = "look for a stray delimiter, such as a thousands separator outside quotes"


def table_of(grid: Grid, header: bool | None, allow_missing: bool, note: Note) -> Table:
    """The columns of the rows of data, with the names in the header if there is one."""
    rows = [row for row in grid.rows if any(row.cells)]
    if grid.has_header and header is False:
        rows = rows[1:]
    while rows and _is_title(rows[0], rows[1:]):
        if any(map(is_numeric, (title := rows.pop(0)).cells)):
            note(f"row {title.line} holds numbers, but so few that it was left out as a title")
    if header is None and rows:
        header = grid.has_header or _is_header(rows[0], rows[1:])
        if not header and (header := is_numeric_header(rows[0], rows[1:])):
            note(f"row {rows[0].line} was taken as a header: if it is a sample, pass header=False")
    if len(rows) <= bool(header):
        raise FileError("it has no rows of data")
    top, names, rows = rows[0].line, rows[0].cells if header else [], rows[bool(header) :]

    if names and _is_units(rows[0], rows[1:], allow_missing):
        note(f"row {rows[0].line} has no number, and was left out as a row of units")
        rows = rows[1:]
    if len(rows) > 1 and _is_footer(rows[-1], rows[:-1]):
        note(f"row {rows.pop().line} holds totals or a remark, and was left out as no sample")
    empty = [x.line for x in grid.rows if not any(x.cells) and top < x.line < rows[-1].line]
    if empty and not any(map(is_word, rows[0].cells)):  # A sample would have kept its words.
        note(f"row {empty[0]} is empty, and was left out: if it is a sample, write NaN in it")
    return of_rows(_aligned(names, rows, note), rows, grid.delimiter)


def names_a_column(rows: list[Row]) -> bool:
    """Whether the first row has a name for labels or identifiers that no cell below it repeats."""
    return any(
        (is_label_name(cell) or is_identifier_name(cell)) and cell not in _column(rows[1:], j)
        for j, cell in enumerate(rows[0].cells)
    )


def _column(rows: list[Row], j: int) -> list[str]:
    return [row.cells[j] for row in rows if j < len(row.cells)]


def _aligned(names: list[str], rows: list[Row], note: Note) -> list[str]:
    """The names, from the first column on. No row may have more cells than most rows or these."""
    width = mode(len(row.cells) for row in rows)
    for row in rows:
        if any(row.cells[max(width, len(names)) :]):
            raise FileError(
                f"row {row.line} has {len(row.cells)} cells, but most have {width}: {_SPLIT}"
            )
    if not (names and any(_column(rows, len(names)))):
        return names
    problem = f"its header names {len(names)} columns, but its rows have {width}: {_SPLIT}"
    if all(re.search(r"(^|,)-?\d{1,3},\d{3}\b", ",".join(row.cells)) for row in rows):
        note(problem)
    if len(names) < width - 1:
        return names
    if (first := column_of("", _column(rows, 0))).has_fractions or not first.is_distinct:
        raise FileError(problem)
    return ["", *names]  # R leaves the column of row names out of the header.


def _is_title(row: Row, below: list[Row]) -> bool:
    """A row of text that is much narrower than the table, or narrower and above a header."""
    filled = list(filter(None, row.cells))
    if not below or is_numeric(filled[0]) or is_missing(filled[0]):
        return False
    typical = mode(sum(map(bool, other.cells)) for other in below)
    if sum(map(is_numeric, filled)) * 2 >= typical:
        return False
    is_text = not any(is_numeric(cell) or is_list(cell) for cell in below[0].cells)
    return (is_text and len(filled) < typical) or len(filled) * 2 <= typical


def _is_header(row: Row, below: list[Row]) -> bool:
    """Whether the cells above the numeric columns are names. One stray word is a bad cell."""
    cells = [
        cell
        for j, cell in enumerate(row.cells)
        if not (is_missing(cell) or mostly(is_word, _column(below[:100], j)))
    ]
    words = [cell for cell in cells if not (is_numeric(cell) or is_list(cell))]
    counting = list(filter(is_numeric, row.cells))
    if _counts_columns(counting):
        if names_a_column([row, *below]):
            return True
        if len(counting) == len(row.cells) > 2:
            raise FileError(
                f"row {row.line} counts 0, 1, 2, ..., so it may be data or column names: "
                "pass header=True or header=False"
            )
    return 2 * len(words) > len(cells) or any(map(is_label_name, words))


def _counts_columns(cells: list[str]) -> bool:
    """Whether these are pandas' names 0, 1, 2, ..., which start again for each joined frame."""
    in_turn = all(b == "0" or value(b) == value(a) + 1 for a, b in pairwise(["-1", *cells]))
    return in_turn and (
        cells == ["0", "1"] or ("2" in cells and 2 * cells.count("0") <= len(cells))
    )


def _is_units(row: Row, below: list[Row], allow_missing: bool) -> bool:
    """Whether all its cells above numbers are words, or dashes, which may as well be gaps."""
    numeric = [j for j, cell in enumerate(below[0].cells if below else []) if is_numeric(cell)]
    cells = [row.cells[j] for j in numeric if j < len(row.cells)]
    words = [cell for cell in cells if not is_missing(cell)]
    may_be_units = len(cells) > 1 and not any(map(NUMBER.match, cells))
    return may_be_units and bool(words or ("-" in cells and not allow_missing))


def _is_footer(row: Row, above: list[Row]) -> bool:
    """A last row that is a spreadsheet's totals, or a line of text with no delimiter."""
    words = {cell.lower() for cell in row.cells} & {"total", "totals", "grand total", "sum"}
    if len(row.cells) == 1 < len(above[0].cells) and not NUMBER.match(row.cells[0]):
        return True
    return bool(words) and not any(x.lower() in words for y in above for x in y.cells)


def is_numeric_header(row: Row, below: list[Row]) -> bool:
    """Whether the numbers are names: beside one such as ``id``, or unlike those below them.

    Such numbers are wavelengths, times or codes.
    """
    own, *others = [list(filter(is_numeric, x.cells)) for x in (row, *below[:100])]
    codes = set(map(whole, own))
    if None not in codes and all(row.cells) and names_a_column([row, *below]):
        return True
    if len(own) < 4 or len(others) < 3:
        return False
    fractions = [whole(cell) is None for other in others for cell in other]
    if None not in codes and len(codes) == len(own) and sum(fractions) > 0.75 * len(fractions):
        return True
    return _order(own) > max(map(_order, others))


def _order(numbers: list[str]) -> int:
    """2 for even steps, 1 for many steps in one direction, or else 0."""
    steps = np.diff(list(filter(np.isfinite, map(value, numbers))))
    if len(steps) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return 0
    return 2 if np.ptp(steps) <= 0.05 * abs(steps[0]) else int(len(steps) >= 7)
