"""Read the two text formats for sparse data, which are known by their contents."""

import io
import re
from typing import Any

import numpy as np

from jaxlrr.io._budget import Budget
from jaxlrr.io._contents import InRows, Unread
from jaxlrr.io._extras import require

MATRIX_MARKET = b"%%matrixmarket"
# A sample with several labels has commas between them, and one with none begins with a space.
_LINE = re.compile(rb"(\s*([-+.\deE]+|[\d,]+))?(\s+(qid|\d+):[-+.\deE]+)*\s*")
# Each stored entry takes a value and two indices.
_ENTRY_BYTES = 16


def read_matrix_market(text: bytes, budget: Budget) -> dict[str, Any]:
    scipy_io = require("scipy.io", "io")
    budget.spend(_ENTRY_BYTES * scipy_io.mminfo(io.BytesIO(text))[2])
    return {"X": scipy_io.mmread(io.BytesIO(text), spmatrix=False)}


def read_libsvm(text: bytes, budget: Budget) -> InRows:
    budget.spend(_ENTRY_BYTES * text.count(b":"))
    datasets = require("sklearn.datasets", "sklearn")
    X, labels = datasets.load_svmlight_file(io.BytesIO(text), multilabel=True)
    if all(len(classes) == 1 for classes in labels):
        return InRows({"X": X, "y": np.ravel(labels)}, "X")
    return InRows({"X": X, "y": Unread("multi-label: not one class for each sample")}, "X")


def is_libsvm(head: bytes) -> bool:
    """Whether the first lines are each a class, and then pairs of an index and a value."""
    # The last pair may be cut short, so its value is replaced.
    start, colon, _ = re.sub(rb"#.*", b"", head).rpartition(b":")
    return bool(colon) and all(map(_LINE.fullmatch, (start + b":0").splitlines()))
