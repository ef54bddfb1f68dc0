"""Find several views of the same samples: the matrices of a cell, or those that the labels fit."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlrr.io import _labels
from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import Loaded, Note, dense, floating, listing, rank, shape
from jaxlrr.io._select import Beside, Options, check_finite, find_labels, matrices_of, select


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
        return as_one_view(one) if options.views else one
    else:
        names = matrices if options.variable is None else [options.variable]

    others = {name: x for name, x in variables.items() if name not in names}
    names = _picked(names, options.views, variables)
    counts = set.intersection(*(set(variables[name].shape) for name in names))
    if options.samples is not None:
        along = {variables[name].shape[options.samples == "columns"] for name in names}
        counts = along if len(along) == 1 else set()
    if not counts or options.samples == "pixels" or any(variables[x].ndim != 2 for x in names):
        raise FileError(
            f"{listing(names, variables)} are not views of the same samples: "
            f"pick one with variable={names[0]!r}, or some with views="
        )
    labels = find_labels(others, beside, options, {(n,) for n in counts}, budget, note)
    if labels is None and options.views is None and not any("[" in name for name in names):
        return select(variables, beside, options, budget, note)  # Nothing says that they are views.
    n = variables[names[0]].shape[1] if labels is None else len(labels)
    in_rows = _in_rows([variables[x] for x in names], n if n in counts else max(counts), options)

    views, whole = [], budget.renewed()
    for name, rows in zip(names, in_rows, strict=True):
        dtype = floating(variables[name].dtype)
        whole.spend(math.prod(variables[name].shape) * dtype.itemsize)
        check_finite(name, view := dense(variables[name]).astype(dtype, copy=False), options)
        views.append(view.T if rows else view)

    def restore(views: list[np.ndarray]) -> list[np.ndarray]:
        return [view.T if rows else view for view, rows in zip(views, in_rows, strict=True)]

    return Loaded(views, labels, restore, names=names)


def as_one_view(one: Loaded) -> Loaded:
    """A single matrix, as a list of views."""
    return one._replace(X=[one.X], restore=lambda X: [one.restore(X[0])], names=["the matrix"])


def _cells(variables: dict[str, Any]) -> dict[str, list[str]]:
    """The real arrays of each cell that has two or more, some of them matrices."""
    cells: dict[str, list[str]] = {}
    for name, x in variables.items():
        if name.endswith("]") and rank(x) and x.ndim == 2 and x.dtype.kind in "biuf":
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


def _in_rows(views: list[Any], n: int, options: Options) -> list[bool]:
    """Whether the n samples of each view are its rows. A square one lies as most others do."""
    if options.samples is not None:
        return [options.samples == "rows"] * len(views)
    votes = Counter(view.shape[0] == n for view in views if view.shape[0] != view.shape[1])
    if any(view.shape == (n, n) for view in views) and votes[True] == votes[False]:
        raise FileError(
            f"the samples of a view of {n} x {n} could lie along either end: "
            "pass samples='rows' or samples='columns'"
        )
    return [votes[True] > votes[False] if x.shape == (n, n) else x.shape[0] == n for x in views]
