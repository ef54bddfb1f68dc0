"""What the readers give: named variables, and in the end a matrix with its labels and layout."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlrr.io._budget import FileError, TooLarge
from jaxlrr.io._columns import Column, Table, column_of

if TYPE_CHECKING:
    from jaxlrr.io._roles import Roles


class Dataset(NamedTuple):
    """The contents of a file.

    Attributes:
        X: The d x n floating-point data. Samples are columns, and a missing entry is NaN. With
            ``views``, it is a list of such matrices.
        labels: The n classes, integers or text, or ``None``. The label -1 marks an outlier.
    """

    X: Any
    labels: np.ndarray | None


class Loaded(NamedTuple):
    """A `Dataset`, with what the command needs to score it and to write results like it."""

    X: Any  # A NumPy array, a list of views, or `OnDisk`.
    labels: np.ndarray | None
    restore: Callable[[Any], Any] = np.asarray  # From d x n to the file's layout.
    image: tuple[int, ...] | None = None  # The height and width, if the samples are pixels.
    tracks: bool = False
    names: list[str] | None = None  # Of the views.
    roles: "Roles | None" = None  # What became of a table's columns.


class Unread(NamedTuple):
    """A variable that was passed over. It has a ``problem`` if it might have been the data."""

    kind: str
    problem: FileError | None = None


class InRows(NamedTuple):
    """The variables of a format that says which is the data, and has its samples in rows."""

    variables: dict[str, Any]
    matrix: str
    annotations: Table | None = None  # Has a row for each sample, and may hold the labels.


#: Each variable's name, with its array, sparse matrix or `Unread`.
Variables = Iterator[tuple[str, Any]]
#: Told of each guess, in a sentence that names the option that changes it.
Note = Callable[[str], None]


def unless_too_large(name: str, variables: Variables) -> list[tuple[str, Any]]:
    """A variable that is past the limit does not keep the caller from choosing another."""
    try:
        return list(variables)
    except TooLarge as error:
        return [(name, Unread("too large", error))]


def cell(name: str, items: list[list[tuple[str, Any]]]) -> Variables:
    """A cell of single words or single numbers is a vector. Any other is its separate items."""
    flat = [pair for item in items for pair in item]
    single = [x.item() for _, x in flat if isinstance(x, np.ndarray) and x.size == 1]
    if len(flat) == len(items) == len(single) and len({isinstance(x, str) for x in single}) == 1:
        yield name, np.array(single)
    else:
        yield from flat


def shape(array: Any) -> str:
    """The size of a variable, or why it was not read."""
    if isinstance(array, Unread):
        return array.kind
    return " x ".join(map(str, array.shape)) or "a scalar"


def listing(names: Any, variables: dict[str, Any]) -> str:
    """The first few names, and one of each kind that was not read."""
    unread = {variables[x].kind: x for x in reversed(names) if isinstance(variables[x], Unread)}
    first = dict.fromkeys([*list(names)[:12], *unread.values()])
    shown = ", ".join(f"{name} ({shape(variables[name])})" for name in first)
    return shown + (", ..." if len(names) > len(first) else "") or "nothing"


def pick(what: str, option: str, chosen: Any, candidates: list[str], variables: dict) -> str | None:
    """The caller's choice, or the only candidate, or an error that lists them."""
    if chosen is None:
        if len(candidates) > 1:
            raise FileError(
                f"the {what} could be any of {listing(candidates, variables)}: "
                f"pick one with {option}={candidates[0]!r}"
            )
        return candidates[0] if candidates else None
    if chosen not in variables:
        problems = [x.problem for x in variables.values() if isinstance(x, Unread) and x.problem]
        also = f", and of the unread {problems[0]}" if problems else ""
        raise FileError(
            f"{option}={chosen!r} is not in it. It holds: {listing(variables, variables)}{also}"
        )
    if isinstance(unread := variables[chosen], Unread):
        raise unread.problem or FileError(f"{chosen} ({unread.kind}) is no plain numeric array")
    return chosen


def dense(array: Any) -> np.ndarray:
    """A sparse matrix is checked first, since a bad index would write outside the result."""
    if isinstance(array, np.ndarray):
        return array
    try:
        getattr(array, "check_format", lambda: None)()
    except ValueError as error:
        raise FileError(f"it holds a damaged sparse matrix ({error})") from error
    return array.toarray()


def floating(dtype: np.dtype) -> np.dtype:
    """The dtype in which a stored one is solved."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else float)


def dense_bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The memory that a stored array takes once it is dense and floating point."""
    return math.prod(shape) * floating(dtype).itemsize


def rank(array: Any) -> int:
    """The number of axes that are longer than 1: none, for what is empty or unread."""
    return 0 if isinstance(array, Unread) or 0 in array.shape else sum(x > 1 for x in array.shape)


def columns_of(variables: dict[str, Any]) -> list[Column]:
    """The vectors among the variables, as if they were the columns of a table."""
    return [
        column_of(name, x.astype(str).ravel().tolist())
        for name, x in variables.items()
        if isinstance(x, np.ndarray) and rank(x) == 1
    ]
