"""`Penalty`, and the checks that a penalty passes on its way to the solver."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxlrr._solver.terms import Fault, Term, probe
from jaxlrr._tracing import is_traced, precise

#: The solver holds some thirty copies of a penalised ``Z``: 6 GB in float32 at this size.
MAX_ENTRIES = 50_000_000

_FAULTS = {
    Fault.MISMATCH: "prox does not match its value: prox(M, t) must minimise "
    "t value(Z) + ||Z - M||^2 / 2. Check the size of its threshold, and that value is convex",
    Fault.NEGATIVE: "value must not be negative: add a constant to it",
    Fault.NOT_FINITE: "prox, or its value at a result of prox, is NaN or inf. "
    "A constraint can be left to prox alone",
}


@jax.tree_util.register_pytree_node_class
class Penalty:
    """A convex term ``h(Z) >= 0`` for `solve` to add to its objective. Add several with ``+``.

    Args:
        value: ``h(Z)``, for an m x n matrix. It need be right only where any constraint holds.
        prox: ``prox(M, t) = argmin_Z t h(Z) + ||Z - M||_F^2 / 2``, within any constraint.

    Both are JAX functions. They may close over traced values, so weights can be vmapped and
    learned. The certificate trusts ``prox``, which is only spot-checked against ``value``.

    >>> import jaxlrr
    >>> ridge = Penalty(lambda Z: (Z**2).sum(), lambda M, t: M / (1 + 2 * t))
    >>> jaxlrr.solve([[1.0]], lam=2.0, penalty=ridge).Z.round(2).tolist()
    [[0.5]]
    """

    def __init__(
        self, value: Callable[[Array], Any], prox: Callable[[Array, Array], Array]
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError(f"value and prox must be functions, but got {value!r} and {prox!r}")
        self.value, self.prox = (x if isinstance(x, Partial) else Partial(x) for x in (value, prox))

    def __add__(self, other: "Penalties") -> "Penalties":
        return _Sum(_listed([self, other]))

    def tree_flatten(self) -> tuple[tuple[Partial, Partial], None]:
        return (self.value, self.prox), None

    @classmethod
    def tree_unflatten(cls, _: None, functions: tuple[Partial, Partial]) -> "Penalty":
        return cls(*functions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Sum:
    """A sum has no prox of its own, so its parts stay apart."""

    parts: list[Penalty]

    def __add__(self, other: "Penalties") -> "Penalties":
        return _Sum(_listed([self, other]))


Penalties: TypeAlias = Penalty | _Sum | Sequence["Penalties"]


def checked_terms(
    penalty: Penalties | None, shape: tuple[int, int], dtype: DTypeLike
) -> tuple[Term, ...]:
    """The terms of ``penalty``, for a ``Z`` of this shape."""
    parts = [] if penalty is None else _listed(penalty)
    if parts and shape[0] * max(shape) > MAX_ENTRIES:
        raise ValueError(
            f"with a penalty, Z is a dense {shape[0]} x {shape[1]} matrix, too large for the limit "
            f"of {MAX_ENTRIES:,} entries: pass a dictionary of fewer atoms, or use fewer samples"
        )
    Z, t, terms = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), dtype), []
    for part in parts:
        value, prox = (
            _explicit("value", part.value, (), Z),
            _explicit("prox", part.prox, shape, Z, t),
        )
        terms.append(term := probe(value, prox, jax.device_put(np.ones((), dtype)), shape=shape))
        if not is_traced(term.fault) and (fault := int(jax.device_get(term.fault))):
            raise ValueError(f"the penalty's {_FAULTS[Fault(fault)]}")
    return tuple(terms)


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
def _explicit(name: str, function: Partial, shape: tuple[int, ...], *arguments: Any) -> Partial:
    """``function`` with what it closes over as leaves, which the solver's derivative can see."""
    traced, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    if getattr(result, "shape", None) != shape:
        wanted = f"the shape of Z, {shape}" if shape else "a scalar"
        found = f"the shape {result.shape}" if hasattr(result, "shape") else repr(result)
        raise ValueError(f"the penalty's {name} must return {wanted}, but it returns {found}")
    if getattr(function.func, "__module__", None) == "jaxlrr.penalties":
        return function  # A built-in closes over nothing.
    types = [jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in traced.consts]
    program = jax.jit(lambda *x: _Program(traced.jaxpr, "")(*x)).lower(types, *arguments)
    return Partial(_Program(traced.jaxpr, program.as_text()), traced.consts)
