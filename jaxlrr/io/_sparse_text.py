"""Read the two text formats for sparse data, which are known by their contents."""

import io
import re
from typing import Any

from jaxlrr._extras import require
from jaxlrr.io._budget import Budget
from jaxlrr.io._contents import InRows

MATRIX_MARKET = b"%%matrixmarket"
_NUMBER, _PAIR = re.compile(rb"[-+.\deE]+"), re.compile(rb"(qid|\d+):[-+.\deE]+")
# Each stored entry takes a value and two indices.
_ENTRY_BYTES = 16


def read_matrix_market(text: bytes, budget: Budget) -> dict[str, Any]:
    scipy_io = require("scipy.io", "io")
    budget.spend(_ENTRY_BYTES * scipy_io.mminfo(io.BytesIO(text))[2])
    return {"X": scipy_io.mmread(io.BytesIO(text), spmatrix=False)}


def read_libsvm(text: bytes, budget: Budget) -> InRows:
    budget.spend(_ENTRY_BYTES * text.count(b":"))
    X, y = require("sklearn.datasets", "sklearn").load_svmlight_file(io.BytesIO(text))
    return InRows({"X": X, "y": y}, "X")


def is_libsvm(head: bytes) -> bool:
    """Whether the first lines are each a class, and then pairs of an index and a value."""
    # The last line and the last pair may be cut short.
    lines = [line.partition(b"#")[0].split() for line in head.rpartition(b":")[0].splitlines()]
    pairs = [word for line in lines for word in line[1:]][:-1]
    classes = [line[0] for line in lines if line]
    return bool(pairs) and all(map(_PAIR.fullmatch, pairs)) and all(map(_NUMBER.fullmatch, classes))
