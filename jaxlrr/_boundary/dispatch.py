"""Pick the engine for a call: NumPy, which starts at once, or XLA, which first compiles."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxlrr._backend.engine import in_numpy, numpy_engine
from jaxlrr._backend.tracing import is_traced, under_jit
from jaxlrr._boundary.devices import on_input_devices

T = TypeVar("T")

# Past this many entries a compiled program repays its wait: on a CPU, and on an accelerator.
_MOST_ENTRIES, _MOST_BESIDE_ACCELERATOR = 2**24, 2**20


def dispatch(
    function: Callable[..., T],
    *arguments: Any,
    entries: int = 0,
    compiled: bool = False,
    **static: Any,
) -> T:
    """``function(*arguments, **static)``, on the engine that suits its arguments.

    It is compiled under a transformation, and for arrays that are large or are committed to
    devices. Otherwise it runs in NumPy. Either way the results are JAX arrays, in the dtype that
    JAX gives to the first array.

    Args:
        function: Written for both engines.
        arguments: Arrays, or records of arrays.
        entries: The size of the largest array that it makes, if that may be above theirs.
        compiled: Whether to compile it in any case.
        static: Its other arguments.
    """
    if in_numpy():
        return function(*arguments, **static)
    arrays = jax.tree.leaves(arguments)
    limit = _MOST_ENTRIES if jax.default_backend() == "cpu" else _MOST_BESIDE_ACCELERATOR
    is_large = max(entries, *map(np.size, arrays)) > limit
    is_placed = any(getattr(array, "committed", False) for array in arrays if not is_traced(array))
    if compiled or is_large or is_placed or is_traced(arrays) or under_jit():
        return on_input_devices(function)(*arguments, **static)
    dtype = np.float32 if arrays[0].dtype == np.float32 else jax.dtypes.canonicalize_dtype(float)
    return jax.device_put(run_in_numpy(function, dtype, *arguments, **static))


def run_in_numpy(function: Callable[..., T], dtype: DTypeLike, *arguments: Any, **static: Any) -> T:
    """Compute in float64, and give new NumPy arrays for a caller who works in ``dtype``."""

    def widened(array: Any) -> np.ndarray:
        return np.asarray(array, float if np.result_type(array).kind == "f" else None, "C")

    def narrowed(array: Any) -> np.ndarray:
        narrower = {"float64": dtype, "int64": np.int32}
        return np.array(array, narrower.get(np.result_type(array).name))

    with numpy_engine(dtype):
        result = function(*jax.tree.map(widened, jax.device_get(arguments)), **static)
        return jax.tree.map(narrowed, result)
