"""Read AnnData's matrices, and those columns of ``obs`` that could be classes."""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jaxlrr._extras import require
from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import InRows, unless_too_large

# Whole numbers with more values than this are counts, such as of genes, and not classes.
_CLASSES = 100


def is_anndata(stream: IO[bytes]) -> bool:
    """Whether an HDF5 file says so, whatever its suffix."""
    with require("h5py", "io").File(stream, "r") as file:
        return bool(file.attrs.get("encoding-type") == "anndata")


def read_anndata(stream: IO[bytes], budget: Budget, variable: str | None) -> InRows:
    """``X``, or another ``variable`` such as ``layers.counts`` or ``obsm.X_pca``."""
    anndata, h5py = require("anndata.io", "anndata"), require("h5py", "anndata")

    def element(node: Any) -> Any:
        for dataset in _datasets(node, h5py):
            budget.spend(dataset.size * dataset.dtype.itemsize)
        return anndata.read_elem(node)

    def matrix(name: str) -> Iterator[tuple[str, Any]]:
        yield name, element(file[places[name]])

    with h5py.File(stream, "r") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of old versions of the format.
        file.visititems_links(lambda name, link: _check_link(name, link, h5py))
        places = {x: x.replace(".", "/") for x in ("X", "raw.X") if x.replace(".", "/") in file}
        places |= {f"{x}.{y}": f"{x}/{y}" for x in ("layers", "obsm") for y in file.get(x, ())}
        if (name := variable or "X") not in places:
            raise FileError(f"it has no {name}: pass variable= with one of {', '.join(places)}")
        variables = dict(unless_too_large(name, matrix(name)))
        if hasattr(variables[name], "to_numpy"):  # An entry of obsm can be a data frame.
            variables[name] = variables[name].to_numpy()
        for title, column in element(file["obs"]).items():
            if column.dtype.kind not in "iuf":
                variables.setdefault(title, np.array(list(map(str, column))))
            elif column.nunique() <= _CLASSES:
                variables.setdefault(title, np.asarray(column))
    return InRows(variables, name)


def _check_link(name: str, link: Any, h5py: Any) -> None:
    if isinstance(link, h5py.ExternalLink):
        raise FileError(f"{name} is stored in another file, which is never opened")


def _datasets(node: Any, h5py: Any) -> list[Any]:
    found = [node]
    if isinstance(node, h5py.Group):
        node.visititems(lambda _, inner: found.append(inner))
    datasets = [x for x in found if isinstance(x, h5py.Dataset)]
    for dataset in datasets:
        if dataset.external or dataset.is_virtual:
            raise FileError(f"{dataset.name} is stored in another file, which is never opened")
    return datasets
