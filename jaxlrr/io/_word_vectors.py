"""Read the text of word2vec and GloVe, in which a quote or a ``#`` is a word like any other."""

import re
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import ENOUGH_ROWS, mostly
from jaxlrr.io._columns import Row, Table, of_rows
from jaxlrr.io._header import is_numeric_header

# A word, which may be a space or hold some, and then numbers with one space or tab between them.
_LINE = re.compile(
    r"([^ \t]+(?: [^ \t\d-]+)*?| ?)(?=([ \t]))((?:\2(?:[-+]?\.?\d[-+.\deE]*|nan)){2,})\s*"
)
# Where most lines begin with a number or with two words, they are the rows of an ordinary table.
_NO_WORD = re.compile(r"[-+.\deE]+$|.* ")


def read_word_vectors(text: str) -> Table | None:
    """The words and their vectors, or ``None`` if the text is some other table.

    word2vec's first line is the count and the dimension. GloVe has no such line, so it is known by
    words that do not repeat.
    """
    lines = text.rstrip().split("\n")
    declared = re.fullmatch(r"(\d+) (\d+)\s*", lines[0])
    start = 2 if declared else 1
    matches: Iterable[Any] = takewhile(bool, map(_LINE.fullmatch, lines[start - 1 :]))
    rows = [Row(line, [x[1], *x[3].split()]) for line, x in enumerate(matches, start)]
    if not rows:
        return None
    widths, words = {len(row.cells) - 1 for row in rows}, [row.cells[0] for row in rows]
    is_even = len(widths) == 1 and rows[-1].line == len(lines)
    if not declared:
        are_words = len(set(words)) >= 0.9 * len(words) and not mostly(_NO_WORD.match, words)
        if not (is_even and are_words) or is_numeric_header(rows[0], rows[1:]):
            return None
    elif not is_even or declared[0].split() != [str(len(rows)), str(*widths)]:
        raise FileError(
            f"its first line declares words x numbers as {declared[1]} x {declared[2]}, "
            f"but it holds {len(rows)} x {min(widths)} up to line {rows[-1].line}"
        )
    # In a short table, as in any other, a column of words may be the labels.
    return of_rows(["id"] if declared or len(rows) >= ENOUGH_ROWS else [], rows)
