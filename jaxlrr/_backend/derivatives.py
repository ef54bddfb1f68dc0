"""The tools that shape a derivative. NumPy takes no derivatives, so there they do nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxlrr._backend.engine import in_numpy, instead_of, xp

T = TypeVar("T")


@instead_of(lax.stop_gradient)
def stop_gradient(tree: T) -> T:
    """The same values, as constants."""
    return tree


class custom_jvp(jax.custom_jvp[T]):
    """A function with a derivative rule of its own. JAX's would round NumPy's arguments."""

    def __call__(self, *arguments: Any) -> T:  # type: ignore[override]
        return (self.fun if in_numpy() else super().__call__)(*arguments)


@instead_of(lax.custom_linear_solve)
def linear_solve(matvec: Callable[[T], T], b: T, solve: Callable[..., T], **for_jax: Any) -> T:
    """The ``x`` with ``matvec(x) = b``. Its derivative comes from that, and not from ``solve``."""
    return solve(matvec, b)


@instead_of(partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("saved")))
def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """The same function. Reverse mode keeps what is `saved` in it, and recomputes the rest."""
    return function


@instead_of(partial(checkpoint_name, name="saved"))
def saved(x: Array) -> Array:
    """The same array, which is not `recomputed`."""
    return x


def no_derivative(function: Callable[..., T], reason: str) -> Callable[..., T]:
    """Make differentiating ``function`` an error that gives ``reason``."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    guarded = custom_jvp(lambda *args: function(*args))
    guarded.defjvp(refuse)
    return guarded


def first_order(function: Callable[..., T]) -> Callable[..., T]:
    """Guard what a derivative rule treats as constant: a second derivative would be wrong."""
    return no_derivative(function, "jaxlrr offers first derivatives only")


def nan_unless(valid: Array, x: Array) -> Array:
    """``x`` if ``valid``, and otherwise NaN with a NaN derivative, unless the loss ignores it.

    A factor of NaN would also spoil a zero cotangent, and with it the gradient of any parameter
    that the other lanes of a vmap share. A linear solve may have a transpose of its own.
    """
    if in_numpy():
        return x if valid else x * xp.nan
    return lax.custom_linear_solve(
        lambda x: x,
        x,
        solve=lambda _, x: xp.where(valid, x, xp.nan),
        transpose_solve=lambda _, x: xp.where(valid | (x == 0), x, xp.nan),
    )


def link_arrays(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """The same arrays, each formally a function of all: JAX transposes a linear solve only then."""
    if len(arrays) == 1:
        return arrays
    nothing = 0 * sum(array.sum() for array in arrays)
    return tuple(array + nothing for array in arrays)
