"""What a column's values suggest of its role, when its name says nothing."""

from collections import Counter
from itertools import pairwise
from statistics import median

from jaxlrr.io._cells import MISSING, whole

#: The cells of some columns, by the place of each in the table.
Cells = dict[int, list[str]]
#: How one-hot columns are written.
ONE, ZERO = ("1", "1.0", "True", "TRUE"), ("0", "0.0", "False", "FALSE")


def has_classes(cells: list[str]) -> bool:
    """Whole numbers that repeat."""
    return _is_integral(cells) and all(cells) and 2 <= len(set(cells)) <= len(cells) / 2


def one_hot(columns: Cells) -> list[int]:
    """The columns of 0 and 1, if each row has a single 1 in them."""
    binary = {j: cells for j, cells in columns.items() if set(cells) <= set(ONE + ZERO)}
    rows = zip(*binary.values(), strict=True)
    single = all(sum(cell in ONE for cell in row) == 1 for row in rows)
    return list(binary) if len(binary) > 1 and single else []


def identifiers(columns: Cells) -> tuple[list[int], list[int]]:
    """Of the columns of distinct whole numbers: the likely identifiers, and the possible ones."""
    if len(columns) < 2:
        return [], []
    distinct = [j for j, cells in columns.items() if _are_distinct_numbers(cells)]
    others = [x for j, x in columns.items() if j not in distinct and not has_classes(x)]
    few = 2 * len(distinct) < len(columns)
    beside_fractions = few and len(others) > 2 and not any(map(_is_integral, others))
    first = next(iter(columns))

    def is_likely(j: int) -> bool:
        numbers = _numbers(columns[j])
        if j == first and (beside_fractions or _steps(numbers) == {1}):
            return True
        return few and len(_steps(sorted(numbers))) == 1  # A count in any order, or a clock.

    likely = list(filter(is_likely, distinct))
    return likely, [j for j in distinct if beside_fractions and j not in likely]


def class_column(columns: Cells, names: list[str]) -> int | None:
    """A column of classes that is unlike the rest, in its values or in its name."""
    if len(columns) < 3:
        return None
    first, *_, last = columns
    integral = [j for j, cells in columns.items() if _is_integral(cells)]
    stems = {j: names[j].rstrip("0123456789x.") for j in columns}  # As in f1 and f2.
    candidates = [j for j in (last, first, *integral[:1]) if has_classes(columns[j])]
    for j in candidates:
        others = {stems[other] for other in columns if other != j}
        if integral == [j] or (len(others) == 1 and stems[j] not in others):
            return j
    for j in candidates:
        if j in (last, first) and _numbers_classes(columns[j]):
            usual = median(len(set(cells)) for cells in columns.values())
            if len(set(columns[j])) < 0.75 * usual:
                return j
    return None


def _numbers_classes(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2, ... or the like, with a fair share of the rows for each."""
    sizes = Counter(_numbers(cells))
    in_turn = sorted(sizes) == [-1, 1] or (_steps(sorted(sizes)) == {1} and min(sizes) in (0, 1))
    return in_turn and min(sizes.values()) >= max(2, len(cells) / len(sizes) / 5)


def _is_integral(cells: list[str]) -> bool:
    return all(whole(cell) is not None or cell.lower() in MISSING for cell in cells)


def _are_distinct_numbers(cells: list[str]) -> bool:
    return _is_integral(cells) and len(set(_numbers(cells))) == len(cells)


def _numbers(cells: list[str]) -> list[int]:
    return [x for x in map(whole, cells) if x is not None]


def _steps(numbers: list[int]) -> set[int]:
    return {b - a for a, b in pairwise(numbers)}
