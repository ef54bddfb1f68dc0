"""Turn what holds a caller's numbers into an array: lists, sparse matrices and data frames."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrr._tracing import is_traced

#: Sparse input is made dense, up to this many entries: 0.8 GB in float64.
MAX_SPARSE_ENTRIES = 100_000_000


def as_array(name: str, value: Any) -> Any:
    """A JAX or NumPy array of the same entries."""
    if isinstance(value, jax.Array):
        return value
    if hasattr(value, "todense"):  # SciPy's sparse matrices, and JAX's.
        if math.prod(value.shape) > MAX_SPARSE_ENTRIES:
            raise ValueError(
                f"{name} is a sparse {' x '.join(map(str, value.shape))} matrix, and would be "
                f"made dense, which is done up to {MAX_SPARSE_ENTRIES:,} entries: "
                "reduce its features first, or make it dense yourself"
            )
        return as_array(name, value.todense())
    if name.partition("[")[0] == "X" and _has_samples_in_rows(value):
        warnings.warn(
            f"{name} is a data frame with named columns, and its {len(value)} rows "
            "look like the samples. Here samples are columns: pass frame.T, or else its values",
            stacklevel=2,
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill or drop them")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: its rows differ in length") from error
    return _numbers(name, value, array) if array.dtype == object else array


def _has_samples_in_rows(value: Any) -> bool:
    """Features have names, and samples more often numbers or times. Some frames have no index.

    If both have names, the samples are taken to be the more numerous, so that of a frame and its
    transpose only one gets the warning.
    """
    if not hasattr(value, "columns"):
        return False
    rows = list(getattr(value, "index", [0])[:1])
    has_named_rows = any(isinstance(x, str) for x in rows)
    may_be_samples = not has_named_rows or len(value) > len(value.columns)
    return all(isinstance(x, str) for x in value.columns) and may_be_samples


def _numbers(name: str, value: Any, cells: Any) -> np.ndarray:
    """A data frame with columns of several types, or nullable ones, gives Python objects."""
    if hasattr(value, "isna"):
        cells = np.where(value.isna(), np.nan, cells)
    kinds = set(map(type, cells.flat))
    for kind in kinds:
        if issubclass(kind, str | bytes) or not hasattr(kind, "__float__"):
            example = next(cell for cell in cells.flat if type(cell) is kind)
            raise TypeError(f"{name} must hold numbers, but it holds {example!r:.40}")
    return cells.astype(bool if kinds <= {bool, np.bool_} else float)
