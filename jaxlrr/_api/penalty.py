"""`Penalty`, and the checks that one passes on its way to the solver."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxlrr._boundary.containers import as_array
from jaxlrr._solver.custom import Custom, Fault, probe
from jaxlrr._tracing import is_traced, precise

#: The solver holds some thirty copies of a penalised ``Z``: 6 GB in float32 at this size.
MAX_ENTRIES = 50_000_000

_UNKNOWNS = {"penalty": "Z", "error": "E", "rank": "the singular values"}
_FAULTS = {
    Fault.MISMATCH: "prox does not match its value: prox(M, t) must minimise t value(x) + "
    "||x - M||^2 / 2. Check the size of its threshold and, unless for rank, that value is convex",
    Fault.NEGATIVE: "value must not be negative: add a constant to it",
    Fault.NOT_FINITE: "prox, or its value at a result of prox, is NaN or inf. "
    "A constraint can be left to prox alone",
    Fault.CONSTRAINT: "prox enforces a constraint, but an error must be finite everywhere: "
    "charge steeply for breaking it, or bound a dense error with noise=",
}


@jax.tree_util.register_pytree_node_class
class Penalty:
    """A term ``h(x) >= 0`` of the objective, for the ``penalty``, ``error`` or ``rank`` of `solve`.

    Args:
        value: ``value(x, *args) = h(x)``. It need be right only where any constraint holds.
        prox: ``prox(M, t, *args) = argmin_x t h(x) + ||x - M||^2 / 2``, within any constraint.
        args: Numbers or arrays, such as weights. They are data, so new ones do not compile again.

    Here ``x`` is ``Z`` for a ``penalty``, and several of those can be added with ``+``. It is ``E``
    for an ``error``. Both must be convex. For ``rank`` it is the falling singular values of ``Z``.

    Both functions are written in JAX. Their ``args``, and what they close over, can be vmapped and
    learned. The certificate trusts ``prox``, which is only spot-checked against ``value``.

    >>> import jaxlrr
    >>> ridge = Penalty(lambda Z, w: w * (Z**2).sum(), lambda M, t, w: M / (1 + 2 * t * w), (1.0,))
    >>> jaxlrr.solve([[1.0]], lam=2.0, penalty=ridge).Z.round(2).tolist()
    [[0.5]]
    """

    def __init__(
        self, value: Callable[..., Any], prox: Callable[..., Array], args: Sequence[Any] = ()
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError(f"value and prox must be functions, but got {value!r} and {prox!r}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, such as (weight,), but got {args!r}")
        self._functions = [x if isinstance(x, Partial) else Partial(x) for x in (value, prox)]
        self.args = tuple(args)

    def value(self, x: Array, *args: Any) -> Array:
        """``h(x)``, at this penalty's own ``args`` unless others are given."""
        return self._functions[0](x, *_in_dtype_of(x, args or self.args))

    def prox(self, M: Array, t: Any, *args: Any) -> Array:
        """The proximal operator of ``t h``, likewise."""
        return self._functions[1](M, t, *_in_dtype_of(M, args or self.args))

    def __add__(self, other: "Penalties") -> "Penalties":
        return _Sum(_listed([self, other]))

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self._functions, self.args), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> "Penalty":
        penalty = object.__new__(cls)  # JAX may put anything in the place of a part.
        *penalty._functions, penalty.args = parts
        return penalty


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Sum:
    """A sum has no prox of its own, so its parts stay apart."""

    parts: list[Penalty]

    def __add__(self, other: "Penalties") -> "Penalties":
        return _Sum(_listed([self, other]))


Penalties: TypeAlias = Penalty | _Sum | Sequence["Penalties"]


def checked_penalties(
    penalty: Penalties | None, shape: tuple[int, int], dtype: DTypeLike
) -> tuple[Custom, ...]:
    """The terms of ``penalty``, for a ``Z`` of this shape."""
    parts = [] if penalty is None else _listed(penalty)
    if parts and shape[0] * max(shape) > MAX_ENTRIES:
        raise ValueError(
            f"with a penalty, Z is a dense {shape[0]} x {shape[1]} matrix, too large for the limit "
            f"of {MAX_ENTRIES:,} entries: pass a dictionary of fewer atoms, or use fewer samples"
        )
    return tuple(checked_term("penalty", part, shape, dtype) for part in parts)


def checked_term(role: str, penalty: object, shape: tuple[int, ...], dtype: DTypeLike) -> Custom:
    """The term that ``penalty`` makes as the argument ``role``, on an unknown of this shape."""
    if not isinstance(penalty, Penalty):
        raise TypeError(f"{role} must be one Penalty, but got {penalty!r}")
    x, t = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), dtype)
    value = _explicit(role, Penalty.value, penalty, (), x)
    prox = _explicit(role, Penalty.prox, penalty, shape, x, t)
    term = probe(value, prox, jax.device_put(np.ones((), dtype)), shape=shape, role=role)
    if not is_traced(term.fault) and (fault := int(jax.device_get(term.fault))):
        raise ValueError(f"the {role}'s {_FAULTS[Fault(fault)]}")
    return term


def _as_data(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be a number or an array of them, but got {value!r}")
    return jax.device_put(array)


def _in_dtype_of(x: Array, args: tuple) -> tuple:
    """A float64 weight must not promote float32 data. Whole numbers stay so: they may index."""

    def cast(leaf: Any) -> Any:
        both_real = all(jnp.issubdtype(jnp.result_type(y), jnp.floating) for y in (x, leaf))
        return jnp.asarray(leaf, jnp.result_type(x)) if both_real else leaf

    return jax.tree.map(cast, args)


def _listed(penalty: Penalties) -> list[Penalty]:
    if isinstance(penalty, Penalty):
        return [penalty]
    if isinstance(penalty, _Sum):
        return penalty.parts
    if not isinstance(penalty, list | tuple):
        raise TypeError(f"penalty must be a Penalty, or a sum or list of them, but got {penalty!r}")
    return [part for item in penalty for part in _listed(item)]


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function. Two with the same ``text`` are equal, and so are compiled only once."""

    jaxpr: Any = dataclasses.field(compare=False)
    text: str = dataclasses.field(repr=False)

    def __call__(self, closed_over: list[Array], *arguments: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, closed_over))(*arguments)[0]


@precise
def _explicit(
    role: str, method: Callable, penalty: Penalty, shape: tuple[int, ...], *arguments: Any
) -> Partial:
    """A method of ``penalty`` with what it closes over as leaves, for the derivative to see."""
    leaves, structure = jax.tree.flatten(penalty.args)
    leaves = [_as_data(f"each of the {role}'s args", leaf) for leaf in leaves]

    def function(leaves: list[Array], *x: Array) -> Array:
        return method(penalty, *x, *jax.tree.unflatten(structure, leaves))

    traced, result = jax.make_jaxpr(function, return_shape=True)(leaves, *arguments)
    if getattr(result, "shape", None) != shape:
        wanted = f"the shape of {_UNKNOWNS[role]}, {shape}" if shape else "a scalar"
        found = f"the shape {result.shape}" if hasattr(result, "shape") else repr(result)
        raise ValueError(
            f"the {role}'s {method.__name__} must return {wanted}, but it returns {found}"
        )
    arrays = traced.consts, *leaves
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype), arrays)
    program = jax.jit(lambda *x: _Program(traced.jaxpr, "")(*x)).lower(*types, *arguments)
    return Partial(_Program(traced.jaxpr, program.as_text()), *arrays)
