"""What convenience costs: stepping the solver from outside, and padding a plain call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments.common import compiled_time, motion_sequences, table, yale_caltech
from jaxlrr import alm

FEW, MANY = 4, 36


def step_ratio(X: np.ndarray, lam: float, **options: Any) -> float:
    """The time of `alm.step` in a compiled loop, over that of a step inside `solve`."""

    def inside(X: jax.Array, steps: int) -> jaxlrr.Solution:
        return jaxlrr.solve(X, lam, tol=0, max_iter=steps, **options)

    def outside(X: jax.Array, steps: int) -> jaxlrr.Solution:
        first = alm.init(X, lam, tol=0, **options)
        return alm.solution(jax.lax.fori_loop(0, steps, lambda _, state: alm.step(state), first))

    data, programs = jnp.asarray(X, jnp.float32), (jax.jit(outside), jax.jit(inside))
    rounds = [
        [[compiled_time(f, data, steps, repeats=1)[1] for steps in (FEW, MANY)] for f in programs]
        for _ in range(5)
    ]
    ours, own = np.diff(np.min(rounds, 0)).ravel()
    return float(ours / own)


def padding_ratio(d: int, n: int) -> float:
    """The time of a warm `solve`, over that of a program compiled for its exact shape."""
    X = jnp.asarray(np.random.default_rng(0).normal(size=(d, n)), jnp.float32)
    calls = jaxlrr.solve, jax.jit(jaxlrr.solve)
    rounds = [[compiled_time(call, X, 0.07, repeats=20)[1] for call in calls] for _ in range(5)]
    plain, exact = np.median(rounds, 0)
    return float(plain / exact)


def main() -> None:
    motions = motion_sequences()["1R2RC"].X
    rows = [
        ["a step, 1R2RC", step_ratio(motions, 4.0)],
        ["with l1 errors", step_ratio(motions, 0.6, error="l1")],
        ["with a dictionary", step_ratio(motions, 4.0, dictionary=motions[:, ::4].astype("f"))],
        ["of Algorithm 1", step_ratio(motions, 4.0, method="inexact_alm")],
        ["a step, Yale-Caltech", step_ratio(yale_caltech()[0], 0.18)],
        ["a padded solve, 65 x 129", padding_ratio(65, 129)],
    ]
    table("Ratios of times", ["", ""], rows)


if __name__ == "__main__":
    main()
