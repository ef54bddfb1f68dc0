"""Data with gaps. Once checked, a gap holds zero, whatever the caller left in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrr._boundary.containers import as_array
from jaxlrr._boundary.sharding import on_host
from jaxlrr._types import Numbers

#: Ends the error for NaN, in a function that takes a mask.
ADVICE = ". If NaN marks missing entries, pass mask=~numpy.isnan(X)"


def without_gaps(X: Numbers, mask: Numbers | None) -> tuple[Any, Any]:
    """``X`` with zeros in its gaps, and where those are: ``None`` if it is known to have none."""
    missing: Any = None
    if isinstance(X, np.ma.MaskedArray):
        X, missing = X.data, np.ma.getmaskarray(X)
    data = as_array("X", X)
    if mask is not None:
        hidden = ~booleans("mask", mask, data.shape)
        missing = hidden if missing is None else hidden | missing
    if missing is None or (on_host(missing) and not missing.any()):
        return data, None
    library: Any = np if on_host(data) and on_host(missing) else jnp
    with jax.ensure_compile_time_eval():
        return library.where(missing, np.zeros((), data.dtype), data), missing


def empty_samples(X: Any, missing: Any) -> Any:
    """The samples of which nothing was observed."""
    return np.zeros(X.shape[1], bool) if missing is None else missing.all(0)


def booleans(name: str, mask: Numbers, shape: tuple[int, ...]) -> Any:
    """Return ``mask`` as a boolean array of this shape."""
    # Where a mask is itself masked, as X > 0 is for a masked X, nothing was observed.
    seen = as_array(name, mask.filled(0) if isinstance(mask, np.ma.MaskedArray) else mask)
    if seen.dtype != bool:
        raise TypeError(
            f"{name} must be boolean, True for what is observed, but its dtype is {seen.dtype}"
        )
    if seen.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, but its shape is {seen.shape}")
    return np.asarray(seen) if on_host(seen) else seen
