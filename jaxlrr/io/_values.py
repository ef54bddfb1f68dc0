"""Turn a table's columns into numbers and labels, or say which cell is wrong and why."""

import dataclasses
import math
import re
from collections import Counter

import numpy as np

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import UNSAVED_FORMULA, is_missing, is_numeric, items, value, whole
from jaxlrr.io._columns import Column, Table
from jaxlrr.io._guesses import ONE, one_hot
from jaxlrr.io._labels import tidy
from jaxlrr.io._options import Options

# A cell that reads as 1234 in one country and as 1.234 in another.
_AMBIGUOUS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,'\u2019_\s])(\d{2,3}\1)*\d{3}([.,]\d+)?")
# These spell null among numbers, but among words they are as often the names of classes.
_ALSO_CLASSES = "-", "--", ".", "none", "None", "NONE", "Na"


def numbers(table: Table, columns: list[Column], options: Options) -> np.ndarray:
    """The values of ``columns``, row by row. A column of lists gives one for each place in them."""
    if not columns:
        raise FileError(f"it has no column of numbers, only {table.titles(table.columns)}")
    mark = options.decimal or _decimal_mark(table, columns)

    def number(column: Column, i: int) -> float:
        cell = column.cells[i]
        other_mark = "." if mark == "," and column.kind != "lists" else ","
        if other_mark not in cell and math.isfinite(x := value(cell)):
            return x
        if options.allow_missing and is_missing(cell) and cell != UNSAVED_FORMULA:
            return math.nan
        otherwise = f"or leave the column out with ignore={table.title(column)!r}"
        raise _error(table, column, i, f"the value {_why_no_number(cell, mark)}, {otherwise}")

    parts = _parts(table, columns)
    return np.array([[number(part, i) for part in parts] for i in range(len(table.lines))])


def labels(table: Table, columns: list[Column]) -> np.ndarray:
    """The class of each row, from one column or from several that are one-hot."""
    column, *others = parts = _parts(table, columns)
    advice = "pass labels=False, or name another column in labels="
    if others:
        if one_hot(parts) != parts:
            raise FileError(f"{table.titles(columns)} gives each sample several labels: {advice}")
        return np.argmax([[cell in ONE for cell in part.cells] for part in parts], 0)
    if not any(column.cells):
        raise FileError(f"the column of labels, {table.titles(columns)}, is empty: {advice}")
    are_numbers = column.kind != "text" and column.is_whole
    for i, cell in enumerate(column.cells):
        may_be_class = column.kind == "text" or (cell in _ALSO_CLASSES and not are_numbers)
        is_infinite = column.kind == "numbers" and math.isinf(value(cell))
        if not cell or is_infinite or (is_missing(cell) and not may_be_class):
            raise _error(table, column, i, f"the label is missing: fill it in, {advice}")
    return np.array([whole(cell) if are_numbers else tidy(cell) for cell in column.cells])


def _parts(table: Table, columns: list[Column]) -> list[Column]:
    """The columns, with one for each place in the lists of any that holds lists."""
    return [y for x in columns for y in (_unpacked(table, x) if x.kind == "lists" else [x])]


def _unpacked(table: Table, column: Column) -> list[Column]:
    lists = [[] if is_missing(cell) else items(cell) for cell in column.cells]
    length = max(1, *map(len, lists))
    for i, found in enumerate(lists):
        if "..." in found:
            raise _error(table, column, i, "the list was cut short by '...': save it with tolist()")
        if len(found) not in (0, length):
            raise _error(table, column, i, "the lists differ in length: pad them, or see ignore=")
    rows = [found or [""] * length for found in lists]
    return [dataclasses.replace(column, cells=cells) for cells in zip(*rows, strict=True)]


def _decimal_mark(table: Table, columns: list[Column]) -> str:
    """The mark that most cells use, unless it could as well be grouping thousands."""
    cells = {x for column in columns for x in column.values if is_numeric(x)}
    sure = Counter(m for x in cells for m in ".," if m in x and not _AMBIGUOUS.fullmatch(x))
    usual, other = (",", ".") if table.delimiter == ";" else (".", ",")
    if not sure and (doubtful := [x for x in cells if other in x]):
        raise FileError(
            f"{min(doubtful)!r} may have decimals or thousands: pass decimal={other!r} "
            f"if {other!r} is the decimal mark, or save without thousands separators"
        )
    return other if sure[other] > sure[usual] else usual


def _why_no_number(cell: str, mark: str) -> str:
    if is_missing(cell):
        return "is missing: pass allow_missing=True to read it as NaN"
    if _THOUSANDS.fullmatch(cell):
        return f"{cell!r} has a thousands separator: save the numbers without them"
    if is_numeric(cell):
        return f"{cell!r} is not a finite number with the decimal mark {mark!r}: correct it"
    return f"{cell!r:.60} is not a number: correct it"


def _error(table: Table, column: Column, i: int, problem: str) -> FileError:
    """An error that gives the place of a column's cell ``i``."""
    if column.cells[i] == UNSAVED_FORMULA:
        problem = (
            "the formula has no saved value: open the workbook in a spreadsheet and save it, "
            "which computes its formulas"
        )
    name = f" ({column.name})" if column.name else ""
    return FileError(f"row {table.lines[i]}, column {column.number}{name}: {problem}")
