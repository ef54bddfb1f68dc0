"""Read Octave's text format, and the bare numbers of MATLAB's ``save -ascii``."""

import io
import math
import re
from collections.abc import Iterator

import numpy as np

from jaxlrr.io._budget import Budget
from jaxlrr.io._contents import Unread, Variables, cell
from jaxlrr.io._extras import require

#: How a variable begins.
SIGNATURE = re.compile(rb"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
_FIELD = re.compile(r"^[#%] (\w+): (.*)\n", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*\n", re.MULTILINE)
_REAL = re.compile(r"((u?int\d+|float|bool) )?(matrix|scalar)|bool")


def read_ascii(text: str, budget: Budget) -> Variables:
    budget.spend(4 * len(text))  # A number takes at least two characters.
    yield "X", np.loadtxt(io.StringIO(text.replace(",", " ")), comments=["%", "#"], ndmin=2)


def read_octave(text: str, budget: Budget) -> Variables:
    blocks = iter(re.split(r"^(?=[#%] name: )", text.replace("\r\n", "\n") + "\n", flags=re.M)[1:])
    for block in blocks:
        yield from _variable(None, block, blocks, budget)


def _variable(name: str | None, block: str, rest: Iterator[str], budget: Budget) -> Variables:
    """A container takes its members from the ``rest`` of the blocks."""
    fields, body = dict(_FIELD.findall(block)), _COMMENT.sub("", block)
    name, kind = f"{name or ''}{fields['name']}", fields["type"].removeprefix("global ")
    name, shape = (
        name.removesuffix("<cell-element>"),
        [int(fields.get(x, 1)) for x in ("rows", "columns")],
    )
    if "ndims" in fields:
        sizes, _, body = body.partition("\n")
        shape = [int(size) for size in sizes.split()]

    if kind == "cell":
        names = (f"{name}[{i}]" for i in range(math.prod(shape)))
        yield from cell(name, [list(_variable(x, next(rest), rest, budget)) for x in names])
    elif kind.endswith("string"):
        yield name, np.array(body.splitlines()[: int(fields.get("elements", 1))])
    elif _REAL.fullmatch(kind):
        values = _numbers(body, budget).reshape(shape, order="F" if "ndims" in fields else "C")
        yield name, values.astype(np.float32) if kind.startswith("float") else values
    elif kind in ("sparse matrix", "sparse bool matrix"):
        *places, values = _numbers(body, budget).reshape(int(fields["nnz"]), 3).T
        places = [x.astype(int) - 1 for x in places]
        yield name, require("scipy.sparse", "io").coo_array((values, places), shape=tuple(shape))
    else:  # A struct has fields, and a function handle has the variables that it captured.
        count = int(fields.get("length", 0))
        members = [x for _ in range(count) for x in _variable(f"{name}.", next(rest), rest, budget)]
        yield from members if kind.endswith("struct") else [(name, Unread(f"Octave {kind}"))]


def _numbers(body: str, budget: Budget) -> np.ndarray:
    budget.spend(8 * (body.count(" ") + 1))
    return np.fromstring(re.sub(r"\bNA\b", "nan", body), sep=" ") if body.strip() else np.zeros(0)
