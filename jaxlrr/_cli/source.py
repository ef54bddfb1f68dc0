"""The command's input: the samples as they are solved, the truth, and the way back to the file."""

import argparse
import math
import sys
from typing import Any, NamedTuple

import numpy as np

import jaxlrr
from jaxlrr._cli.arguments import as_flags
from jaxlrr._clustering.fitting import LARGE
from jaxlrr.io._budget import Budget
from jaxlrr.io._contents import Loaded
from jaxlrr.io._labels import conventional
from jaxlrr.io._load import read
from jaxlrr.io._on_disk import OnDisk
from jaxlrr.io._options import Options

# Tracks with a coordinate beyond this are in pixels.
_PIXELS = 20


class Source(NamedTuple):
    """What was read. The samples to solve are ``(file.X - centre) / scale``, masked at NaN."""

    file: Loaded
    X: Any
    centre: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0

    @property
    def views(self) -> list[Any]:
        """The data as a list, even if it is one matrix."""
        return self.X if isinstance(self.X, list) else [self.X]

    @property
    def shape(self) -> tuple[int, int]:
        """The features of all the views, and the samples."""
        return sum(view.shape[0] for view in self.views), self.views[0].shape[1]

    @property
    def truth(self) -> np.ndarray | None:
        """The labels, in which -1 marks an outlier."""
        labels = self.file.labels
        return None if labels is None else conventional(labels, self.file.image is not None)

    @property
    def scored(self) -> np.ndarray:
        """In a map of classes, 0 is unlabelled."""
        truth = self.truth
        if truth is None or self.file.image is None or truth.dtype.kind != "i" or truth.max() <= 0:
            return np.ones(self.shape[1], bool)
        return truth != 0

    def correction(self, sol: jaxlrr.Solution) -> dict[str, Any]:
        """The corrected data and the error, in the file's layout. A gap has no error."""
        corrected: Any = np.asarray(sol.corrected) * self.scale + self.centre
        if self.file.tracks:
            corrected[-1] = 1
        E: Any
        if isinstance(self.X, list):
            corrected = np.split(
                corrected, np.cumsum([len(view) for view in self.X[:-1]], dtype=int)
            )
            E = [np.nan_to_num(view - x) for view, x in zip(self.file.X, corrected, strict=True)]
        else:
            E = np.nan_to_num(self.file.X - corrected)
        return {"corrected": self.file.restore(corrected), "E": self.file.restore(E)}


def source_of(arguments: argparse.Namespace) -> Source:
    """Read the file, or make the demo's data."""
    if arguments.command == "demo":
        made = jaxlrr.datasets.union_of_subspaces(noise=0.05, outliers=30)
        return Source(Loaded(X := np.asarray(made.X), np.asarray(made.labels)), X)
    options = Options(*(getattr(arguments, name) for name in Options._fields))
    budget = Budget(arguments.max_bytes, _on_disk_from(arguments))
    file = read(arguments.file, options, budget, warn)
    if isinstance(file.X, OnDisk):
        return Source(file, file.X)
    if isinstance(file.X, list):
        return Source(file, list(map(_masked, file.X)))
    X = _masked(file.X)
    # A given lam or threshold is in the file's units.
    given = arguments.lam, getattr(arguments, "threshold", getattr(arguments, "outliers", None))
    if not file.tracks or any(isinstance(x, float) for x in given) or abs(X).max() < _PIXELS:
        return Source(file, X)
    # In pixels the row of ones would count for nothing, and the image's corner for much.
    centre, scale = np.zeros_like(file.X[:, :1]), np.ones_like(file.X[:, :1])
    for axis in (0, 1):
        centre[axis:-1:2] = (X[axis:-1:2].max() + X[axis:-1:2].min()) / 2
    scale[:-1] = abs(X - centre)[:-1].max() or 1
    warn("the tracks were centred and scaled to [-1, 1]: with --lam they are taken as they are")
    return Source(file, (X - centre) / scale, centre, scale)


def _masked(X: np.ndarray) -> np.ndarray:
    missing = np.isnan(X)
    return np.ma.masked_array(X, missing) if missing.any() else X


def _on_disk_from(arguments: argparse.Namespace) -> float:
    """The bytes past which the data is read in blocks, unless a flag needs all of it at once."""
    flags = arguments.corrected, arguments.plot, arguments.allow_missing, arguments.views
    if any(flags) or arguments.error != "l21":
        return math.inf
    # In blocks, the outlier scores are not averaged over lam, so that is a last resort.
    return min(LARGE if arguments.command == "cluster" else math.inf, arguments.max_bytes)


def warn(note: object) -> None:
    """One line on standard error, which names flags."""
    print("jaxlrr: warning:", as_flags(str(note)), file=sys.stderr)
