"""Read one of AnnData's matrices, and its table ``obs``."""

import warnings
from typing import IO, Any

from jaxlrr.io._budget import CELL_BYTES, Budget, FileError
from jaxlrr.io._columns import Column, Kind, Table
from jaxlrr.io._contents import InRows
from jaxlrr.io._extras import require


def is_anndata(stream: IO[bytes]) -> bool:
    """Whether an HDF5 file has most of AnnData's parts. Old ones do not declare their format."""
    with require("h5py", "io").File(stream, "r") as file:
        return len({"X", "obs", "var", "obsm"}.intersection(file)) > 2


def read_anndata(stream: IO[bytes], budget: Budget, variable: str | None) -> InRows | Table:
    """``X``, or another ``variable`` such as ``layers.counts`` or ``obsm.X_pca``.

    If ``variable`` is a column of ``obs``, that table is the data.
    """
    anndata, h5py = require("anndata.io", "anndata"), require("h5py", "anndata")

    sizes: dict[str, int] = {}

    def measure(name: str, link: Any) -> None:
        node = file[name] if isinstance(link, h5py.HardLink) else None
        if node is None or getattr(node, "external", None) or getattr(node, "is_virtual", None):
            raise FileError(f"{name} is a link, or is stored in another file, and is never opened")
        sizes[f"{name}/"] = node.nbytes if getattr(node, "size", None) else 0

    def element(place: str) -> Any:
        budget.spend(sum(size for name, size in sizes.items() if name.startswith(f"{place}/")))
        return anndata.read_elem(file[place])

    with h5py.File(stream, "r") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of old versions of the format.
        file.visititems_links(measure)
        if "encoding-type" not in file["obs"].attrs:
            raise FileError(
                "it is in the format of AnnData before 0.7: read it with anndata, and save it again"
            )
        obs = _table(element("obs"), budget)
        places = {x: x.replace(".", "/") for x in ("X", "raw.X") if x.replace(".", "/") in file}
        places |= {f"{x}.{y}": f"{x}/{y}" for x in ("layers", "obsm") for y in file.get(x, ())}
        if (name := variable or "X") not in places:
            if obs.find(name):
                return obs
            raise FileError(f"it has no {name}: pass variable= with one of {', '.join(places)}")
        matrix = element(places[name])
    # An entry of obsm can be a data frame.
    return InRows({name: getattr(matrix, "values", matrix)}, name, obs)


def _table(frame: Any, budget: Budget) -> Table:
    """A data frame's columns, and then its index. Categories that are numbers stay numbers."""
    budget.spend(CELL_BYTES * frame.size)
    columns = []
    for j, (name, series) in enumerate([*frame.items(), (frame.index.name, frame.index)], 1):
        categories = getattr(series.dtype, "categories", series)
        kind: Kind = "words" if categories.dtype.kind in "biuf" else "text"
        kind = "numbers" if series.dtype.kind in "iuf" else kind
        cells = ["" if gap else str(x) for x, gap in zip(series, series.isna(), strict=True)]
        columns.append(Column(name or "_index", cells, kind, j, series is frame.index))
    return Table(columns, range(1, len(frame) + 1))
