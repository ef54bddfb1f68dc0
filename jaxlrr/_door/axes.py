"""Read the names of each array's axes from the annotations, as `jaxlrr._types` writes them."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import jax
import numpy as np

#: The names of the axes of each leaf of a pytree.
Axes = list[tuple[str, ...]]

_hints: Any = functools.cache(functools.partial(get_type_hints, include_extras=True))


class Signature:
    """The axes that a function takes and returns."""

    def __init__(self, function: Callable[..., Any]) -> None:
        *self._parameters, self._result = _hints(function).values()

    def of_arguments(self, arguments: tuple[Any, ...]) -> Axes:
        pairs = zip(arguments, self._parameters, strict=False)
        return [names for value, hint in pairs for names in _axes(value, hint)]

    def of_result(self, result: Any) -> Axes:
        return _axes(result, self._result)


def _axes(tree: Any, annotation: Any) -> Axes:
    axes = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        node, hint = tree, annotation
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey):  # A field of a record.
                node, hint = getattr(node, key.name), _hints(type(node))[key.name]
            elif ... in get_args(hint):  # Any number of things whose axes have no names.
                break
            else:  # A member of a tuple.
                node, hint = node[key.idx], get_args(hint)[key.idx]
        shaped = [x for x in (hint, *get_args(hint)) if get_origin(x) is Annotated]
        names = shaped[0].__metadata__[0].split() if shaped else []
        axes.append((*(f"stack {i}" for i in range(np.ndim(leaf) - len(names))), *names))
    return axes
