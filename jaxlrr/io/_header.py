"""Find a table's data: below its title and its header, and above any totals."""

from collections import Counter

import numpy as np

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import MISSING, NUMBER, is_numeric, is_text_column, value, whole
from jaxlrr.io._columns import is_index
from jaxlrr.io._contents import Note
from jaxlrr.io._labels import is_label_name
from jaxlrr.io._text import Row


def header_and_body(
    rows: list[Row], header: bool | None, allow_missing: bool, note: Note
) -> tuple[list[str], list[Row]]:
    """The column names, empty if there are none, and the rows of data at one width."""
    while rows and _is_title(rows[0], rows[1:]):
        rows = rows[1:]
    if header is None and rows:
        header = _is_header(rows[0], rows[1:])
        if not header and (header := _is_numeric_header(rows[0], rows[1:])):
            note(f"row {rows[0].line} was taken as a header: if it is a sample, pass header=False")
    names, rows = (rows[0].cells, rows[1:]) if header and rows else ([], rows)
    if not rows:
        raise FileError("it has no rows of data")

    if names and _is_units(rows[0], rows[1:], allow_missing):
        note(f"row {rows[0].line} has no number, and was left out as a row of units")
        rows = rows[1:]
    if _is_total(rows[-1], rows[:-1]):
        note(f"row {rows.pop().line} holds totals, and was left out: if it is a sample, rename it")
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if names and len(names) == width - 1 and any(row.cells[-1] for row in rows):
        if not is_index("", [row.cells[0] for row in rows]):
            raise FileError(f"its header names {len(names)} columns, but its rows have {width}")
        names = ["", *names]  # R leaves the column of row names out of the header.
    width = max(width, len(names))
    for row in rows:
        if any(row.cells[width:]):
            raise FileError(
                f"row {row.line} has {len(row.cells)} cells, but the table {width} columns"
            )
    return _fitted(names, width), [Row(row.line, _fitted(row.cells, width)) for row in rows]


def _fitted(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def _is_title(row: Row, below: list[Row]) -> bool:
    """A row of text that is much narrower than the table, or narrower and above a header."""
    filled = [cell for cell in row.cells if cell]
    if not below or NUMBER.fullmatch(filled[0]) or filled[0].lower() in MISSING:
        return False
    typical = Counter(sum(map(bool, other.cells)) for other in below).most_common(1)[0][0]
    if sum(map(is_numeric, filled)) * 2 >= typical:
        return False
    is_text = not any(map(is_numeric, below[0].cells))
    return (is_text and len(filled) < typical) or len(filled) * 2 <= typical


def _is_header(row: Row, below: list[Row]) -> bool:
    """Whether the cells above the numeric columns are names. One stray word is a bad cell."""
    numeric = [j for j in range(len(row.cells)) if not is_text_column(below, j)]
    cells = [row.cells[j] for j in numeric if row.cells[j].lower() not in MISSING]
    words = [cell for cell in cells if not is_numeric(cell)]
    counting = [cell for cell in row.cells if is_numeric(cell)]
    if len(counting) > 1 and counting == [str(j) for j in range(len(counting))]:
        # pandas names columns by counting. Beside them, a word that no other row has is a name.
        others = {cell for other in below for cell in other.cells}
        if any(cell == "" or (is_label_name(cell) and cell not in others) for cell in row.cells):
            return True
        if len(counting) == len(row.cells) > 2:
            raise FileError(
                f"row {row.line} counts 0, 1, 2, ..., so it may be data or column names: "
                "pass header=True or header=False"
            )
    return len(words) * 2 > len(cells) or any(map(is_label_name, words))


def _is_units(row: Row, below: list[Row], allow_missing: bool) -> bool:
    """Whether all its cells above numbers are words, or dashes, which may as well be gaps."""
    numeric = [j for j, cell in enumerate(below[0].cells if below else []) if is_numeric(cell)]
    cells = [row.cells[j].lower() for j in numeric if j < len(row.cells)]
    words = [cell for cell in cells if cell not in MISSING]
    may_be_units = len(cells) > 1 and not any(map(NUMBER.match, cells))
    return may_be_units and bool(words or ("-" in cells and not allow_missing))


def _is_total(row: Row, above: list[Row]) -> bool:
    """A last row that a spreadsheet added."""
    words = {cell.lower() for cell in row.cells} & {"total", "totals", "grand total", "sum"}
    return bool(words and above) and not any(x.lower() in words for y in above for x in y.cells)


def _is_numeric_header(row: Row, below: list[Row]) -> bool:
    """Whether the numbers look like wavelengths, times or codes, and those below them do not."""
    own, *others = [list(filter(is_numeric, x.cells)) for x in (row, *below[:100])]
    if len(own) < 4 or len(others) < 3:
        return False
    codes = set(map(whole, own))
    fractions = [whole(cell) is None for other in others for cell in other]
    if None not in codes and len(codes) == len(own) and sum(fractions) > 0.75 * len(fractions):
        return True
    return _order(own) > max(map(_order, others))


def _order(numbers: list[str]) -> int:
    """2 for even steps, 1 for many steps in one direction, or else 0."""
    steps = np.diff(list(map(value, numbers)))
    if len(steps) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return 0
    return 2 if np.ptp(steps) <= 0.05 * abs(steps[0]) else int(len(steps) >= 7)
