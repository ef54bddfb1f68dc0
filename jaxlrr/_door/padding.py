"""Pad small concrete inputs with zeros to a few sizes, so that a new shape rarely compiles."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxlrr._door.axes import Axes
from jaxlrr._door.devices import is_split, on_host
from jaxlrr._math.programs import compiled
from jaxlrr._math.tracing import bucket, is_traced

T = TypeVar("T")
Sizes = dict[str, int]

_FEATURES, _SAMPLES = (24, 64, 128, 256), (32, 128, 320, 576)
_BUCKETS = {"d": _FEATURES, "r": _FEATURES, "n": _SAMPLES, "m": _SAMPLES, "q": _SAMPLES}


def plan(tree: Any, axes: Axes) -> tuple[Sizes, Sizes]:
    """The size of each named axis, and the size at which to run it.

    Nothing is padded past the largest sizes, where the work outweighs compiling, or under a
    transformation, where the caller's own program is compiled for this shape anyway. Nor is
    it beside a caller's own function, which expects the caller's shapes.
    """
    leaves = jax.tree.leaves(tree)
    sizes = {
        name: size
        for leaf, names in zip(leaves, axes, strict=True)
        for name, size in zip(names, np.shape(leaf), strict=True)
        if name in _BUCKETS
    }
    has_function = any(map(callable, jax.tree.leaves(tree, is_leaf=callable)))
    if is_traced(leaves) or any(map(is_split, leaves)) or has_function:
        return sizes, sizes
    large = any(size > _BUCKETS[name][-1] for name, size in sizes.items())
    # New samples come in many sizes for one fit, so they are padded even if the fit is large.
    padded = {
        x: size if large and x != "q" else bucket(size, _BUCKETS[x]) for x, size in sizes.items()
    }
    for table in (sizes, padded):
        if "d" in table and "n" in table:
            table["r"] = min(table["d"], table.setdefault("m", table["n"]))
    return sizes, padded


def resized(tree: T, axes: Axes, sizes: Sizes) -> T:
    """Pad or crop the named axes of each array to ``sizes``."""
    leaves, structure = jax.tree.flatten(tree)
    for i, (leaf, names) in enumerate(zip(leaves, axes, strict=True)):
        shape = tuple(sizes.get(*axis) for axis in zip(names, np.shape(leaf), strict=True))
        if shape != np.shape(leaf):
            leaves[i] = _on_host(leaf, shape) if on_host(leaf) else _on_device(leaf, shape=shape)
    return jax.tree.unflatten(structure, leaves)


def _on_host(array: Array, shape: tuple[int, ...]) -> Array:
    """NumPy has nothing to compile for a new shape."""
    overlap = tuple(slice(min(sizes)) for sizes in zip(shape, array.shape, strict=True))
    result = np.zeros(shape, array.dtype)
    result[overlap] = np.asarray(array)[overlap]
    return jax.device_put(result)


@compiled
def _on_device(array: Array, *, shape: tuple[int, ...]) -> Array:
    margins = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
    return lax.pad(array, np.zeros((), array.dtype), margins)
