"""Read Parquet into columns, whose kinds its schema gives."""

import re
from typing import IO

from jaxlrr.io._budget import CELL_BYTES, Budget, FileError
from jaxlrr.io._columns import Column, Kind, Table
from jaxlrr.io._extras import require

_NUMBER = r"(u?int\d|halffloat|float|double|decimal|null)"
#: The kind of a column, by the first pattern that begins the name of its Arrow type.
_KINDS: dict[str, Kind] = {
    _NUMBER: "numbers",
    rf"(\w*list\w*<\w+: )+{_NUMBER}|extension<arrow.fixed_shape_tensor": "lists",
    r"bool|dictionary<values=u?int": "words",
    r"(dictionary<values=|\w*list\w*<\w+: )?(large_)?string": "text",
    r"date|time": "dates",
    r"": "other",
}


def read_parquet(stream: IO[bytes], budget: Budget) -> Table:
    """Its columns, with each field of a struct as one, such as ``point.x``, and pandas' index."""
    file = require("pyarrow.parquet", "parquet").ParquetFile(stream)
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        values = sum(group.column(j).num_values for j in range(group.num_columns))
        budget.spend(group.total_byte_size + CELL_BYTES * values)
    table, pandas = file.read(), file.schema_arrow.pandas_metadata or {}
    if not table.num_rows:
        raise FileError("it has no rows of data")
    if re.search(r"struct<type: int8.*, size: .*, indices: ", str(table.schema.types)):
        raise FileError("it holds Spark's vectors: save them as lists, with vector_to_array")
    while (flat := table.flatten()).schema != table.schema:
        table = flat

    index = pandas.get("index_columns", [])
    categories = [x["name"] for x in pandas.get("columns", []) if x["pandas_type"] == "categorical"]
    columns = []
    for j, (name, array) in enumerate(zip(table.column_names, table.columns, strict=True), 1):
        kind = next(kind for start, kind in _KINDS.items() if re.match(start, str(array.type)))
        kind = "words" if kind == "numbers" and name in categories else kind
        cells = ["" if x is None else str(x) for x in array.to_pylist()]
        columns.append(Column(re.sub("^__index_level_.*", "", name), cells, kind, j, name in index))
    for x in index:
        if isinstance(x, dict):  # An index that counts in even steps is stored as its ends.
            cells = [str(i) for i in range(x["start"], x["stop"], x["step"])]
            if len(cells) == table.num_rows:
                columns.append(Column(str(x["name"] or ""), cells, "numbers", 0, is_index=True))
    return Table(columns, range(1, table.num_rows + 1))
