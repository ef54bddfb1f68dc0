"""Many samples of many features, in float32: the solve in few directions, against that in all."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments import suite
from experiments.common import compiled_time, table
from jaxlrr._api.arguments import check_arguments
from jaxlrr._models.driver import Route, solve_prepared


def race(name: str) -> list[object]:
    """At unit lengths, and at the ``lam`` that `jaxlrr.cluster` chooses for linear features."""
    data, labels = suite.shuffled(name, 0)
    X = jnp.asarray(data / np.linalg.norm(data, axis=0))
    lam = jaxlrr.cluster(X, len(set(labels)), features="linear").lam
    sol, few, _ = compiled_time(jaxlrr.solve, X, lam, repeats=3)
    other, whole, _ = compiled_time(solve_prepared, check_arguments(X, lam), None, Route.WHOLE)
    assert sol.converged
    assert abs(sol.objective / other.objective - 1) <= sol.gap + other.gap
    product = compiled_time(jax.jit(lambda M: M @ M.T), X if len(X) < len(X.T) else X.T)[1]
    rank = int(np.sum(np.linalg.svd(sol.W, compute_uv=False) > 1e-3))
    return [name, f"{len(X)} x {len(X.T)}", rank, few, whole, whole / few, round(few / product)]


def main() -> None:
    with jax.enable_x64(False):
        rows = [race(name) for name in ("coil20", "yaleb38", "tr45", "RELATHE")]
    table("Compiled", ["", "", "rank", "seconds", "in all", "ratio", "Gram products"], rows)


if __name__ == "__main__":
    main()
