"""Run a compiled function where its arguments lie: on one device, on a mesh, or in ``shard_map``.

On an explicit mesh, JAX must be told how to split each result. The function's annotations, such as
``X: Data``, name the axes, and an axis of a result is split as the arguments' of that name are.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Annotated, Any, ParamSpec, TypeVar, cast, get_args, get_origin, get_type_hints

import jax
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxlrr._backend.engine import varying_alike
from jaxlrr._backend.programs import jit
from jaxlrr._backend.tracing import is_traced, under_jit

P = ParamSpec("P")
T = TypeVar("T")


def on_host(array: Any) -> bool:
    """Whether NumPy can read ``array`` with no transfer, and with no placement to lose."""
    if not isinstance(array, jax.Array) or is_traced(array):
        return not is_traced(array)
    return not array.committed and all(device.platform == "cpu" for device in array.devices())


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
    annotations = _annotations(function)
    for argument, annotation in zip(arguments, annotations.values(), strict=False):
        for leaf, names in _with_axes(argument, annotation):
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
    placements = [
        placement(x.ndim, names) for x, names in _with_axes(result, annotations["return"])
    ]
    return run(jax.tree.unflatten(jax.tree.structure(result), placements))


_annotations: Any = functools.partial(get_type_hints, include_extras=True)


def _with_axes(tree: Any, annotation: Any) -> Iterator[tuple[Any, list[str]]]:
    """Each array, with the names of its last axes. The nearest field that holds it gives those."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        node, hint = tree, annotation
        for key in path:
            if hint is Any or not isinstance(key, jax.tree_util.GetAttrKey):
                break
            node, hint = getattr(node, key.name), _annotations(type(node))[key.name]
        named = [x for x in (hint, *get_args(hint)) if get_origin(x) is Annotated]
        yield leaf, named[0].__metadata__[0].split() if named else []


def _explicit_mesh(tree: Any) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _on_automatic_mesh(leaf: Any) -> Any:
    if _explicit_mesh(leaf) is None:
        return leaf
    sharding = lax.stop_gradient(leaf).sharding
    automatic = sharding.mesh.update(axis_types=(AxisType.Auto,) * len(sharding.mesh.axis_names))
    return jax.device_put(leaf, NamedSharding(automatic, sharding.spec))
