"""Whether JAX is tracing, and the settings under which it traces our code."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax

P = ParamSpec("P")
T = TypeVar("T")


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


def is_traced(*trees: object) -> bool:
    """Whether a transformation hides any of these values. Such an array is on no device."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array))
    return any(getattr(array, "device", None) is None for array in arrays)


def under_jit() -> bool:
    """Whether a program is being traced, in which even constants are hidden."""
    return is_traced(lax.stop_gradient(np.zeros((), np.float32)))
