"""Read a workbook's sheet into cells, so that it follows the rules of any other table."""

import warnings
import zipfile
from typing import IO, Any

from jaxlrr.io._budget import CELL_BYTES, Budget, FileError
from jaxlrr.io._cells import UNSAVED_FORMULA, is_list, is_numeric
from jaxlrr.io._columns import Row
from jaxlrr.io._contents import Note
from jaxlrr.io._extras import require
from jaxlrr.io._text import Grid


def read_xlsx(stream: IO[bytes], budget: Budget, variable: str | None, note: Note) -> Grid:
    """The sheet that ``variable`` names, or the only one that holds numbers, or anything."""
    openpyxl = require("openpyxl", "excel")
    budget.check(sum(member.file_size for member in zipfile.ZipFile(stream).infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that it does not know.
        # openpyxl gives either the formulas or their saved values, so it takes two books.
        formulas, saved = (
            openpyxl.load_workbook(stream, read_only=True, data_only=x, keep_links=False)
            for x in (False, True)
        )
        names = [sheet.title for sheet in formulas.worksheets]
        chosen = [str(variable)] if variable in names else names
        sheets = {name: _rows(formulas[name], saved[name], budget, note) for name in chosen}
    found = [name for name in chosen if _has_numbers(sheets[name])]
    found = found or list(filter(sheets.get, chosen)) or chosen[:1]
    if len(found) > 1:
        raise FileError(
            f"the table could be any of the sheets {', '.join(map(repr, found))}: "
            f"pick one with variable={found[0]!r}"
        )
    return Grid(sheets[found[0]], ",", False, found[0])


def _has_numbers(rows: list[Row]) -> bool:
    return any(
        is_numeric(x) or is_list(x) or x == UNSAVED_FORMULA for row in rows for x in row.cells
    )


def _rows(formulas: Any, saved: Any, budget: Budget, note: Note) -> list[Row]:
    """The cells of a sheet, with each formula as its saved value or as `UNSAVED_FORMULA`."""
    rows, computed = [], set()
    for sheet in (formulas, saved):
        sheet.reset_dimensions()  # Some programs declare them wrongly.
    for line, (row, values) in enumerate(zip(formulas.rows, saved.rows, strict=True), 1):
        budget.spend(CELL_BYTES * len(row))
        cells = ["" if x.value is None else str(x.value).strip() for x in values]
        for j, cell in enumerate(row):
            if cell.data_type == "f":
                if not cells[j] and values[j].data_type != "str":  # That is a saved "".
                    cells[j] = UNSAVED_FORMULA
                computed.add(cells[j])
        if cells:
            rows.append(Row(line, cells))
    if computed == {"0"}:
        note(
            f"every formula in the sheet {saved.title!r} has the saved value 0: if they were "
            "never computed, open the workbook in a spreadsheet and save it"
        )
    width = max((len(row.cells) for row in rows), default=0)
    budget.renewed().check(8 * width * len(rows))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
