"""What JAX's transformations of the solver cost: gradients, paths and grids."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxlrr
from experiments import suite
from experiments.common import motion_sequences, run_parts, table, timed, yale_caltech


def costs(data: np.ndarray, lam: float) -> list[str]:
    """Ratios to the solve at ``lam``, and how the gradient's memory grows with max_iter."""
    X, weights = jnp.asarray(data), np.cos(np.arange(data.shape[1]))

    def on_Z_and_E(X: jax.Array, max_iter: int = 1000) -> jax.Array:
        sol = jaxlrr.solve(X, lam, max_iter=max_iter)
        return jnp.sum((sol.V @ (sol.W @ weights)) ** 2) + jnp.sum(sol.E**2)

    def seconds(function: Callable) -> float:
        result, elapsed = timed(function, X)
        assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
        return elapsed

    def memory(max_iter: int) -> int:
        program = jax.jit(jax.grad(lambda X: on_Z_and_E(X, max_iter))).lower(X).compile()
        return getattr(program.memory_analysis(), "temp_size_in_bytes", 0)

    functions: list[Callable] = [
        lambda X: jaxlrr.solve(X, lam),
        jax.value_and_grad(lambda X: jaxlrr.solve(X, lam).objective),
        jax.value_and_grad(on_Z_and_E),
    ]
    programs = [jax.jit(function).lower(X).compile() for function in functions]
    # They take turns, so that a drift in the machine's speed reaches them all.
    rounds = [[seconds(program) for program in programs] for _ in range(5 if X.size > 1e5 else 25)]
    one, *others = np.median(rounds, 0)
    ratios = [f"{other / one:.1f}x" for other in others]
    return [f"{1000 * one:.0f} ms", *ratios, f"{memory(100_000) / memory(100):.2f}x"]


def gradients() -> None:
    """What a gradient costs, in float64 and in units of one solve."""
    motion, faces = costs(motion_sequences()["1R2RC"].X, 4.0), costs(yale_caltech()[0], 0.18)
    names = (
        "one solve",
        "value and gradient of the objective",
        "value and gradient of a loss on Z and E",
        "gradient's memory, max_iter 100,000 over 100",
    )
    table(
        "Costs", ["", "Hopkins155 (1R2RC)", "Yale-Caltech"], zip(names, motion, faces, strict=True)
    )


def race(programs: list[Callable[..., Any]], *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
    """The seconds that each program takes to run, and to trace and compile."""
    compiled, compiling = [], []
    for program in programs:
        jax.clear_caches()
        found, seconds = timed(lambda: jax.jit(program).lower(*arguments).compile())  # noqa: B023
        compiled.append(found)
        compiling.append(seconds)
    # They take turns, so that a drift in the machine's speed reaches them all.
    rounds = [[timed(program, *arguments)[1] for program in compiled] for _ in range(2)]
    more = int(np.clip(6 / np.sum(rounds[1]), 1, 25))
    rounds += [[timed(program, *arguments)[1] for program in compiled] for _ in range(more)]
    return np.median(rounds[1:], 0), np.array(compiling)


def over_lam(X: Array, lams: Array) -> list[object]:
    """Three ways to solve a grid, in units of the one solve at the middle of that grid."""
    programs: list[Callable[..., Any]] = [
        lambda X, lams: jaxlrr.solve(X, lams[len(lams) // 2]),
        lambda X, lams: jax.vmap(jaxlrr.solve, (None, 0))(X, lams),
        lambda X, lams: lax.map(lambda lam: jaxlrr.solve(X, lam), lams),
        jaxlrr.solve_path,
    ]
    (one, *ways), (_, *compiling) = race(programs, X, lams)
    return [1000 * one, *(f"{seconds / one:.1f}x" for seconds in ways), *compiling]


def grid_of(name: str) -> tuple[Array, Array]:
    """Samples of unit length, and values of ``lam`` across the first half of `lam_range`."""
    data = suite.shuffled(name, 0)[0]
    X = jnp.asarray(data / np.linalg.norm(data, axis=0), jnp.float32)
    low, high = map(float, jaxlrr.lam_range(X))
    return X, jnp.geomspace(2 * low, (low * high) ** 0.5, 16)


def grids() -> None:
    """16 values of lam in float32: under vmap, in a loop, and as a path."""
    with jax.enable_x64(False):
        motions = jnp.asarray(motion_sequences()["1R2RC"].X), jnp.geomspace(1, 6, 16)
        jaxlrr.solve(motions[0], 1.0)  # So that no contender pays for JAX's own first call.
        named = {"1R2RC": motions, "ORL": grid_of("orl"), "digits": grid_of("digits")}
        rows = [[name, *over_lam(*grid)] for name, grid in named.items()]
    ways = "vmap", "lax.map", "solve_path"
    table("Float32", ["", "one solve, ms", *ways, *(f"compiling {way}, s" for way in ways)], rows)


if __name__ == "__main__":
    run_parts(gradients, grids)
