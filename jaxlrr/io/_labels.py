"""Find the labels among a file's variables, in whatever form they have."""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._cells import is_missing
from jaxlrr.io._contents import Note, Unread, dense, pick, rank, shape

_NAMES = r"labels?|gnd|gt|y|class(es)?|targets?|cids|clusters?|(ground_?)?truth|categor(y|ies)"
_PLAIN = re.compile(rf"(true_?|class_?)?({_NAMES})", re.IGNORECASE)
_LIKELY = re.compile(
    rf"(.*[ _-]|true|gt)?({_NAMES}|subject|person|identity|species|digit|group|cell_?type)"
    r"([ _-]?(ids?|idx|index|no|num|number|name|code|true))?",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(?i:|#|id|idx|index|no\.?|nr\.?|row|sample|gene|barcode|file|path|(file ?)?name|level_\d"
    r"|unnamed: [\d.]+|.*[ _.-](id|idx|index|no|name))|.*[a-z](Id|ID)"
)

#: A count of samples, or the height and width of an image whose pixels they are.
Size = tuple[int, ...]


def is_label_name(name: str, loosely: bool = False) -> bool:
    """Whether a variable or a column is called what labels usually are."""
    return bool(
        (_LIKELY if loosely else _PLAIN).fullmatch(name.rpartition(".")[2].partition("[")[0])
    )


def is_identifier_name(name: str) -> bool:
    """Whether it is called what identifiers usually are. pandas gives its index no name."""
    return bool(_IDENTIFIER.fullmatch(name))


def classes(array: Any, sizes: Collection[Size], budget: Budget) -> np.ndarray | None:
    """``array`` as labels of one of these sizes, if it is a vector, a map or one-hot."""
    if rank(array) not in (1, 2) or array.dtype.kind not in "biufUS":
        return None
    axes = tuple(size for size in array.shape if size > 1)
    one_hot = [
        i for i, n in enumerate(axes) if len(axes) == 2 and (n,) in sizes and axes[1 - i] < n
    ]
    if not (axes in sizes or one_hot) or math.prod(axes) * array.dtype.itemsize > budget.max_bytes:
        return None
    x = dense(array).reshape(axes)
    if x.dtype.kind in "US":
        return np.array([tidy(word) for word in x.astype(str).flat]).reshape(axes)
    if axes in sizes:
        whole = x.dtype.kind != "f" or (np.isfinite(x).all() and (x == x.round()).all())
        return x.astype(np.int64) if whole else None
    hot, across = x == 1, 1 - one_hot[0]
    if (hot.sum(across) == 1).all() and np.isin(x, (-1, 0, 1)).all():
        return hot.argmax(across)
    return None


def find(
    variables: dict[str, Any], chosen: Any, sizes: Collection[Size], budget: Budget, note: Note
) -> tuple[str, np.ndarray] | None:
    """The name and the values of the labels, for samples that could have any of these sizes."""
    forms = {name: classes(array, sizes, budget) for name, array in variables.items()}
    fitting = {name: x for name, x in forms.items() if x is not None}
    named = [name for name in variables if is_label_name(name)]
    vectors = [x for x in named if rank(variables[x]) == 1 and _may_be_classes(variables[x])]
    # Without a telling name, only what repeats its values can be the labels.
    repeating = [name for name, x in fitting.items() if len(np.unique(x)) < x.size]
    likely = [name for name in fitting if name in named] or vectors
    likely = likely or [name for name in repeating if is_label_name(name, True)] or repeating
    # Files with several views often repeat one vector of labels for each.
    likely = list({fitting[x].tobytes() if x in fitting else x: x for x in likely}.values())
    name = pick("labels", "labels", None if chosen is True else chosen, likely, variables)
    if name is None:
        for x in named[:1]:
            if isinstance(variables[x], Unread) or rank(variables[x]) == 1:
                note(f"{x} ({shape(variables[x])}) could not be read as labels: see labels_file=")
        return None
    if name not in fitting:
        wanted = " or ".join(" x ".join(map(str, size)) for size in sorted(sizes))
        raise FileError(
            f"the labels {name} ({shape(variables[name])}) are not {wanted} whole numbers "
            "or words, with none missing: pass another name as labels=, or labels=False"
        )
    return name, fitting[name]


def conventional(labels: np.ndarray, is_map: bool) -> np.ndarray:
    """Make -1 mean an outlier, and nothing else."""
    values = np.unique(labels).tolist()
    if values == [-1, 1]:
        return np.maximum(labels, 0)
    return -labels if is_map and values == [0, 1] else labels


def check_spellings(labels: np.ndarray | None, note: Note) -> None:
    """Refuse a missing label, and warn of a class that looks like null or like another class.

    Classes that differ only in case may be meant, as letters are, so they are kept apart.
    """
    if labels is None or labels.dtype.kind != "U":
        return
    seen: dict[str, str] = {}
    for word in np.unique(labels).tolist():
        if word in ("", "nan"):
            sample = labels.tolist().index(word) + 1
            raise FileError(f"the label of sample {sample} is missing: fill it in, or labels=False")
        if is_missing(word):
            note(f"the label {word!r} was taken as a class: if it means missing, pass labels=False")
        if (other := seen.setdefault(word.casefold(), word)) != word:
            note(f"the labels {other!r} and {word!r} are two classes: if not, spell them alike")
            return


def tidy(word: str) -> str:
    """One spelling for a class whose name differs only in its spaces, visible or not."""
    visible = re.sub("[\u200b\u2060\ufeff\u00ad]", "", unicodedata.normalize("NFC", word))
    return " ".join(visible.split())


def _may_be_classes(array: Any) -> bool:
    """A vector of fractions is a response or a coordinate, whatever it is called."""
    if array.dtype.kind != "f" or not isinstance(array, np.ndarray):
        return array.dtype.kind in "biufUS"
    return np.array_equal(array, array.round(), equal_nan=True)
