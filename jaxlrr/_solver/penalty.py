"""`Penalty`, the terms that calling one gives, and the checks on their way to the solver."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxlrr._backend.engine import xp
from jaxlrr._backend.tracing import is_traced, precise
from jaxlrr._backend.types import structure
from jaxlrr._boundary.checks import as_array
from jaxlrr._boundary.dispatch import dispatch
from jaxlrr._solver.custom import Custom, Fault, probe
from jaxlrr._solver.terms import ERROR_NORMS, Norm, Nuclear, TensorNuclear, Term

#: The solver holds some thirty copies of a penalised ``Z``: 6 GB in float32 at this size.
MAX_ENTRIES = 50_000_000

_NOT_CONVEX = "schatten", "log_det", "truncated_nuclear"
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
    """A term ``h(x) >= 0`` of the objective, for `minimize` or for `solve`.

    Args:
        value: ``value(x, *args) = h(x)``. It need be right only where any constraint holds.
        prox: ``prox(M, t, *args) = argmin_x t h(x) + ||x - M||^2 / 2``, within any constraint.
        args: Numbers or arrays, such as weights. They are data, so new ones do not compile again.

    Calling a convex one on an array gives a term for the objective of `minimize`. In `solve`, ``x``
    is ``Z`` for a ``penalty``, and several of those can be added with ``+``. It is ``E`` for an
    ``error``. Both must be convex. For ``rank`` it is the falling singular values of ``Z``.

    Both functions are written in JAX. Their ``args``, and what they close over, can be vmapped and
    learned. The certificate trusts ``prox``, which is only spot-checked against ``value``.

    >>> import jaxlrr
    >>> ridge = Penalty(lambda Z, w: w * (Z**2).sum(), lambda M, t, w: M / (1 + 2 * t * w), (1.0,))
    >>> jaxlrr.solve([[1.0]], lam=2.0, penalty=ridge).Z.round(2).tolist()
    [[0.5]]
    """

    _name: str | None  # Only those of `jaxlrr.penalties` have one.

    def __init__(
        self, value: Callable[..., Any], prox: Callable[..., Array], args: Sequence[Any] = ()
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError(f"value and prox must be functions, but got {value!r} and {prox!r}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, such as (weight,), but got {args!r}")
        self._functions = [x if isinstance(x, Partial) else Partial(x) for x in (value, prox)]
        self.args, self._name = tuple(args), None

    def __call__(self, x: Any) -> "Terms":
        """The term ``h(x)``, for the objective of `minimize`."""
        if self._name in _NOT_CONVEX:
            raise TypeError(
                f"{self._name} takes singular values and is not convex, so it cannot be a term of "
                "minimize: pass it to solve, as rank="
            )
        if isinstance(x, Terms):
            raise TypeError(f"{name_of(self)} takes an array, but got a term")
        return Terms([Applied(self, 1.0, jnp.atleast_1d(jnp.asarray(x)))])

    def value(self, x: Array, *args: Any) -> Array:
        """``h(x)``, at this penalty's own ``args`` unless others are given."""
        return self._functions[0](x, *_in_dtype_of(x, args or self.args))

    def prox(self, M: Array, t: Any, *args: Any) -> Array:
        """The proximal operator of ``t h``, likewise."""
        return self._functions[1](M, t, *_in_dtype_of(M, args or self.args))

    def __add__(self, other: "Penalties") -> "Penalties":
        return _Sum(_listed([self, other]))

    def tree_flatten(self) -> tuple[tuple, str | None]:
        return (*self._functions, self.args), self._name

    @classmethod
    def tree_unflatten(cls, name: str | None, parts: tuple) -> "Penalty":
        penalty = object.__new__(cls)  # JAX may put anything in the place of a part.
        *penalty._functions, penalty.args = parts
        penalty._name = name
        return penalty


@structure
class _Sum:
    """A sum has no prox of its own, so its parts stay apart."""

    parts: list[Penalty]

    def __add__(self, other: "Penalties") -> "Penalties":
        return _Sum(_listed([self, other]))

    def __call__(self, x: Any) -> "Terms":
        return Terms([term for part in self.parts for term in part(x).each])


Penalties: TypeAlias = Penalty | _Sum | Sequence["Penalties"]


def built_in(name: str, value: Callable[..., Any], prox: Callable[..., Any], *args: Any) -> Penalty:
    """One of `jaxlrr.penalties`."""
    return Penalty.tree_unflatten(name, (Partial(value), Partial(prox), args))


def name_of(penalty: Penalty) -> str:
    """What an error calls it."""
    return penalty._name or "your Penalty"


def norm_term(name: str | None, x: Array, weight: Any, decomposition: str) -> Term | None:
    """The solver's own term for the norm of this name, if it is one, on arrays like ``x``."""
    if name in ERROR_NORMS:
        return Norm(ERROR_NORMS[name], weight)
    if name not in ("nuclear", "tensor_nuclear"):
        return None
    kind, ndim = (Nuclear, 2) if name == "nuclear" else (TensorNuclear, 3)
    if x.ndim < ndim:
        raise ValueError(f"{name} needs an array with {ndim} axes, but its shape is {x.shape}")
    return kind(weight, decomposition)


class Applied(NamedTuple):
    """The term ``weight penalty(argument)``."""

    penalty: Penalty
    weight: Any
    argument: Array


