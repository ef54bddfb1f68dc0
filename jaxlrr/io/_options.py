"""What the caller asked for."""

import os
from collections.abc import Sequence
from typing import NamedTuple


class Options(NamedTuple):
    """The arguments of `jaxlrr.io.load` that decide what is read."""

    variable: str | None = None
    views: bool | Sequence[str | int] | None = False  # None takes several if the file has them.
    labels: str | int | bool | None = None
    labels_file: str | os.PathLike[str] | None = None
    samples: str | None = None
    allow_missing: bool = False
    header: bool | None = None
    ignore: Sequence[str | int] | None = None
    decimal: str | None = None
    encoding: str | None = None
