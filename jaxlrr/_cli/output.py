"""What the command writes: files that appear whole or not at all."""

import contextlib
import csv
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlrr._extras import require

# Rows are formatted this many at a time: as Python objects, all could fill the memory.
_ROWS = 2**16


@contextlib.contextmanager
def staged(path: Path | None) -> Iterator[Path | None]:
    """A scratch file that replaces ``path`` on success. Making it first finds a bad path early."""
    if path is None:
        yield None
        return
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: its folder does not exist")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".jaxlrr-") as folder:
        scratch = Path(folder, path.name)
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)


def write_labels(
    path: Path, labels: np.ndarray, scores: np.ndarray, truth: np.ndarray | None
) -> None:
    """One row for each sample, counted from 0."""
    names = ["sample", "label", "outlier_score", *([] if truth is None else ["true_label"])]
    # Spreadsheets read UTF-8 only behind a byte-order mark.
    plain = truth is None or "".join(map(str, np.unique(truth))).isascii()
    with path.open("w", newline="", encoding="ascii" if plain else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        for start in range(0, len(labels), _ROWS):
            part = slice(start, start + _ROWS)
            columns: list[Any] = [range(len(labels))[part], labels[part].tolist()]
            columns.append([f"{score:.6g}" for score in scores[part].tolist()])
            if truth is not None:
                columns.append(
                    [_inert(x) if isinstance(x, str) else x for x in truth[part].tolist()]
                )
            writer.writerows(zip(*columns, strict=True))


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """A NumPy or a MATLAB file, by its suffix. A list of views becomes a cell, or ``name[i]``."""
    is_numpy = path.suffix.lower() == ".npz"
    variables: dict[str, Any] = {}
    for name, value in arrays.items():
        if not isinstance(value, list):
            variables[name] = value
        elif is_numpy:
            variables |= {f"{name}[{i}]": view for i, view in enumerate(value)}
        else:
            variables[name] = np.fromiter(value, object)
    with path.open("wb") as file:
        if is_numpy:
            np.savez(file, **variables)
        else:
            require("scipy.io", "io").savemat(file, variables)


def _inert(text: str) -> str:
    """Stop a spreadsheet from running text as a formula, even if it splits cells elsewhere."""
    return re.sub(r"(^|[;\t\r\n])(?=\s*[-=+@])", r"\1'", text)
