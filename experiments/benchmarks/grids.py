"""A grid of 16 values of ``lam`` under ``vmap``, against the loop that a user could write."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxlrr
from experiments import suite
from experiments.common import motion_sequences, table, timed

Function = Callable[[Array, Array], Any]


def loss(X: Array, lam: Array) -> Array:
    """A loss on both ``Z`` and ``E``."""
    sol = jaxlrr.solve(X, lam)
    return jnp.sum((sol.V @ (sol.W @ jnp.cos(jnp.arange(X.shape[1])))) ** 2) + jnp.sum(sol.E**2)


FUNCTIONS: dict[str, Function] = {
    "solve": jaxlrr.solve,
    "its gradient": jax.grad(loss),
    "relaxed_affinity": jaxlrr.relaxed_affinity,
    "cluster": lambda X, lam: jaxlrr.cluster(X, 3, lam).labels,
    "rpca": lambda X, lam: jaxlrr.models.rpca(X, lam / 40, tol=1e-3).E,
}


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


def over_lam(function: Function, X: Array, lams: Array) -> list[object]:
    """The figures of one grid. One solve is that at the middle of the grid."""
    programs: list[Callable[..., Any]] = [
        lambda X, lams: jax.vmap(function, (None, 0))(X, lams),
        lambda X, lams: lax.map(lambda lam: function(X, lam), lams),
        lambda X, lams: function(X, lams[len(lams) // 2]),
    ]
    (batch, loop, one), compiling = race(programs, X, lams)
    return [batch, batch / loop, compiling[0] / compiling[1], batch / one, loop / one]


def over_data(function: Function, Xs: Array, lam: float) -> list[object]:
    """The figures of a batch of problems."""
    programs: list[Callable[..., Any]] = [
        jax.vmap(function, (0, None)),
        lambda Xs, lam: lax.map(lambda X: function(X, lam), Xs),
    ]
    (batch, loop), compiling = race(programs, Xs, lam)
    return [batch, batch / loop, compiling[0] / compiling[1], "", ""]


def grid_of(name: str) -> tuple[Array, Array]:
    """Samples of unit length, and values of ``lam`` across the first half of `lam_range`."""
    data = suite.shuffled(name, 0)[0]
    X = jnp.asarray(data / np.linalg.norm(data, axis=0), jnp.float32)
    low, high = map(float, jaxlrr.lam_range(X))
    return X, jnp.geomspace(2 * low, (low * high) ** 0.5, 16)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["solve", "others"])
    jax.config.update("jax_enable_x64", False)
    motions = jnp.asarray(motion_sequences()["1R2RC"].X), jnp.geomspace(1, 6, 16)
    jaxlrr.solve(motions[0], 1.0)  # So that no contender pays for JAX's own first call.
    if parser.parse_args().part == "solve":
        grids = {"1R2RC": motions, "ORL": grid_of("orl"), "digits": grid_of("digits")}
        rows = [[name, *over_lam(jaxlrr.solve, *grid)] for name, grid in grids.items()]
    else:
        rows = [[name, *over_lam(f, *motions)] for name, f in list(FUNCTIONS.items())[1:]]
        batch = jnp.asarray(np.random.default_rng(0).normal(size=(64, 16, 40)), jnp.float32)
        for name in ("solve", "its gradient"):
            rows.append([f"64 of 16 x 40: {name}", *over_data(FUNCTIONS[name], batch, 0.1)])
    header = ["", "vmap, s", "over lax.map", "to compile", "vmap, in solves", "lax.map, in solves"]
    table("Float32", header, rows)


if __name__ == "__main__":
    main()
