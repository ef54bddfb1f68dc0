"""What the command writes: files that appear whole or not at all, and never replace an input."""

import contextlib
import csv
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlrr.io._extras import require

# Rows are formatted this many at a time: as Python objects, all could fill the memory.
_ROWS = 2**16
# No such file is read from a folder of data, so results that were saved there can be replaced.
_NEVER_READ = ".csv", ".npz", ".mat", ".pdf", ".svg"


def check_writable(outputs: list[Path], inputs: list[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input."""
    files = {os.path.realpath(path) for path in outputs}
    for path in outputs:
        with _writing(path):
            target = Path(os.path.realpath(path))
            if len(files) < len(outputs) or _is_input(target, inputs):
                raise ValueError(
                    f"cannot write {path}: the input, --out, --corrected and --plot must be "
                    "different files"
                )
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                mode = target.stat().st_mode  # A loop of links raises here.
                if not target.is_file():
                    raise ValueError(f"cannot write {path}: it is not a regular file")
                if not (mode & 0o222 and os.access(target, os.W_OK)):  # Root may write anything.
                    raise ValueError(f"cannot write {path}: it is read-only")
            if not target.parent.is_dir():
                raise ValueError(f"cannot write {path}: its folder does not exist")
            tempfile.TemporaryFile(dir=target.parent).close()


def write_all(writers: dict[Path, Callable[[Path], object]]) -> None:
    """Let each writer fill a scratch file beside its path, and then replace all the paths."""
    with _exit_on_sigterm(), contextlib.ExitStack() as stack:
        moves = []
        for path, write in writers.items():
            with _writing(path):
                target = Path(os.path.realpath(path))
                folder = tempfile.TemporaryDirectory(dir=target.parent, prefix=".jaxlrr-")
                write(scratch := Path(stack.enter_context(folder), path.name))
                if target.exists():
                    shutil.copymode(target, scratch)
                moves.append((path, scratch, target))
        for path, scratch, target in moves:
            with _writing(path):
                os.replace(scratch, target)


def _is_input(target: Path, inputs: list[Path]) -> bool:
    """Whether it is one of the inputs under any name, or is read from a folder among them."""
    if not os.path.exists(target):
        return False
    inside = [x for path in inputs for pattern in ("*", "*/*") for x in path.glob(pattern)]
    read = inputs + [x for x in inside if x.suffix.lower() not in _NEVER_READ]
    return any(os.path.isfile(path) and path.samefile(target) for path in read)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name the user's file in an error of the system, which names a scratch file or none."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from error


@contextlib.contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exit that unwinds, so that the scratch files are removed.

    This holds only while writing. Python runs no handler during a compiled program, and until
    then there is nothing to remove, so the signal can end the process at once.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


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
