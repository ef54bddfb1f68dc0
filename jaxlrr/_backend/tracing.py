"""How the library uses JAX's transformations: precision, derivatives, loops and ``jit``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.typing import DTypeLike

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


def constant(value: Any, dtype: DTypeLike) -> Array:
    """An argument for a program. It stays a NumPy array, which takes no compiling to make."""
    return cast(Array, np.asarray(value, dtype))


def bucket(size: int, sizes: tuple[int, ...]) -> int:
    """The first of ``sizes`` that holds ``size``, or ``size`` itself: few shapes, few programs."""
    return next((bound for bound in sizes if size <= bound), size)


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


def nan_unless(valid: Array, x: Array) -> Array:
    """``x`` if ``valid``, and otherwise NaN with a NaN derivative, unless the loss ignores it.

    A factor of NaN would also spoil a zero cotangent, and with it the gradient of any parameter
    that the other lanes of a vmap share. A linear solve may have a transpose of its own.
    """
    return lax.custom_linear_solve(
        lambda x: x,
        x,
        solve=lambda _, x: jnp.where(valid, x, jnp.nan),
        transpose_solve=lambda _, x: jnp.where(valid | (x == 0), x, jnp.nan),
    )


def link_arrays(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """The same arrays, each formally a function of all: JAX transposes a linear solve only then."""
    if len(arrays) == 1:
        return arrays
    nothing = 0 * sum(array.sum() for array in arrays)
    return tuple(array + nothing for array in arrays)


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


def only_if(condition: Array, function: Callable[[T], T], value: T) -> T:
    """``function(value) if condition else value``, with no cost unless some lane needs it.

    Under ``vmap`` a ``cond`` would always run the function, so this is a loop of at most one turn.
    """
    if not is_traced(condition):
        return function(value) if jax.device_get(condition) else value
    return while_loop(lambda x: x[0], lambda x: (~x[0], function(x[1])), (condition, value))[1]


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
        if not is_traced(arguments) or (may_be_split and not on_any_mesh):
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


# --- Compiling ------------------------------------------------------------------------------------

_OPTIONS: dict[str, Any] = {
    # A first call is mostly compiling. These shorten that, and the programs run as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
    # These spare a solve two copies of its data.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# On arrays with fewer entries than these, optimising takes longer than it saves: in hundreds of
# runs of an iteration, and in a function that runs once.
_SMALL, _LARGE = 2**11, 2**21


def jit(function: Callable[P, T], optimise_from: int = _SMALL) -> Callable[P, T]:
    """``jax.jit`` of a `precise` function, whose keyword-only arguments are static.

    JAX takes compiler options only for an outermost program, so under a transformation the same
    function is compiled with the caller's options. It is optimised only if some argument has at
    least ``optimise_from`` entries.
    """

    @functools.cache
    def jitted(options: tuple[tuple[str, Any], ...]) -> Callable[P, T]:
        static = inspect.getfullargspec(inspect.unwrap(function)).kwonlyargs
        return jax.jit(function, static_argnames=static, compiler_options=dict(options))

    @precise
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args) or under_jit():
            return jitted(())(*args, **kwargs)
        entries = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))
        return jitted(_options(optimise=entries >= optimise_from))(*args, **kwargs)

    return wrapper


def jit_unoptimised(function: Callable[P, T]) -> Callable[P, T]:
    """`jit` for a function that runs once, or spends its time in products and decompositions.

    It compiles in a third of the time, but its loops over entries run some four times slower.
    """
    return jit(function, optimise_from=_LARGE)


@functools.cache
def _options(optimise: bool) -> tuple[tuple[str, Any], ...]:
    options = _OPTIONS if optimise else {**_OPTIONS, "xla_backend_optimization_level": 0}
    return tuple((name, value) for name, value in options.items() if _is_known(name))


@functools.cache
def _is_known(option: str) -> bool:
    """XLA's options come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: None).lower().compile({option: _OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
