"""From the bytes of a table to its rows of cells, as people and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import ERROR, is_numeric
from jaxlrr.io._columns import Row
from jaxlrr.io._contents import Note

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In order of preference: a comma may be a decimal mark, and a space part of a cell.
_DELIMITERS = "\t;|, "
_SNIFFED_ROWS = 50


class Grid(NamedTuple):
    """The cells of a text file or a sheet, in which the header has yet to be found."""

    rows: list[Row]
    delimiter: str
    has_header: bool  # Whether the format marks the first row as one.
    sheet: str | None = None


def decode(data: bytes, encoding: str | None) -> str:
    """Decode by the byte-order mark, or as UTF-8. A legacy code page is never guessed."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:64].count(0) * 4 > len(data[:64]):  # UTF-16 without a mark.
        encoding = "utf-16-le" if data.index(b"\0") % 2 else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise FileError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(
            f"line {line} is not {encoding or 'UTF-8'} text: "
            "name its encoding, as in encoding='cp1252'"
        ) from error
    if "\0" in text:
        raise FileError("it holds binary data, not a table of text")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def split(text: str, note: Note) -> Grid:
    """The rows of ``text``, and the delimiter that gives most of them one width.

    Leading comments are skipped. NumPy writes its header as one, so the last is kept if it has a
    cell for each column.
    """
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's way to name it.
    comments = re.match(rf"(?:(?!{ERROR})[#%] ?(.*)\n\s*?)*", text)
    assert comments is not None
    body = "\n" * comments[0].count("\n") + text[comments.end() :]
    delimiter = declared[1] if declared else _delimiter(body)
    try:
        rows = list(_rows(body, delimiter, strict=True))
    except csv.Error as error:
        raise FileError(
            f"its quotes are unbalanced, a cell is too long, or it is truncated ({error})"
        ) from error
    last = list(_rows(comments[1] or "", delimiter, strict=False))
    above_numbers = rows and any(map(is_numeric, rows[0].cells))
    for comment in _rows(re.sub(r"(?m)^[#%] ?", "", comments[0]), delimiter, strict=False):
        if above_numbers and _is_like(comment, rows[0]):
            note(
                f"line {comment.line} looks like a sample, but begins like a comment and was not "
                "read as one: to keep it, remove the mark or put its first cell in quotes"
            )
            break
    if last and above_numbers and len(last[0].cells) == len(rows[0].cells):
        return Grid([Row(rows[0].line - 1, last[0].cells), *rows], delimiter, True)
    return Grid(rows[1:] if declared else rows, delimiter, False)


def _is_like(row: Row, sample: Row) -> bool:
    """Whether it has the same width, with numbers in the same cells after the first."""
    numbers = [list(map(is_numeric, x.cells[1:])) for x in (row, sample)]
    return numbers[0] == numbers[1] and any(numbers[0])


def _delimiter(text: str) -> str:
    """The first delimiter that gives half of the rows one width, or else the nearest to that."""

    def evenness(delimiter: str) -> float:
        try:
            rows = list(itertools.islice(_rows(text, delimiter, strict=False), _SNIFFED_ROWS))
        except csv.Error:
            return 0
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        return max(widths.values(), default=0) / max(len(rows), 1)

    return max(_DELIMITERS, key=lambda delimiter: min(evenness(delimiter), 0.5))


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    source = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for cells in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        if any(cells) or len(cells) > 1:
            yield Row(reader.line_num, cells)