@dataclasses.dataclass(frozen=True)
class Terms:
    """A sum of terms: what the objective of `minimize` returns."""

    each: list[Applied]
    __array_ufunc__ = None  # So that a NumPy number leaves the product to this class.

    def __add__(self, other: Any) -> "Terms":
        if isinstance(other, int | float) and other == 0:  # Python's sum starts from zero.
            return self
        if not isinstance(other, Terms):
            raise TypeError(
                f"only terms can be added to a term, but got {type(other).__name__}: call a "
                "Penalty on an array, as in frobenius(Z) for the sum of squares. Omit constants"
            )
        return Terms(self.each + other.each)

    def __mul__(self, factor: Any) -> "Terms":
        if isinstance(factor, Terms):
            raise TypeError("a product of terms is not convex: scale a term by a number")
        return Terms([term._replace(weight=term.weight * factor) for term in self.each])

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Any) -> "Terms":
        return self * (1 / divisor)

    def __neg__(self) -> "Terms":
        return self * -1

    def __sub__(self, other: Any) -> "Terms":
        return self + -other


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
    """The term that ``penalty`` makes on an array of this shape.

    ``role`` is the argument of `solve` that it was given as, or else the name of a term.
    """
    if not isinstance(penalty, Penalty):
        advice = ". A sum has no prox: give each part an unknown of its own, in jaxlrr.minimize"
        found = f"a sum{advice}" if isinstance(penalty, _Sum | list | tuple) else repr(penalty)
        raise TypeError(f"{role} must be one Penalty, but got {found}")
    owner = f"the {role}'s" if role in _UNKNOWNS else f"in {role}, the"
    args = jax.tree.map(functools.partial(_as_data, f"each of {owner} args"), penalty.args)
    x, t = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), dtype)

    def checked(method: Callable, wanted: tuple[int, ...], args: tuple, *given: Array) -> Array:
        result = method(penalty, *given, *args)
        found = np.shape(result) if np.isscalar(result) or hasattr(result, "shape") else None
        if found != wanted:
            unknown = _UNKNOWNS.get(role, "its argument")
            raise ValueError(
                f"{owner} {method.__name__} must return "
                f"{f'the shape of {unknown}, {wanted}' if wanted else 'a scalar'}, "
                f"but it returns {repr(result) if found is None else f'the shape {found}'}"
            )
        return result

    def with_data(method: Callable, wanted: tuple[int, ...], *given: Any) -> Partial:
        check = precise(functools.partial(checked, method, wanted))
        if penalty._name is None:
            return trace_with_data(check, args, *given)
        jax.eval_shape(check, args, *given)
        return Partial(method, Penalty.tree_unflatten(penalty._name, (*penalty._functions, args)))

    functions = with_data(Penalty.value, (), x), with_data(Penalty.prox, shape, x, t)
    one, needs_jax = jax.device_put(np.ones((), dtype)), penalty._name is None
    where: Any = {"shape": shape, "role": role if role in _UNKNOWNS else "penalty"}
    fault, confines = dispatch(
        probe, one, *functions, entries=math.prod(shape), compiled=needs_jax, **where
    )
    if not is_traced(fault) and jax.device_get(fault):
        raise ValueError(f"{owner} {_FAULTS[Fault(jax.device_get(fault))]}")
    return Custom(*functions, fault, confines, one, one, role == "error", needs_jax)


def _as_data(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be a number or an array of them, but got {value!r}")
    return jax.device_put(array)


def _in_dtype_of(x: Array, args: tuple) -> tuple:
    """A float64 weight must not promote float32 data. Whole numbers stay so: they may index."""

    def cast(leaf: Any) -> Any:
        both_real = all(xp.issubdtype(xp.result_type(y), xp.floating) for y in (x, leaf))
        return xp.asarray(leaf, xp.result_type(x)) if both_real else leaf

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
    """A traced function. Two with the same ``text`` are equal, and so are compiled only once.

    The text is that of its value and its derivative: ``stop_gradient`` or a custom rule changes
    only the second.
    """

    jaxpr: Any = dataclasses.field(compare=False)
    results: Any  # Their structure.
    text: str

    def __call__(self, closed_over: list[Array], data: list[Array], *arguments: Array) -> Any:
        leaves = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, closed_over))(*data, *arguments)
        return jax.tree.unflatten(self.results, leaves)


@precise
def trace_with_data(function: Callable[..., Any], args: Any, *arguments: Any) -> Partial:
    """``function(args, *arguments)``, as a function of arrays like ``arguments``.

    The arrays and floats in ``args``, and what it closes over, become leaves of the result. So a
    derivative sees them, and new values of them do not compile again.
    """
    leaves, tree = jax.tree.flatten(args)
    is_data = [isinstance(x, float | np.ndarray | np.floating | Array) for x in leaves]
    data = jax.device_put(list(itertools.compress(leaves, is_data)))

    def of_arrays(data: list[Array], *arguments: Array) -> Any:
        given = iter(data)
        merged = [next(given) if new else x for new, x in zip(is_data, leaves, strict=True)]
        return function(jax.tree.unflatten(tree, merged), *arguments)

    closed, results = jax.make_jaxpr(of_arrays, return_shape=True)(data, *arguments)
    program, arrays = _Program(closed.jaxpr, jax.tree.structure(results), ""), (closed.consts, data)
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype), (*arrays, *arguments)
    )

    def text_of(function: Callable[..., Any]) -> str:
        return jax.jit(function, keep_unused=True).lower(*types).as_text()

    def with_derivative(*x: Any) -> Any:
        change = jax.tree.map(
            lambda a: a if jnp.issubdtype(a.dtype, jnp.inexact) else zero_from_primal(a), x
        )
        return jax.jvp(lambda *x: program(*x), x, change)

    try:
        text = text_of(with_derivative)
    except (TypeError, ValueError, NotImplementedError):  # It has none, as a callback has none.
        text = text_of(lambda *x: program(*x))
    return Partial(dataclasses.replace(program, text=text), *arrays)
