"""Pad concrete inputs with zeros to a few sizes, so that a new shape rarely compiles."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxlrr._boundary import axes
from jaxlrr._boundary.sharding import is_split, on_host, on_input_devices, on_same_devices
from jaxlrr._compile import jit
from jaxlrr._tracing import bucket, is_traced

P = ParamSpec("P")
T = TypeVar("T")
Sizes = dict[str, int]
Grid = tuple[tuple[int, ...], tuple[int, ...]]

#: The sizes for the features and for the samples of small data. A step costs d^2 n, so features
#: have the more sizes. Clustering compiles for longer than solving, so it has few.
FINE: Grid = (
    (24, 32, 40, 48, 56, 64, 72, 80, 96, 112, 128, 144, 160, 192, 224, 256),
    (32, 64, 96, 128, 160, 224, 320, 448, 576),
)
COARSE: Grid = (24, 64, 128, 256), (32, 128, 320, 576)
# Data with this many samples, or entries, is left as it is: its copies would cost too much memory.
_LONG, _ENTRIES = 8192, 2**25


def padded(function: Callable[P, T], grid: Grid = FINE) -> Callable[P, T]:
    """Pad the arguments of ``function``, run it `on_input_devices`, and crop its result.

    Zero rows and columns must leave its result unchanged. Its annotations name the axes.
    """
    run: Any = on_input_devices(function)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **static: Any) -> Any:
        if not _may_pad(arguments):
            return run(*arguments, **static)
        names = axes.of_arguments(function, arguments)
        sizes = _sizes(arguments, names)
        result = run(*_resized(arguments, names, _rounded_up(sizes, grid)), **static)
        return on_same_devices(_resized(result, axes.of_result(function, result), sizes))

    return cast(Callable[P, T], wrapper)


def _may_pad(arguments: tuple) -> bool:
    """A transformation compiles for its own shapes, and a caller's function expects those too."""
    leaves = jax.tree.leaves(arguments, is_leaf=callable)
    return not any(callable(leaf) or is_traced(leaf) or is_split(leaf) for leaf in leaves)


def _sizes(tree: Any, names: axes.Axes) -> Sizes:
    sizes: Sizes = {}
    for leaf, own in zip(jax.tree.leaves(tree), names, strict=True):
        sizes |= zip(own[::-1], np.shape(leaf)[::-1], strict=False)
    return _with_rank({name: size for name, size in sizes.items() if name != "_"})


def _rounded_up(sizes: Sizes, grid: Grid) -> Sizes:
    grids = {name: grid[0] if name in "dr" else grid[1] for name in sizes}
    n = sizes.get("n", 0)
    is_small = all(size <= grids[name][-1] for name, size in sizes.items())
    is_long = n >= _LONG or n * sizes.get("d", 0) > _ENTRIES

    def rounded(name: str, size: int) -> int:
        # New samples come in many sizes for one fit, so they are padded even if the fit is long.
        if is_small or name == "q":
            return bucket(size, grids[name])
        return size if is_long else _within_a_sixteenth(size)

    return _with_rank({name: rounded(name, size) for name, size in sizes.items()})


def _within_a_sixteenth(size: int) -> int:
    """Round up to one of sixteen sizes between each two powers of two."""
    step = 2 ** max(size.bit_length() - 5, 0)
    return -(-size // step) * step


def _with_rank(sizes: Sizes) -> Sizes:
    """Data is its own dictionary unless there is another, and that fixes ``r``."""
    if "d" not in sizes or "n" not in sizes:
        return sizes
    atoms = sizes.get("m", sizes["n"])
    return sizes | {"m": atoms, "r": min(sizes["d"], atoms)}


def _resized(tree: T, names: axes.Axes, sizes: Sizes) -> T:
    """Pad or crop the named axes of each array to ``sizes``."""
    leaves, structure = jax.tree.flatten(tree)
    for i, own in enumerate(names):
        old = np.shape(leaves[i])
        every = ["_"] * (len(old) - len(own)) + own
        new = tuple(sizes.get(name, size) for name, size in zip(every, old, strict=True))
        if new != old and on_host(leaves[i]):
            leaves[i] = _resize_on_host(leaves[i], shape=new)
        elif new != old:
            leaves[i] = _resize_on_device(leaves[i], shape=new)
    return jax.tree.unflatten(structure, leaves)


def _resize_on_host(array: Array, *, shape: tuple[int, ...]) -> np.ndarray:
    """NumPy has nothing to compile for a new shape."""
    overlap = tuple(slice(min(sizes)) for sizes in zip(shape, array.shape, strict=True))
    kept = np.asarray(array)[overlap]
    if kept.shape == shape:
        return kept
    result = np.zeros(shape, array.dtype)
    result[overlap] = kept
    return result


@jit
def _resize_on_device(array: Array, *, shape: tuple[int, ...]) -> Array:
    margins = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
    return lax.pad(array, np.zeros((), array.dtype), margins)
