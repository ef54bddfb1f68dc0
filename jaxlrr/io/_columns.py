"""A table as its columns. Every format is brought to this form, so that all follow one rule."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Literal, NamedTuple

from jaxlrr.io._cells import (
    ENOUGH_ROWS,
    is_list,
    is_missing,
    is_numeric,
    is_word,
    mostly,
    whole,
)

#: What a column holds. "text" is declared by a schema, so its cells are never read as numbers or
#: as null. "words" are categories, which are numbers if they all look so. "other" is never read.
Kind = Literal["numbers", "lists", "words", "text", "dates", "other"]

_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b")
# A number that is refused for its spelling or its unit is still a quantity, and no name.
_NO_QUANTITY = re.compile(r"(?!\W{0,2}\d([\d.,'\u2019\s]*\d)?([eE][-+]?\d+)?\s?[^\d.]{0,6}$)")


class Row(NamedTuple):
    """A row of cells, with its line in the file."""

    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, as text.

    Attributes:
        name: Its name, which is empty if it has none.
        cells: One for each row. A null is the empty string.
        kind: What it holds.
        number: Its position in the file from 1, as a spreadsheet would count it, or else 0.
        is_index: Whether the format marks it as the index of the rows.
    """

    name: str
    cells: Sequence[str]
    kind: Kind
    number: int
    is_index: bool = False

    @cached_property
    def values(self) -> set[str]:
        """The different cells."""
        return set(self.cells)

    @property
    def is_distinct(self) -> bool:
        """Whether no two cells are the same."""
        return len(self.values) == len(self.cells)

    @property
    def is_mostly_names(self) -> bool:
        """Whether it is text that repeats so seldom that the repeats are accidents."""
        is_text = self.kind in ("words", "text") and len(self.cells) >= ENOUGH_ROWS
        return is_text and len(self.values) >= 0.9 * len(self.cells)

    @cached_property
    def has_fractions(self) -> bool:
        """Whether a cell is a number that is not whole."""
        return any(is_numeric(x) and whole(x) is None for x in self.values)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every cell is a whole number, or is missing."""
        return all(whole(cell) is not None or is_missing(cell) for cell in self.values)


class Table(NamedTuple):
    """The columns of a table, with the line in the file of each row."""

    columns: list[Column]
    lines: Sequence[int]
    delimiter: str = ","

    def find(self, chosen: str | int) -> list[Column]:
        """The columns of this name, or the fields of this struct, or the one at this place from 0.

        Places from the end do not count an index, which formats keep after the other columns.
        """
        if named := [x for x in self.columns if x.name == chosen]:
            return named
        if (place := whole(str(chosen))) is None:
            return [x for x in self.columns if x.name.startswith(f"{chosen}.")]
        placed = [x for x in self.columns if place >= 0 or not x.is_index]
        return [placed[place]] if -len(placed) <= place < len(placed) else []

    def title(self, column: Column) -> str | int:
        """What the options call a column: its name, or else its place from 0."""
        return column.name or self.columns.index(column)

    def titles(self, columns: list[Column]) -> str:
        """The titles of some columns, for a message."""
        return ", ".join(repr(self.title(column)) for column in columns)


def of_rows(names: list[str], rows: list[Row], delimiter: str = ",") -> Table:
    """A table with no schema, without the blank columns that spreadsheets pad with."""
    numbered = enumerate(zip_longest(names, *(row.cells for row in rows), fillvalue=""), 1)
    columns = [column_of(cells[0], cells[1:], j) for j, cells in numbered if any(cells)]
    return Table(columns, [row.line for row in rows], delimiter)


def column_of(name: str, cells: Sequence[str], number: int = 0) -> Column:
    """A column of the kind of most of its cells. A few words among numbers are bad cells."""
    # File names and codes may begin with a digit, but no two of them are the same.
    is_name = _NO_QUANTITY.match if len(set(cells)) == len(cells) >= ENOUGH_ROWS else is_word
    tests: dict[Kind, Callable[[str], object]]
    tests = {"numbers": is_numeric, "lists": is_list, "dates": _DATE.match, "words": is_name}
    kind: Kind = next((x for x in tests if mostly(tests[x], cells)), "numbers")
    return Column(name, cells, kind, number)
