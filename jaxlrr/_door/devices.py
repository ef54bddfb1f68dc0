"""Run a function where its arguments are: on one device, on a mesh, or inside ``shard_map``."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxlrr._door.axes import Signature
from jaxlrr._math.programs import compiled
from jaxlrr._math.tracing import is_outermost, is_traced, varying_alike


def on_host(array: Any) -> bool:
    """Whether NumPy can read ``array`` with no transfer, and with no placement to lose."""
    if not isinstance(array, jax.Array) or is_traced(array):
        return not is_traced(array)
    return not array.committed and all(device.platform == "cpu" for device in array.devices())


def moved_once(array: Any) -> Any:
    """Hand a large NumPy array to JAX now, or each program would transfer or reorder it again.

    On a CPU, one that is in order stays: to copy it is quick, and to keep the copy takes memory.
    """
    if not (isinstance(array, np.ndarray) and array.size > 2**18 and is_outermost()):
        return array
    stays = array.flags.c_contiguous and jax.default_backend() == "cpu"
    return array if stays else jax.device_put(array)


def is_split(array: Any) -> bool:
    """Whether a concrete ``array`` lies on more than one device."""
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def placed(function: Callable[..., Any], signature: Signature) -> Callable[..., Any]:
    """Spare ``function``, which knows nothing of devices, the annotations of an explicit mesh."""

    @compiled
    def on_explicit_mesh(arguments: tuple, *, static: tuple) -> Any:
        """Let the compiler place each step. A result's axes are split as the arguments' are."""
        mesh, call = _explicit_mesh(arguments), functools.partial(function, **dict(static))
        leaves = zip(jax.tree.leaves(arguments), signature.of_arguments(arguments), strict=True)
        splits: dict[str, Any] = {}
        for leaf, names in leaves:
            for name, split in zip(names, jax.typeof(leaf).sharding.spec, strict=False):
                splits[name] = splits.get(name) or split
        splits.setdefault("m", splits.get("n"))

        def placement(names: tuple[str, ...]) -> NamedSharding:
            spec = [splits.get(name) for name in names]
            # A mesh axis can split only one axis of an array: the last.
            spec = [None if split in spec[i + 1 :] else split for i, split in enumerate(spec)]
            return NamedSharding(mesh, PartitionSpec(*spec))

        automatic = functools.partial(jax.sharding.auto_axes, call, axes=mesh.explicit_axes)
        shapes = jax.eval_shape(automatic(out_sharding=placement(())), *arguments)
        placements = map(placement, signature.of_result(shapes))
        return automatic(out_sharding=jax.tree.unflatten(jax.tree.structure(shapes), placements))(
            *arguments
        )

    def call(*arguments: Any, **static: Any) -> Any:
        arguments = varying_alike(arguments)
        if _explicit_mesh(arguments) is None:
            return _beside(arguments, function(*arguments, **static))
        if _differentiated_eagerly(arguments) and jax.sharding.get_abstract_mesh().empty:
            # Here JAX cannot seed a gradient on an explicit mesh, so the results stay off it.
            return function(*jax.tree.map(_on_automatic_mesh, arguments), **static)
        return on_explicit_mesh(arguments, static=tuple(static.items()))

    return call


def _beside(arguments: Any, result: Any) -> Any:
    """Put even the parts of ``result`` that are mere arguments on the device of the others."""
    if is_traced(arguments, result) or any(map(is_split, jax.tree.leaves(arguments))):
        return result
    fixed = [leaf for leaf in jax.tree.leaves(arguments) if not on_host(leaf) and leaf.committed]
    return jax.device_put(result, fixed[0].sharding) if fixed else result


def _explicit_mesh(tree: Any) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _concrete(leaf: Any) -> Any:
    return leaf.to_concrete_value() if is_traced(leaf) else leaf


def _differentiated_eagerly(tree: Any) -> bool:
    return is_traced(tree) and all(_concrete(leaf) is not None for leaf in jax.tree.leaves(tree))


def _on_automatic_mesh(leaf: Any) -> Any:
    if _explicit_mesh(leaf) is None:
        return leaf
    mesh, spec = _concrete(leaf).sharding.mesh, _concrete(leaf).sharding.spec
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    return jax.device_put(leaf, NamedSharding(automatic, spec))
