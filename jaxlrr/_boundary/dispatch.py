"""Run a function on the devices of its arguments, and in one of a few standard shapes.

`on_input_devices` runs it on one device, on a mesh, or inside ``shard_map``. `padded` also pads its
arguments with zeros, so that a new shape rarely compiles. Both learn which axis is which from the
function's annotations, such as ``X: Data`` of `jaxlrr._backend.types`.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeVar, cast, get_args, get_origin, get_type_hints

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxlrr._backend.tracing import bucket, is_traced, jit, under_jit, varying_alike

#: The names of the last axes of each leaf of a pytree. A leaf may have none.
Axes = list[list[str]]

_annotations: Any = functools.cache(functools.partial(get_type_hints, include_extras=True))


def _axes_of_arguments(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Axes:
    """The axes of the positional arguments of ``function``."""
    pairs = zip(arguments, _annotations(function).values(), strict=False)
    return [names for argument, annotation in pairs for names in _axes(argument, annotation)]


def _axes_of_result(function: Callable[..., Any], result: Any) -> Axes:
    """The axes of what ``function`` returned."""
    return _axes(result, _annotations(function)["return"])


def _axes(tree: Any, annotation: Any) -> Axes:
    return _axes_of(jax.tree.structure(tree), annotation)


@functools.lru_cache(256)  # Reading them anew would add a tenth to a small solve.
def _axes_of(structure: Any, annotation: Any) -> Axes:
    """An array takes the annotation of the nearest field that holds it. ``Any`` hides a record."""
    tree, axes = structure.unflatten(range(structure.num_leaves)), []
    for path, _ in jax.tree.leaves_with_path(tree):
        node, hint = tree, annotation
        for key in path:
            if hint is Any or not isinstance(key, jax.tree_util.GetAttrKey):
                break
            node, hint = getattr(node, key.name), _annotations(type(node))[key.name]
        named = [x for x in (hint, *get_args(hint)) if get_origin(x) is Annotated]
        axes.append(named[0].__metadata__[0].split() if named else [])
    return axes


P = ParamSpec("P")
T = TypeVar("T")


# --- Devices --------------------------------------------------------------------------------------


def on_host(array: Any) -> bool:
    """Whether NumPy can read ``array`` with no transfer, and with no placement to lose."""
    if not isinstance(array, jax.Array) or is_traced(array):
        return not is_traced(array)
    return not array.committed and all(device.platform == "cpu" for device in array.devices())


def is_split(array: Any) -> bool:
    """Whether a concrete ``array`` lies on more than one device."""
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def on_input_devices(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function``, which knows nothing of devices, on those that hold its arguments.

    Its positional arguments are arrays or records of arrays. Its keyword arguments are static.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any, **static: Any) -> Any:
        arguments = varying_alike(on_same_devices(arguments))
        if _explicit_mesh(arguments) is None:
            return on_same_devices(function(*arguments, **static))
        has_values = is_traced(arguments) and not is_traced(lax.stop_gradient(arguments))
        if has_values and jax.sharding.get_abstract_mesh().empty:
            # JAX cannot seed an eager gradient on an explicit mesh, so the results stay off it.
            return function(*jax.tree.map(_on_automatic_mesh, arguments), **static)
        return _on_explicit_mesh(arguments, function=function, static=tuple(static.items()))

    return cast(Callable[P, T], wrapper)


def on_same_devices(arguments: T) -> T:
    """Move what has no device of its own to those of the rest: once, and explicitly."""
    if is_traced(arguments):
        return arguments
    fixed = [x.sharding for x in jax.tree.leaves(arguments) if getattr(x, "committed", False)]
    home = fixed[0] if fixed else None
    if isinstance(home, NamedSharding):
        home = NamedSharding(home.mesh, PartitionSpec())

    def is_at_home(x: Any) -> bool:
        return isinstance(x, jax.Array) and (x.committed or home is None)

    away = [x for x in jax.tree.leaves(arguments) if not is_at_home(x)]
    if not away or under_jit():
        return arguments
    moved = iter(jax.device_put(away, home))  # One call takes half the time of one for each.
    return jax.tree.map(lambda x: x if is_at_home(x) else next(moved), arguments)


@jit
def _on_explicit_mesh(arguments: tuple, *, function: Callable[..., T], static: tuple) -> T:
    """Let the compiler place each step. A result's axes are split as the arguments' are."""
    mesh = _explicit_mesh(arguments)
    splits: dict[str, Any] = {}
    named = zip(jax.tree.leaves(arguments), _axes_of_arguments(function, arguments), strict=True)
    for leaf, names in named:
        spec = jax.typeof(leaf).sharding.spec
        splits |= {name: x for name, x in zip(names[::-1], spec[::-1], strict=False) if x}
    splits.setdefault("m", splits.get("n"))

    def placement(ndim: int, names: list[str]) -> NamedSharding:
        spec = [None] * (ndim - len(names)) + [splits.get(name) for name in names]
        # A mesh axis can split only one axis of an array: the last.
        spec = [None if split in spec[i + 1 :] else split for i, split in enumerate(spec)]
        return NamedSharding(mesh, PartitionSpec(*spec))

    def run(sharding: Any) -> T:
        call = functools.partial(function, **dict(static))
        automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=sharding)
        return automatic(*arguments)

    result = jax.eval_shape(lambda: run(placement(0, [])))
    leaves, structure = jax.tree.flatten(result)
    placements = map(placement, [x.ndim for x in leaves], _axes_of_result(function, result))
    return run(jax.tree.unflatten(structure, placements))


def _explicit_mesh(tree: Any) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _on_automatic_mesh(leaf: Any) -> Any:
    if _explicit_mesh(leaf) is None:
        return leaf
    sharding = lax.stop_gradient(leaf).sharding
    automatic = sharding.mesh.update(axis_types=(AxisType.Auto,) * len(sharding.mesh.axis_names))
    return jax.device_put(leaf, NamedSharding(automatic, sharding.spec))


# --- Padding --------------------------------------------------------------------------------------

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
        names = _axes_of_arguments(function, arguments)
        sizes = _sizes(arguments, names)
        result = run(*_resized(arguments, names, _rounded_up(sizes, grid)), **static)
        return on_same_devices(_resized(result, _axes_of_result(function, result), sizes))

    return cast(Callable[P, T], wrapper)


def _may_pad(arguments: tuple) -> bool:
    """A transformation compiles for its own shapes, and a caller's function expects those too."""
    leaves = jax.tree.leaves(arguments, is_leaf=callable)
    return not any(callable(leaf) or is_traced(leaf) or is_split(leaf) for leaf in leaves)


def _sizes(tree: Any, names: Axes) -> Sizes:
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


def _resized(tree: T, names: Axes, sizes: Sizes) -> T:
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
