"""Every argument is cast here, or refused with its name and the cause.

Values hidden by ``jit`` or ``vmap`` pass unchecked; the solvers report those in ``status``.
"""

import contextlib
import math
import operator
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlrr._backend.tracing import is_traced
from jaxlrr._backend.types import Numbers
from jaxlrr._boundary.devices import on_host

#: The default bound on the entries of an n x n result: 20,000 samples, 1.6 GB in float32.
MAX_DENSE_ENTRIES = 400_000_000


def real(
    name: str, value: Numbers, ndim: int | None, dtype: DTypeLike | None = None, if_nan: str = ""
) -> Array:
    """Return ``value`` as a non-empty, finite floating-point array with ``ndim`` axes."""
    array = as_array(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but it is complex ({array.dtype})")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    if ndim is not None and array.ndim != ndim:
        wanted = ("a scalar", "a 1-D array", "a 2-D matrix", "a three-way tensor")[ndim]
        raise ValueError(f"{name} must be {wanted}, but its shape is {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")

    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        target = jax.dtypes.canonicalize_dtype(_floating(array.dtype) if dtype is None else dtype)
        result = array if array.dtype == target else _viewed(array).astype(target)
        if not is_traced(result) and not _all_finite(result):
            if _all_finite(array):
                raise ValueError(f"{name} overflows {result.dtype}: rescale it, or use float64")
            raise ValueError(f"{name} must be finite, but it contains NaN or inf{if_nan}")
        if result is not array and on_host(array) and _viewed(array).any() > _viewed(result).any():
            raise ValueError(f"{name} underflows {result.dtype}: rescale it, or use float64")
    return like(array, result)


def data(name: str, value: Numbers, ndim: int | None, if_nan: str = "") -> Array:
    """As `real`, but NumPy's float64 is not yet rounded to float32: only XLA needs that."""
    array = as_array(name, value)
    cast = real(name, array, ndim, if_nan=if_nan)
    is_exact = isinstance(array, Array) or np.can_cast(array.dtype, cast.dtype)
    return cast if is_exact else array.astype(float, copy=False)


def like(given: Any, made: Any) -> Array:
    """What NumPy ``made`` of JAX arrays, as a JAX array again: that asks a solver to compile."""
    was_jax = any(isinstance(array, Array) for array in jax.tree.leaves(given))
    return jax.device_put(made) if was_jax and isinstance(made, np.ndarray) else made


def no_fill_value(name: str, X: Array) -> None:
    """Refuse an entry near the end of its dtype's range among ordinary ones.

    NetCDF and GIS files mark gaps with those. In any unit that holds one, the others underflow.
    """
    dtype = jax.dtypes.canonicalize_dtype(X.dtype)
    limit = float(np.finfo(dtype).max)
    if not on_host(X) or max((entries := np.asarray(X)).max(), -entries.min()) < limit / 100:
        return
    sizes = np.abs(entries)
    if np.mean(sizes[sizes > 0] < limit**0.5) > 0.01:
        row, column = np.unravel_index(sizes.argmax(), X.shape)
        raise ValueError(
            f"{name}[{row}, {column}] is {entries[row, column]:.3g}, too large to be held beside "
            f"the other entries in {dtype}. If it marks a missing entry, mask it"
        )


def lost_in_cast(M: Array) -> Array | None:
    """What `data` will lose on its way to float32, if anything: weak directions can need it."""
    if M.dtype == jax.dtypes.canonicalize_dtype(M.dtype):
        return None
    low: Any = M.astype(np.float32)
    np.subtract(M, low, out=low, casting="same_kind")
    return low if low.any() else None


def matrix(name: str, value: Numbers, dtype: DTypeLike | None = None) -> Array:
    """Return ``value`` as a finite floating-point matrix."""
    return real(name, value, 2, dtype)


def new_samples(value: Numbers, d: int, dtype: DTypeLike, if_nan: str = "") -> Array:
    """Return ``value`` as a matrix like the ``d`` rows that a model was fitted to."""
    X = real("X", value, 2, dtype, if_nan)
    if len(X) != d:
        raise ValueError(f"X must have the {d} rows of the fitted data, but its shape is {X.shape}")
    return X


def square(name: str, value: Numbers) -> Array:
    """Return ``value`` as a finite, square floating-point matrix."""
    array = matrix(name, value)
    if len(array) != array.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {array.shape}")
    return array


def affinity(name: str, value: Numbers) -> Array:
    """Return ``value`` as a symmetric matrix with no negative entry."""
    array = square(name, value)
    if not is_traced(array):
        with jax.ensure_compile_time_eval():
            entries = _viewed(array)
            if entries.min() < 0:
                raise ValueError(f"{name} must not be negative: pass jaxlrr.affinity(Z), not Z")
            if abs(entries - entries.T).max() > 1e-3 * entries.max():
                raise ValueError(f"{name} must be symmetric: pass jaxlrr.affinity(Z), or W + W.T")
    return array


def positive(
    name: str, value: Numbers, dtype: DTypeLike | None, *, ndim: int = 0, or_zero: bool = False
) -> Array:
    """Return ``value`` in ``dtype``, so that a float64 scalar cannot promote float32 data."""
    array = real(name, value, ndim, dtype)
    if not is_traced(array):
        least = np.min(jax.device_get(array))
        if least < 0 or (least == 0 and not or_zero):
            wanted = "zero or positive" if or_zero else "positive"
            raise ValueError(f"{name} must be {wanted}, but got {least:g}")
    return array


def integer(name: str, value: Any, low: int, high: int = np.iinfo(np.int32).max) -> int:
    """Return ``value`` as a Python integer in ``low..high``."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python integer: under jit, make it a static argument")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but got {value!r}")
    if not low <= operator.index(value) <= high:
        raise ValueError(f"{name} must be between {low} and {high}, but got {value}")
    return operator.index(value)


def exponent(name: str, value: Numbers) -> float:
    """Return a static positive number, as an integer if it is one: those powers are faster."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python number: under jit, make it a static argument")
    number = float(positive(name, value, np.float64))
    return int(number) if number.is_integer() else number


