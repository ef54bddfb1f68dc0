"""The one way in and out of a public call: `checks` casts the arguments, `door` does the rest."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

from jaxlrr._door import devices, padding
from jaxlrr._door.axes import Signature

P = ParamSpec("P")
T = TypeVar("T")


def door(function: Callable[P, T], *, pad: bool = True) -> Callable[P, T]:
    """Pad and place the arguments of ``function``, then crop and place its result.

    Its positional arguments are arrays or records of arrays, whose annotations name their axes.
    Its keyword arguments are static. Zero rows and columns must leave its result unchanged.
    """
    signature = Signature(function)
    placed = devices.placed(function, signature)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **static: Any) -> Any:
        axes = signature.of_arguments(arguments)
        sizes, padded = padding.plan(arguments, axes) if pad else ({}, {})
        if sizes == padded:
            return placed(*arguments, **static)
        result = placed(*padding.resized(arguments, axes, padded), **static)
        return padding.resized(result, signature.of_result(result), sizes)

    return cast(Callable[P, T], wrapper)


def unpadded_door(function: Callable[P, T]) -> Callable[P, T]:
    """A `door` for a function that zero rows or columns would change."""
    return door(function, pad=False)
