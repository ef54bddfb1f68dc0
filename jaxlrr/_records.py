"""Dataclasses that are pytrees: for the solver's own use, and for results."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is no array. A new value of it compiles a new program."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def structure(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree."""
    cls.__repr__ = _summary  # type: ignore[assignment]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _summary(self: Any) -> str:
    """The public fields, with only the type and the shape of a large array."""
    fields = {
        name: jax.tree.map(lambda x: jax.typeof(x) if getattr(x, "size", 0) > 16 else x, value)
        for name, value in vars(self).items()
        if not name.startswith("_")
    }
    return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in fields.items())})"


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def record(cls: type[T]) -> type[T]:
    """A `structure` of arrays that ``jax.export`` can serialise."""
    return jax.export.register_pytree_node_serialization(
        structure(cls),
        serialized_name=f"jaxlrr.{cls.__name__}",
        serialize_auxdata=_no_static_fields,
        deserialize_auxdata=lambda _: (),
    )


def _no_static_fields(static: tuple) -> bytes:
    if static:
        raise ValueError("this result cannot be serialised whole: return its labels or solution")
    return b""
