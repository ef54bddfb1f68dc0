"""Array types with named axes, and the dataclasses that hold arrays.

`jaxlrr._boundary.devices` reads the names of the axes to shard the results. ``d`` counts features,
``n`` samples, ``m`` atoms of the dictionary, and ``r = min(d, m)`` directions. Any further axes
come first, and stack results.
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Scalar: TypeAlias = Annotated[Array, ""]
PerSample: TypeAlias = Annotated[Array, "n"]
Data: TypeAlias = Annotated[Array, "d n"]
Dictionary: TypeAlias = Annotated[Array, "d m"]
RowBasis: TypeAlias = Annotated[Array, "m r"]
ColumnBasis: TypeAlias = Annotated[Array, "d r"]
Coordinates: TypeAlias = Annotated[Array, "r n"]
Representation: TypeAlias = Annotated[Array, "m n"]
Affinity: TypeAlias = Annotated[Array, "n n"]

#: An iterate, as one matrix for each group of unknowns.
Blocks: TypeAlias = tuple[Array, ...]

#: What a caller may pass: a JAX array, a NumPy array, a number or nested lists of numbers.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
ScalarLike: TypeAlias = ArrayLike


T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is no array. A new value of it compiles a new program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def structure(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree."""
    cls.__repr__ = _summary  # type: ignore[assignment]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _summary(self: Any) -> str:
    """The public fields, with only the type and the shape of a large array."""

    def shortened(x: Any) -> Any:
        return jax.typeof(x) if isinstance(x, Array | np.ndarray) and x.size > 16 else x

    public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
    fields = {name: jax.tree.map(shortened, value) for name, value in public.items()}
    return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in fields.items())})"


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def record(cls: type[T]) -> type[T]:
    """A `structure` of arrays that ``jax.export`` can serialise."""
    return jax.export.register_pytree_node_serialization(
        structure(cls),
        serialized_name=f"jaxlrr.{cls.__name__}",
        serialize_auxdata=_as_text,
        deserialize_auxdata=lambda text: tuple(text.decode().split()),
    )


def _as_text(static: tuple) -> bytes:
    if not all(isinstance(field, str) for field in static):
        raise ValueError("this result cannot be serialised whole: return its labels or solution")
    return " ".join(static).encode()
