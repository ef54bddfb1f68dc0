"""The names of each array's axes, from annotations such as ``X: Data`` in `jaxlrr._types`."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import jax

#: The names of the last axes of each leaf of a pytree. A leaf may have none.
Axes = list[list[str]]

_annotations: Any = functools.cache(functools.partial(get_type_hints, include_extras=True))


def of_arguments(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Axes:
    """The axes of the positional arguments of ``function``."""
    pairs = zip(arguments, _annotations(function).values(), strict=False)
    return [names for argument, annotation in pairs for names in _axes(argument, annotation)]


def of_result(function: Callable[..., Any], result: Any) -> Axes:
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
