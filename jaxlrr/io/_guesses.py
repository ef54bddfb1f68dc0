"""What a column's values suggest of its role, when its name says nothing."""

from collections import Counter
from itertools import pairwise
from statistics import median

from jaxlrr.io._cells import whole
from jaxlrr.io._columns import Column

#: How one-hot columns are written.
ONE, ZERO = ("1", "1.0", "True", "TRUE"), ("0", "0.0", "False", "FALSE")


def has_classes(column: Column) -> bool:
    """Whether it holds whole numbers, each twice on average."""
    return column.is_whole and 2 <= len(column.values) <= len(column.cells) / 2


def one_hot(columns: list[Column]) -> list[Column]:
    """The columns of 0 and 1, if each row has a single 1 in them."""
    binary = [x for x in columns if x.values <= {*ONE, *ZERO}]
    rows = zip(*(column.cells for column in binary), strict=True)
    single = all(sum(cell in ONE for cell in row) == 1 for row in rows)
    return binary if len(binary) > 1 and single else []


def identifier_columns(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Of the columns of distinct whole numbers: the likely identifiers, and the possible ones."""
    if len(columns) < 2:
        return [], []
    distinct = [x for x in columns if x.is_whole and x.is_distinct]
    others = [x for x in columns if x not in distinct and not has_classes(x)]
    few = 2 * len(distinct) < len(columns)
    beside_fractions = few and len(others) > 2 and not any(x.is_whole for x in others)

    def is_likely(column: Column) -> bool:
        numbers = _numbers(column)
        if column is columns[0] and (beside_fractions or _steps(numbers) == {1}):
            return True
        return few and len(_steps(sorted(numbers))) == 1  # A count in any order, or a clock.

    likely = list(filter(is_likely, distinct))
    return likely, [x for x in distinct if beside_fractions and x not in likely]


def class_column(columns: list[Column]) -> Column | None:
    """A column of classes that is unlike the rest, in its values or in its name."""
    if len(columns) < 3:
        return None
    first, *_, last = columns
    integral = [x for x in columns if x.is_whole]
    stems = {x: x.name.rstrip("0123456789x.") for x in columns}  # As in f1 and f2.
    candidates = [x for x in (last, first, *integral[:1]) if has_classes(x) and all(x.values)]
    for column in candidates:
        others = {stems[x] for x in columns if x is not column}
        if integral == [column] or (len(others) == 1 and stems[column] not in others):
            return column
    usual = median(len(x.values) for x in columns)
    for column in candidates:
        if column in (last, first) and _are_numbered(column) and len(column.values) < 0.75 * usual:
            return column
    return None


def _are_numbered(column: Column) -> bool:
    """Whether these are 0, 1, 2, ... or the like, with a fair share of the rows for each."""
    sizes = Counter(_numbers(column))
    in_turn = sorted(sizes) == [-1, 1] or (_steps(sorted(sizes)) == {1} and min(sizes) in (0, 1))
    return in_turn and min(sizes.values()) >= max(2, len(column.cells) / len(sizes) / 5)


def _numbers(column: Column) -> list[int]:
    return [x for x in map(whole, column.cells) if x is not None]


def _steps(numbers: list[int]) -> set[int]:
    return {b - a for a, b in pairwise(numbers)}
