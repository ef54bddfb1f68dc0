"""Data with gaps, and data in several views, each made into one matrix and one mask.

Once checked, a gap holds zero, whatever the caller left in it. Views are a list of matrices with
the same samples as their columns, and are stacked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrr._backend.tracing import is_traced, precise
from jaxlrr._backend.types import Numbers
from jaxlrr._boundary import checks
from jaxlrr._boundary.checks import as_array
from jaxlrr._boundary.devices import on_host

#: Ends the error for NaN, in a function that takes a mask.
MASK_ADVICE = ". If NaN marks missing entries, pass mask=~numpy.isnan(X)"


def without_gaps(X: Numbers, mask: Numbers | None) -> tuple[Any, Any]:
    """``X`` with zeros in its gaps, and where those are: ``None`` if it is known to have none."""
    missing: Any = None
    if isinstance(X, np.ma.MaskedArray):
        X, missing = X.data, np.ma.getmaskarray(X)
    data = as_array("X", X)
    if mask is not None:
        hidden = ~booleans("mask", mask, data.shape, of="X")
        missing = hidden if missing is None else hidden | missing
    if missing is None or (on_host(missing) and not missing.any()):
        return data, None
    library: Any = np if on_host(data) and on_host(missing) else jnp
    with jax.ensure_compile_time_eval():
        return checks.like(data, library.where(missing, np.zeros((), data.dtype), data)), missing


def empty_samples(X: Any, missing: Any) -> Any:
    """The samples of which nothing was observed."""
    return np.zeros(X.shape[1], bool) if missing is None else missing.all(0)


def booleans(name: str, mask: Numbers, shape: tuple[int, ...], of: str) -> Any:
    """Return ``mask`` as a boolean array, in the ``shape`` of the argument named ``of``."""
    # Where a mask is itself masked, as X > 0 is for a masked X, nothing was observed.
    seen = as_array(name, mask.filled(0) if isinstance(mask, np.ma.MaskedArray) else mask)
    if seen.dtype != bool:
        raise TypeError(
            f"{name} must be boolean, True for what is observed, but its dtype is {seen.dtype}"
        )
    if seen.shape != shape:
        raise ValueError(
            f"{name} must have the shape of {of}, {shape}, but its shape is {seen.shape}"
        )
    return np.asarray(seen) if on_host(seen) else seen


# --- Views ----------------------------------------------------------------------------------------

#: The number of features in each view.
Sizes = tuple[int, ...]


class Stacked(NamedTuple):
    """One matrix, with one mask. It has no ``sizes`` if it was one matrix already."""

    X: Any
    mask: Any
    sizes: Sizes | None


def are_views(X: Any) -> bool:
    """Whether ``X`` is a list of matrices, and not a matrix as a list of rows."""
    return isinstance(X, list | tuple) and len(X) > 0 and _depth(X[0]) >= 2


def stacked(X: Any, mask: Any = None, name: str = "X") -> Stacked:
    """Check each view, and its mask: ``None``, a boolean for each sample, or one for each entry."""
    if not are_views(X):
        return Stacked(X, mask, None)
    if mask is not None and (not hasattr(mask, "__len__") or len(mask) != len(X)):
        raise ValueError(f"mask must be a list with an entry for each of the {len(X)} views")
    views, gaps = [], []
    for i, view in enumerate(X):
        given, missing = _without_gaps(f"{name}[{i}]", view, None if mask is None else mask[i])
        checks.real(f"{name}[{i}]", given, 2, if_nan=MASK_ADVICE + ", for each view")
        views.append(given)
        gaps.append(missing)
    if len({view.shape[1] for view in views}) > 1:
        shapes = ", ".join(" x ".join(map(str, view.shape)) for view in views)
        raise ValueError(
            f"the views of {name} must have the same samples as their columns, "
            f"but their shapes are {shapes}"
        )
    sizes = tuple(len(view) for view in views)
    if all(missing is None for missing in gaps):
        return Stacked(_vstack(views), None, sizes)
    pairs = zip(views, gaps, strict=True)
    seen = _vstack([np.ones(view.shape, bool) if x is None else ~x for view, x in pairs])
    if not is_traced(seen) and len(lost := np.flatnonzero(~np.asarray(seen).any(0))):
        raise ValueError(
            f"sample {lost[0]} is missing from every view ({len(lost)} in all are): leave those out"
        )
    return Stacked(_vstack(views), seen, sizes)


def _without_gaps(name: str, view: Any, mask: Any) -> tuple[Any, Any]:
    view = view if isinstance(view, np.ma.MaskedArray) else as_array(name, view)
    if mask is not None and view.ndim == 2:
        mask = as_array(f"the mask of {name}", mask)
        if mask.shape not in (view.shape, view.shape[1:]):
            raise ValueError(
                f"the mask of {name} must have the shape {view.shape[1:]} or {view.shape}, "
                f"but its shape is {mask.shape}"
            )
        mask = (np if on_host(mask) else jnp).broadcast_to(mask, view.shape)
    return without_gaps(view, mask)


@precise
def _vstack(parts: list[Any]) -> Any:
    """Whole numbers, such as counts, do not widen the dtype of the other views."""
    real = [x.dtype for x in parts if jnp.issubdtype(x.dtype, jnp.floating)]
    dtype = np.result_type(np.float32, *real) if real else None
    with jax.ensure_compile_time_eval():
        library: Any = np if all(map(on_host, parts)) else jnp
        return checks.like(parts, library.vstack([library.asarray(x, dtype) for x in parts]))


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))
