"""Find several views of the same samples: the matrices of a cell, or those that the labels fit."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlrr.io import _labels
from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import Loaded, Note, dense, dense_bytes, listing, rank, shape
from jaxlrr.io._options import Options
from jaxlrr.io._select import Beside, find_labels, matrices_of, select, ways_of

_EITHER_END = "could lie along either end: pass samples='rows' or samples='columns'"


def select_views(
    variables: dict[str, Any], beside: Beside | None, options: Options, budget: Budget, note: Note
) -> Loaded:
    """As `select`, with a list of views for ``X``. ``views=None`` allows a single matrix."""
    matrices = matrices_of(variables, options, budget)
    cells = _cells(variables)
    if options.variable in cells:
        names = cells[str(options.variable)]
    elif options.variable is None and len(matrices) > 1:
        in_cells = [x for x in cells.values() if set(x) & set(matrices)]
        if len(in_cells) > 1:
            raise FileError(
                f"the views could be any of the cells {', '.join(cells)}: "
                f"pick one with variable={next(iter(cells))!r}"
            )
        names = in_cells[0] if in_cells else matrices
    elif options.views in (None, True):
        one = select(variables, beside, options, budget, note)
        if not options.views:
            return one
        return one._replace(X=[one.X], restore=lambda X: [one.restore(X[0])], names=["the matrix"])
    else:
        names = matrices if options.variable is None else [options.variable]

    others = {name: x for name, x in variables.items() if name not in names}
    names = _picked(names, options.views, variables)
    ends = [(variables[name].shape[0], variables[name].shape[-1]) for name in names]
    sizes = set.intersection(*(set(ways_of(x, variables, options.samples).values()) for x in names))
    if not (counts := {size[0] for size in sizes if len(size) == 1} - {1}):
        raise FileError(
            f"{listing(names, variables)} are not views of the same samples: "
            f"pick one with variable={names[0]!r}, or some with views="
        )
    labels = find_labels(others, beside, options, {(n,) for n in counts}, budget, note)
    if labels is None and options.views is None and not any("[" in name for name in names):
        return select(variables, beside, options, budget, note)  # Nothing says that they are views.
    if labels is None and len(counts) > 1 and any(variables[x].ndim > 2 for x in names):
        raise FileError(f"the samples of {listing(names, variables)} {_EITHER_END}")
    n = ends[0][1] if labels is None else len(labels)
    in_rows = _in_rows(ends, n if n in counts else max(counts), options)

    views, whole = [], budget.renewed()
    for name, rows in zip(names, in_rows, strict=True):
        whole.spend(dense_bytes(variables[name].shape, variables[name].dtype))
        alone = options._replace(variable=name, labels=False, samples="rows" if rows else "columns")
        views.append(select({name: dense(variables[name])}, None, alone, budget, note))

    def restore(matrices: list[np.ndarray]) -> list[np.ndarray]:
        return [view.restore(X) for view, X in zip(views, matrices, strict=True)]

    return Loaded([view.X for view in views], labels, restore, names=names)


def _cells(variables: dict[str, Any]) -> dict[str, list[str]]:
    """The real arrays of each cell that has two or more, some of them matrices."""
    cells: dict[str, list[str]] = {}
    for name, x in variables.items():
        if name.endswith("]") and rank(x) and x.ndim >= 2 and x.dtype.kind in "biuf":
            cells.setdefault(name.rpartition("[")[0], []).append(name)
    return {
        cell: names
        for cell, names in cells.items()
        if len(names) > 1
        and any(rank(variables[x]) > 1 for x in names)
        and not (_labels.is_label_name(cell) and len(cells) > 1)
    }


def _picked(names: list[str], chosen: Any, variables: dict[str, Any]) -> list[str]:
    """All the views, or those of the given names or places from 0."""
    if not isinstance(chosen, Sequence):
        return names
    known = {str(i): name for i, name in enumerate(names)} | {name: name for name in names}
    if not chosen or any(str(x) not in known for x in chosen):
        views = ", ".join(f"{i} is {x} ({shape(variables[x])})" for i, x in enumerate(names))
        raise FileError(f"views={list(chosen)} must name some of its views: {views}")
    return [known[str(x)] for x in chosen]


def _in_rows(ends: list[tuple[int, int]], n: int, options: Options) -> list[bool]:
    """Whether the n samples of each view are along its first axis, given its first and last size.

    A square one lies as most others do.
    """
    if options.samples is not None:
        return [options.samples == "rows"] * len(ends)
    votes = Counter(first == n for first, last in ends if first != last)
    if (n, n) in ends and votes[True] == votes[False]:
        raise FileError(f"the samples of a view of {n} x {n} {_EITHER_END}")
    return [votes[True] > votes[False] if end == (n, n) else end[0] == n for end in ends]
