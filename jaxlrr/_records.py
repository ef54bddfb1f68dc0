"""Results as pytrees that ``jax.export`` can serialise."""

import dataclasses
from typing import TypeVar, dataclass_transform

import jax

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass of arrays."""
    cls = jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxlrr.{cls.__name__}",
        serialize_auxdata=_no_static_fields,
        deserialize_auxdata=lambda _: (),
    )


def _no_static_fields(static: tuple) -> bytes:
    if static:
        raise ValueError("this result cannot be serialised whole: return its labels or solution")
    return b""
