"""A second plain call of the solver, at a gap of 1e-4, against two NumPy rivals in the same run.

jaxlrr runs on JAX's default device, so this times an accelerator unchanged.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxlrr
from experiments.benchmarks.numpy_rivals import algorithm_1, two_block
from experiments.common import (
    compiled_time,
    motion_sequences,
    product_rate,
    table,
    timed,
    yale_caltech,
)

TOL = 1e-4


def ours(X: np.ndarray, lam: float, dtype: type) -> tuple[float, ...]:
    """Seconds for a compiled solve and to compile it, its steps, and its products' operations."""
    time.sleep(0.1)  # NumPy's BLAS threads spin on for a moment.
    solve = functools.partial(jaxlrr.solve, tol=TOL)
    sol, seconds, compiling = compiled_time(solve, X.astype(dtype), lam, repeats=9)
    assert sol.converged
    # A step, the factorisation and the results take two products each, and the gap takes three.
    work = 2 * X.size * min(X.shape) * (2 * int(sol.iterations) + 7)
    return seconds, compiling, int(sol.iterations), work


def race(X: np.ndarray, lam: float) -> list[tuple[float, ...]]:
    """The same figures for each contender."""
    target = float(jaxlrr.solve(X, lam).objective) * (1 + TOL)
    (*_, steps), seconds = timed(algorithm_1, X, lam)
    rival_steps, rival_seconds, _ = compiled_time(two_block, X, lam, target, repeats=3)
    rivals = [(seconds, 0, steps, 0), (rival_seconds, 0, rival_steps, 0)]
    return [*rivals, ours(X, lam, np.float64), ours(X, lam, np.float32)]


def report(title: str, results: np.ndarray) -> None:
    """Print the means over the problems, and ratios of the total times."""
    names = "Algorithm 1, NumPy", "two-block, NumPy", "jaxlrr, float64", "jaxlrr, float32"
    means = results.mean(0)
    rates = [1, 1, *(product_rate(dtype) for dtype in (np.float64, np.float32))]
    rows = [
        [
            name,
            f"{steps:.0f}",
            f"{1000 * s:.1f}",
            f"{means[0, 0] / s:.0f}x",
            f"{means[1, 0] / s:.1f}x",
            f"{work / s / rate:.0%}" if work else "",
        ]
        for name, (s, _, steps, work), rate in zip(names, means, rates, strict=True)
    ]
    against = "against Algorithm 1", "against two-block"
    table(title, ["", "steps", "ms", *against, "share of the product rate"], rows)


def anatomy(X: np.ndarray, lam: float) -> list[object]:
    """The time of a float64 step, and the share of it that its products and eigh take alone."""
    solve = jax.jit(lambda X, steps: jaxlrr.solve(X, lam, tol=0, max_iter=steps))
    short, long = (compiled_time(solve, jnp.asarray(X), steps, repeats=7)[1] for steps in (2, 16))

    def unavoidable(_: int, M: jax.Array) -> jax.Array:
        Q = jnp.linalg.eigh(M @ M.T)[1]
        return (Q @ Q.T) @ M

    bare = jax.jit(lambda M: jax.lax.fori_loop(0, 14, unavoidable, M))
    M = jnp.asarray(np.random.default_rng(0).normal(size=X.shape))
    return [
        1000 * (long - short) / 14,
        f"{compiled_time(bare, M, repeats=7)[1] / (long - short):.0%}",
    ]


def main() -> None:
    print("Device:", jax.devices()[0].device_kind)
    sequences = [X for X, _ in motion_sequences().values()][::4]
    faces = yale_caltech()[0]
    report("Hopkins155, lam=4", np.array([race(X, 4.0) for X in tqdm(sequences)]))
    report("Yale-Caltech, lam=0.18", np.array([race(faces, 0.18) for _ in range(3)]))
    rows = [["Hopkins155", *anatomy(sequences[0], 4.0)], ["Yale-Caltech", *anatomy(faces, 0.18)]]
    table("One step", ["", "ms", "products and eigh"], rows)


if __name__ == "__main__":
    main()
