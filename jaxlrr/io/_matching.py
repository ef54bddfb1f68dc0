"""Match the rows of a file of labels to the samples, by their identifiers."""

from jaxlrr.io._budget import FileError
from jaxlrr.io._cells import whole
from jaxlrr.io._columns import Column
from jaxlrr.io._labels import tidy


def rows_of_samples(identifiers: list[Column], of_data: list[Column]) -> list[int] | slice:
    """The row of each sample in a file of labels, whose ``identifiers`` match one ``of_data``.

    Many programs number the rows as they write them. So a column that counts in order is tried
    only if there is no other and, if it has no name, only against the data's own such column. If
    the data has nothing like it, the rows are taken in order.
    """
    required = [column for column in identifiers if not _counts_rows(_keys(column))]
    for column in required or identifiers:
        keys = _keys(column)
        rows = {key: row for row, key in enumerate(keys)}
        namesakes = [x for x in of_data if x.name.lower() == column.name.lower()]
        for wanted in map(_keys, namesakes + of_data if required or column.name else namesakes):
            if wanted == keys:
                return slice(None)
            if len(rows) == len(keys) and len(rows.keys() & wanted) == len(wanted):
                return [rows[key] for key in wanted]
        if column.name and namesakes:
            required = [column]
            break
    if required:
        raise FileError(
            f"its identifiers, such as {required[0].cells[0]!r}, cannot be matched: the data has "
            "none, or some repeat, or a sample is not among them. If the samples are a table's "
            "columns, pass samples='columns'. To take its rows in order, remove the identifiers "
            "or, if the data has no such column, name them in ignore="
        )
    return slice(None)


def _counts_rows(keys: list[int | str]) -> bool:
    return any(keys == list(range(start, start + len(keys))) for start in (0, 1))


def _keys(column: Column) -> list[int | str]:
    """One form for an identifier that two programs write differently, such as 7, 7.0 and 007."""
    return [tidy(cell) if (number := whole(cell)) is None else number for cell in column.cells]