def boolean(name: str, value: Any) -> bool:
    """Return ``value`` if it is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}")
    return bool(value)


def option(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(map(repr, choices))}")
    return value


def random_key(key: Array | None) -> Array:
    """Return ``key`` as a typed key, or a fixed one for ``None``."""
    if key is None:
        return jax.random.key(jax.device_put(0))
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        # An old-style key does not name its implementation: JAX's setting does, or its length.
        for implementation in (None, "threefry2x32", "rbg"):
            with contextlib.suppress(TypeError):
                return jax.random.wrap_key_data(key, impl=implementation)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}")
    return key


def seed(key: Array | None) -> Any:
    """One number from ``key``, for draws that are the same on both engines."""
    if key is None:
        return np.uint32(0)
    words = jax.random.key_data(random_key(key))
    words = words if is_traced(words) else jax.device_get(words)
    return (words * np.uint32(2654435761)).sum(dtype=np.uint32)


def label_codes(name: str, labels: Numbers, k: int | None = None) -> tuple[Any, int]:
    """Number the labels from 1, with 0 for an outlier, and bound their count."""
    labels = jnp.asarray(labels) if is_traced(labels) else np.asarray(labels)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(f"{name} must be a non-empty 1-D array, but its shape is {labels.shape}")
    if isinstance(labels, np.ndarray):
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError(f"{name} must be finite, but it contains NaN or inf")
        values, codes = np.unique(labels, return_inverse=True)
        return np.where(labels == -1, 0, codes + 1).astype(np.int32), len(values) + 1
    if k is not None:
        return labels.astype(jnp.int32) + 1, k + 1
    codes = jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(jnp.int32)
    return jnp.where(labels == -1, 0, codes + 1), len(labels) + 1


def single(name: str, scalar: Array) -> None:
    """Refuse a stack of results, such as ``vmap`` gives. ``scalar`` is any one of its scalars."""
    if scalar.ndim:
        raise ValueError(f"{name} is a stack of {scalar.shape} results: use jax.vmap over it")


def one_for_each(name: str, array: Array, count: int, things: str) -> Array:
    """Return ``array`` if it has ``count`` entries."""
    if len(array) != count:
        raise ValueError(
            f"{name} must have one entry for each of the {count} {things}, but it has {len(array)}"
        )
    return array


def dense_size(what: str, shape: tuple[int, ...], max_entries: float, instead: str) -> None:
    """Refuse to form a matrix of more than ``max_entries`` entries."""
    if np.prod(shape, dtype=float) > max_entries:
        raise ValueError(
            f"{what} would be a dense {' x '.join(map(str, shape))} array, too large for "
            f"max_entries={max_entries:,.0f}. {instead}"
        )


def _floating(dtype: np.dtype) -> DTypeLike:
    """Half precision is widened, and integers take JAX's default floating type."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.float32 if narrow else np.float64


def _viewed(array: Any) -> Any:
    """A NumPy array, where that is all but free: a JAX operation on a new shape would compile."""
    is_near = on_host(array) or (array.size == 1 and not is_traced(array))
    return jax.device_get(array) if is_near else array


def _all_finite(array: Any) -> bool:
    array = _viewed(array)
    return bool(jax.device_get(array.__array_namespace__().isfinite(array).all()))


# --- Lists, sparse matrices and data frames -------------------------------------------------------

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
