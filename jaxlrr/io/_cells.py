"""What a table's cells hold: numbers in either decimal convention, words, or nothing."""

import math
import re

from jaxlrr.io._budget import FileError
from jaxlrr.io._text import Row

NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# A cell that reads as 1234 in one country and as 1.234 in another.
_GROUPED = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}


def is_numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def is_text_column(rows: list[Row], j: int) -> bool:
    """Mostly words. A number with a unit, or in a spelling that is refused, is not a word."""
    cells = [row.cells[j] for row in rows if j < len(row.cells)]
    cells = [cell for cell in cells if cell.lower() not in MISSING]
    words = [cell for cell in cells if any(map(str.isalpha, cell)) and not NUMBER.match(cell)]
    return len(words) * 2 > len(cells)


def decimal_mark(rows: list[Row], features: list[int], delimiter: str) -> str:
    """The mark that most cells use, unless it could as well be grouping thousands."""
    cells = [(row, j) for row in rows for j in features if is_numeric(row.cells[j])]
    marked = {mark: [(row, j) for row, j in cells if mark in row.cells[j]] for mark in ".,"}
    mark = max(marked, key=lambda mark: len(marked[mark]))
    grouped = marked[mark] and all(_GROUPED.fullmatch(row.cells[j]) for row, j in marked[mark])
    if grouped and (mark == ",") != (delimiter == ";"):
        row, j = marked[mark][0]
        raise FileError(
            f"row {row.line}, column {j + 1}: {row.cells[j]!r} may have decimals or thousands: "
            f"pass decimal={mark!r} if {mark!r} is the decimal mark, or save without separators"
        )
    return mark


def number(row: Row, j: int, names: list[str], mark: str, allow_missing: bool) -> float:
    """The value of a cell, or an error that says where it is."""
    cell = row.cells[j]
    if ("," if mark == "." else ".") not in cell and math.isfinite(x := value(cell)):
        return x
    problem = f"{cell!r} is not a number"
    if cell.lower() in MISSING:
        if allow_missing:
            return math.nan
        problem = "is missing: pass allow_missing=True to read it as NaN"
    if is_numeric(cell):
        problem = f"{cell!r} is not a finite number with the decimal mark {mark!r}"
    raise FileError(f"{place(row, j, names)}: the value {problem}")


def whole(cell: str) -> int | None:
    x = value(cell)
    return int(x) if x.is_integer() and abs(x) < 2**53 else None


def value(cell: str) -> float:
    """The number in a cell, with either decimal mark, or NaN."""
    return float(cell.replace(",", ".").replace("\u2212", "-")) if is_numeric(cell) else math.nan


def place(row: Row, j: int, names: list[str]) -> str:
    return f"row {row.line}, column {j + 1}" + (f" ({names[j]})" if names[j] else "")
