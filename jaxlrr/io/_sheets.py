"""Read spreadsheets and Parquet into cells, so that they follow the rules of any other table."""

import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import IO, Any

from jaxlrr._extras import require
from jaxlrr.io._budget import CELL_BYTES, Budget, FileError
from jaxlrr.io._cells import is_numeric
from jaxlrr.io._text import Row, Table


def read_xlsx(stream: IO[bytes], budget: Budget, sheet: str | None) -> Table:
    """The named sheet, or the only one that holds numbers. A formula gives its last value."""
    openpyxl = require("openpyxl", "excel")
    budget.check(sum(member.file_size for member in zipfile.ZipFile(stream).infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that it does not know.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        names, found = [x.title for x in book.worksheets], {}
        if sheet not in (None, *names):
            raise FileError(
                f"variable={sheet!r} is not a sheet. The sheets are: {', '.join(names)}"
            )
        for name in [sheet] if sheet else names:
            book[name].reset_dimensions()  # Some programs declare them wrongly.
            rows = _rows(book[name].iter_rows(values_only=True), budget)
            if any(is_numeric(cell) for row in rows for cell in row.cells):
                found[name] = rows
    if not found:
        raise FileError("it has no sheet of numbers")
    if len(found) > 1:
        raise FileError(
            f"the table could be any of the sheets {', '.join(map(repr, found))}: "
            f"pick one with variable={next(iter(found))!r}"
        )
    return Table(found.popitem()[1], ",", False)


def read_parquet(stream: IO[bytes], budget: Budget) -> Table:
    """A column of lists, such as of embeddings, gives a column for each place in them."""
    file = require("pyarrow.parquet", "parquet").ParquetFile(stream)
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        values = sum(group.column(j).num_values for j in range(group.num_columns))
        budget.check(group.total_byte_size + CELL_BYTES * values * file.num_row_groups)
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    columns: dict[str, Sequence[Any]] = {}
    for name, column in file.read().to_pydict().items():
        if name in index:
            continue
        if not (column and isinstance(column[0], list)):
            columns[name] = column
        elif any(x is None or len(x) != len(column[0]) for x in column):
            raise FileError(f"the lists in column {name!r} differ in length")
        else:
            columns |= {f"{name}{i}": x for i, x in enumerate(zip(*column, strict=True))}
    rows = _rows(zip(*columns.values(), strict=True), budget, keep_empty=True)
    return Table([Row(0, list(columns)), *rows], ",", True)


def _rows(values: Iterable[Sequence[Any]], budget: Budget, keep_empty: bool = False) -> list[Row]:
    rows = []
    for line, row in enumerate(values, 1):
        budget.spend(CELL_BYTES * len(row))
        cells = ["" if x is None else str(x).strip() for x in row]
        if keep_empty or any(cells):
            rows.append(Row(line, cells))
    width = max((len(row.cells) for row in rows), default=0)
    budget.renewed().check(8 * width * len(rows))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
