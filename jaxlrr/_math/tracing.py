"""How the library meets JAX's transformations: precision, derivatives and loops."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

try:
    from jax.extend.core import get_opaque_trace_state
except ImportError:  # Before JAX 0.10.
    from jax.core import get_opaque_trace_state  # type: ignore[attr-defined, no-redef]

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Trace ``function`` with full-precision products, whatever the caller has configured.

    Accelerators multiply in bfloat16 or TF32 by default, which would void the certificate.
    Derivative rules are traced later than their function, so each needs this too.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapper


def is_outermost() -> bool:
    """Whether no transformation is under way."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def bucket(size: int, sizes: tuple[int, ...]) -> int:
    """The first of ``sizes`` that holds ``size``, or ``size`` itself: few shapes, few programs."""
    return next((bound for bound in sizes if size <= bound), size)


def constant(value: Any, dtype: DTypeLike) -> Array:
    """An argument for a program. NumPy holds it, since making a JAX array would compile."""
    return cast(Array, np.asarray(value, dtype))


def no_derivative(function: Callable[..., T], reason: str) -> Callable[..., T]:
    """Make differentiating ``function`` an error that gives ``reason``."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    guarded = jax.custom_jvp(lambda *args: function(*args))
    guarded.defjvp(refuse)
    return guarded


def first_order(function: Callable[..., T]) -> Callable[..., T]:
    """Guard what a derivative rule treats as constant: a second derivative would be wrong."""
    return no_derivative(function, "jaxlrr offers first derivatives only")


def is_traced(*trees: object) -> bool:
    """Whether a transformation hides any of these values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def varying_alike(tree: T) -> T:
    """Inside ``shard_map``, mark every leaf as differing between devices wherever any leaf does.

    A loop's state must have one type throughout, though parts of it start as constants.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(leaf: Array) -> frozenset[str]:
        kind = jax.typeof(leaf)  # Before JAX 0.10 it has only vma.
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    every = frozenset().union(*map(axes, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(every - axes(x)), to="varying"), tree)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """``lax.while_loop``, also inside ``shard_map``."""
    return lax.while_loop(condition, lambda x: varying_alike(body(x)), varying_alike(state))
