"""On a CPU, ``vmap`` is faster as a loop over the members of its batch, which we call lanes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxlrr._backend.engine import in_numpy
from jaxlrr._backend.tracing import is_traced

T = TypeVar("T")


def lanes_in_turn(function: Callable[..., T], on_any_mesh: bool = False) -> Callable[..., T]:
    """Make ``vmap`` of ``function`` a loop over the lanes on a CPU. The results are the same.

    In a batch, every lane takes as many steps as the slowest, both sides of each ``cond`` run, and
    the state outgrows the cache. An accelerator gains more than that from large operations, so it
    keeps the batch. So does a batch that may be split between devices, since a loop would gather
    it, unless ``on_any_mesh`` is set. The result has no reverse derivative: use it inside a rule.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> T:
        mesh = jax.sharding.get_abstract_mesh()
        may_be_split = jax.device_count() > 1 and not mesh.are_all_axes_manual
        if in_numpy() or not is_traced(arguments) or (may_be_split and not on_any_mesh):
            return function(*arguments)
        # A rule for vmap must be given everything that is vmapped, even what is closed over.
        traced, results = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()

        def run(inputs: list[Array]) -> list[Array]:
            return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, inputs))()

        return jax.tree.unflatten(jax.tree.structure(results), _with_loop(run)(traced.consts))

    return wrapper


def _with_loop(run: Callable[[list[Array]], list[Array]]) -> Callable[[list[Array]], list[Array]]:
    looped = jax.custom_batching.custom_vmap(run)

    @looped.def_vmap
    def over_lanes(size: int, is_batched: list[list[bool]], inputs: list[Array]) -> tuple:
        own = {i: x for i, x in enumerate(inputs) if is_batched[0][i]}

        def one_lane(function: Callable, own: dict[int, Array]) -> list[Array]:
            return function([own.get(i, shared) for i, shared in enumerate(inputs)])

        results = lax.platform_dependent(
            own,
            cpu=functools.partial(lax.map, functools.partial(one_lane, looped)),
            default=jax.vmap(functools.partial(one_lane, run)),
        )
        return results, [True] * len(results)

    return looped
