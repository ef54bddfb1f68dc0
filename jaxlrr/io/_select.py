"""Find the matrix among a file's variables, and settle where its samples lie."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlrr._lrr.routes.driver import Route, choose_route
from jaxlrr.io import _labels, _tracks
from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import (
    Loaded,
    Note,
    Unread,
    dense,
    dense_bytes,
    floating,
    listing,
    pick,
    rank,
    shape,
)
from jaxlrr.io._labels import Size
from jaxlrr.io._on_disk import OnDisk
from jaxlrr.io._options import Options

#: The only variable of a table of labels, whose column has been chosen.
FROM_TABLE = "in labels_file"
#: The variables of a file of labels, given the sizes that the labels could have.
Beside = Callable[[set[Size]], dict[str, Any]]


def select(
    variables: dict[str, Any], beside: Beside | None, options: Options, budget: Budget, note: Note
) -> Loaded:
    """Pick the data and its labels, or list the candidates and the option that picks one."""
    name = _matrix(variables, options, budget)
    array: Any = variables[name]
    ways = ways_of(name, variables, options.samples)
    if array.dtype.kind not in "biuf" or array.ndim < 2 or 0 in array.shape:
        raise FileError(f"{name} ({shape(array)}, {array.dtype}) is not a real matrix")

    others = {x: y for x, y in variables.items() if x != name}
    labels = find_labels(others, beside, options, set(ways.values()), budget, note)
    way = _way(name, array, [x for x in ways if labels is None or ways[x] == labels.shape], labels)

    size = dense_bytes(array.shape, array.dtype)
    if isinstance(array, OnDisk):
        is_guess = labels is None and options.samples is None
        if is_guess and size > budget.max_bytes and choose_route(array.T.shape) is Route.PASSES:
            note(
                f"the samples of {name} were taken to be its rows: it is too large to be otherwise"
            )
            way = "rows"
        if choose_route((X := array.T if way == "rows" else array).shape) is Route.PASSES:
            return Loaded(X, labels)
    budget.renewed().spend(size)
    array = dense(array).astype(floating(array.dtype), copy=False)
    if way == "tracks":
        visible = _tracks.visibility(name, variables)
        _check_finite(name, np.where(visible, array, 0), options)
        return Loaded(_tracks.trajectories(array, visible), labels, _tracks.points, tracks=True)
    _check_finite(name, array, options)
    layout, image = array.shape, ways[way] if way.startswith("pixels") else None
    labels = None if labels is None else labels.ravel()
    n, in_rows = math.prod(ways[way]), way in ("rows", "pixels")
    X = array.reshape(n, -1).T if in_rows else array.reshape(-1, n)
    return Loaded(X, labels, lambda X: (X.T if in_rows else X).reshape(layout), image)


def find_labels(
    variables: dict[str, Any],
    beside: Beside | None,
    options: Options,
    sizes: set[Size],
    budget: Budget,
    note: Note,
) -> np.ndarray | None:
    """The labels of one of these sizes, among ``variables`` or in the file ``beside``."""
    if options.labels is False:
        return None
    variables, chosen = beside(sizes) if beside else variables, options.labels
    if beside and len(variables) == 1 and (chosen is None or FROM_TABLE in variables):
        (chosen,) = variables
    found = _labels.find(variables, chosen, sizes, budget, note)
    if beside and found is None:
        raise FileError(f"labels_file holds no labels that fit: {listing(variables, variables)}")
    return None if found is None else found[1]


def ways_of(name: str, variables: dict[str, Any], samples: str | None) -> dict[str, Size]:
    """Where the samples could lie. Stacked images come first in NumPy, and last in MATLAB."""
    axes = variables[name].shape
    ways = {"rows": axes[:1], "columns": axes[-1:]}
    if len(axes) == 3:
        ways |= {"pixels": axes[:2], "pixels after the bands": axes[1:]}
    if samples in (None, "columns") and _tracks.are_tracks(name, variables):
        return {"tracks": axes[1:2]}
    if samples == "pixels" and len(axes) != 3:
        raise FileError(f"samples='pixels' needs a cube, but {name} is {shape(variables[name])}")
    return {way: size for way, size in ways.items() if way.startswith(samples or "")}


def _way(name: str, array: Any, fitting: list[str], labels: np.ndarray | None) -> str:
    if len(fitting) == 1 or fitting[0] == "pixels":
        return fitting[0]
    if labels is None and array.ndim == 2:
        return "columns"
    raise FileError(
        f"the samples of {name} ({shape(array)}) could lie along either end: "
        "pass samples='rows' or samples='columns'"
        + (", or samples='pixels' for height x width x bands" if array.ndim == 3 else "")
    )


def _matrix(variables: dict[str, Any], options: Options, budget: Budget) -> str:
    """The caller's choice, or the only candidate."""
    matrices = matrices_of(variables, options, budget)
    if len(matrices) > 1 and options.variable is None:
        raise FileError(
            f"the matrix could be any of {listing(matrices, variables)}: pick one with "
            f"variable={matrices[0]!r} or, if they are views of the same samples, pass views=True"
        )
    name = pick("matrix", "variable", options.variable, matrices, variables)
    if name is None:
        raise FileError(f"it holds no numeric matrix, only: {listing(variables, variables)}")
    return name


def matrices_of(variables: dict[str, Any], options: Options, budget: Budget) -> list[str]:
    """The matrices that are not another's labels. Of several, those that have labels."""
    for value in variables.values():
        if options.variable is None and isinstance(value, Unread) and value.problem:
            raise value.problem
    matrices = [name for name, x in variables.items() if rank(x) > 1 and x.dtype.kind in "biufc"]
    matrices = [name for name in matrices if variables[name].dtype.kind != "c"] or matrices
    tracks = [name for name in matrices if _tracks.are_tracks(name, variables)]
    # Hopkins155 has each point twice: normalised in x, and in pixels in y.
    matrices = ["x"] if {"x", "y"} <= set(tracks) else tracks or matrices
    if len(matrices) > 1 and options.variable is None:
        labelled = {name: _labelling(name, variables, budget) for name in matrices[:64]}
        matrices = [x for x in matrices if not any(x in y for y in labelled.values())] or matrices
        fitting = [name for name in matrices if labelled.get(name, True)]
        # A small matrix can fit some vector by chance, so the largest must be among them.
        largest = max(matrices, key=lambda name: math.prod(variables[name].shape))
        matrices = fitting if largest in fitting or (tracks and fitting) else matrices
    return matrices


def _labelling(name: str, variables: dict[str, Any], budget: Budget) -> list[str]:
    """The variables that could be the labels of this one."""
    sizes = set(ways_of(name, variables, None).values())
    forms = {x: _labels.classes(y, sizes, budget) for x, y in variables.items() if x != name}
    return [x for x, y in forms.items() if y is not None and 2 * len(np.unique(y)) <= y.size]


def _check_finite(name: str, array: np.ndarray, options: Options) -> None:
    bad = np.isinf(array) if options.allow_missing else ~np.isfinite(array)
    if bad.any():
        row, column = np.argwhere(bad)[0][[0, -1]] + 1
        advice = "" if np.isinf(array).any() else ": if NaN means missing, pass allow_missing=True"
        raise FileError(f"{name} holds NaN or inf, first in row {row}, column {column}{advice}")
