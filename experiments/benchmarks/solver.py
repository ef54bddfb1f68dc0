"""The solver, in a first call and compiled, against rivals in NumPy in the same run."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pyrpca import rpca_pcp_ialm
from sklearn.datasets import load_sample_image
from tqdm import tqdm

import jaxlrr
from experiments.common import (
    compiled_time,
    labelled,
    motion_sequences,
    product_rate,
    run_parts,
    table,
    timed,
    yale_caltech,
)
from experiments.rivals import algorithm_1, sparse_nonnegative_alm, two_block
from jaxlrr import alm

TOL = 1e-4


def ours(X: np.ndarray, lam: float, compiled: bool) -> tuple[float, ...]:
    """Seconds for a solve of float32 data, its steps, and its products' operations."""
    time.sleep(0.1)  # The threads of the last contender spin on for a moment.
    solve, data = functools.partial(jaxlrr.solve, tol=TOL), X.astype(np.float32)
    if compiled:
        sol, seconds, _ = compiled_time(solve, jnp.asarray(data), lam, repeats=9)
    else:
        sol, seconds = timed(solve, data, lam)
    assert sol.converged
    # A step, the factorisation and the results take two products each, and the gap takes three.
    work = 2 * X.size * min(X.shape) * (2 * int(sol.iterations) + 7)
    return seconds, int(sol.iterations), work


def race(X: np.ndarray, lam: float) -> list[tuple[float, ...]]:
    """The same figures for each contender."""
    first = ours(X, lam, compiled=False)
    target = float(jaxlrr.solve(X, lam).objective) * (1 + TOL)
    (*_, steps), seconds = timed(algorithm_1, X, lam)
    rival_steps, rival_seconds, _ = compiled_time(two_block, X, lam, target, repeats=3)
    rivals = [(seconds, steps, 0), (rival_seconds, rival_steps, 0)]
    return [*rivals, first, ours(X, lam, compiled=True)]


def report(title: str, results: np.ndarray) -> None:
    """Print the means over the problems, and ratios of the total times."""
    names = "Algorithm 1, NumPy", "two-block, NumPy", "jaxlrr, a first call", "jaxlrr, compiled"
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
        for name, (s, steps, work), rate in zip(names, means, rates, strict=True)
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


def plain() -> None:
    """solve to a gap of 1e-4: a first call on a NumPy array, and compiled for a JAX array."""
    print("Device:", jax.devices()[0].device_kind)
    sequences = [X for X, _ in motion_sequences().values()][::4]
    faces = yale_caltech()[0]
    report("Hopkins155, lam=4", np.array([race(X, 4.0) for X in tqdm(sequences)]))
    report("Yale-Caltech, lam=0.18", np.array([race(faces, 0.18) for _ in range(3)]))
    rows = [["Hopkins155", *anatomy(sequences[0], 4.0)], ["Yale-Caltech", *anatomy(faces, 0.18)]]
    table("One step", ["", "ms", "products and eigh"], rows)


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


def overheads() -> None:
    """What it costs to step the solver from outside."""
    motions = motion_sequences()["1R2RC"].X
    rows = [
        ["a step, 1R2RC", step_ratio(motions, 4.0)],
        ["with l1 errors", step_ratio(motions, 0.6, error="l1")],
        ["with a dictionary", step_ratio(motions, 4.0, dictionary=motions[:, ::4].astype("f"))],
        ["of Algorithm 1", step_ratio(motions, 4.0, method="inexact_alm")],
        ["a step, Yale-Caltech", step_ratio(yale_caltech()[0], 0.18)],
    ]
    table("Ratios of times", ["", ""], rows)


def robust_pca(d: int, n: int, rank: int, noise: float) -> list[object]:
    """Low rank, with spikes in 5% of the entries."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(d, rank)) @ rng.normal(size=(rank, n)) + noise * rng.normal(size=(d, n))
    X += (rng.random((d, n)) < 0.05) * rng.uniform(-10, 10, (d, n))
    lam = max(d, n) ** -0.5
    (D, _), rival = timed(rpca_pcp_ialm, X, lam, verbose=False)
    sol, first = timed(jaxlrr.models.rpca, X.astype(np.float32), lam)
    seconds = compiled_time(jaxlrr.models.rpca, jnp.asarray(X, jnp.float32), lam, repeats=3)[1]
    assert sol.converged
    excess = float(sol.objective) / (np.linalg.norm(D, "nuc") + lam * np.abs(X - D).sum()) - 1
    ratios = rival / first, rival / seconds
    return [f"{d} x {n}, noise {noise}", rival, first, seconds, *ratios, f"{excess:.0e}"]


def l1_lrr(X: np.ndarray) -> list[float]:
    """The seconds, the steps, and whether it converged."""
    sol, seconds = timed(jaxlrr.solve, X.astype(np.float32), 0.6, error="l1")
    return [seconds, int(sol.iterations), bool(sol.converged)]


def entrywise() -> None:
    """Entrywise errors at the default settings, in float32."""
    sizes = (500, 500, 20), (10_000, 100, 3)
    rows = [robust_pca(*size, noise) for size in sizes for noise in (0.01, 0)]
    header = "pyrpca, s", "a first call, s", "compiled, s", "faster", "compiled", "objective above"
    table("rpca", ["", *header], rows)

    means = np.mean([l1_lrr(X) for X, _ in motion_sequences().values()], 0)
    table("l1 LRR on Hopkins155, lam=0.6", ["mean seconds", "steps", "share converged"], [means])

    image = np.float32(load_sample_image("china.jpg").mean(2)[::2, ::2] / 255)
    sol, seconds = timed(jaxlrr.models.latent_lrr, image, 0.8, tol=1e-3)
    row = [seconds, sol.iterations, f"{sol.gap:.1e}"]
    table("latent_lrr on china.jpg", ["seconds", "steps", "gap"], [row])


def race_with_penalty(X: np.ndarray, lam: float, weight: float) -> list[object]:
    """The rival is timed until it is within 1e-4 of its own best, and we until we are as good."""
    trace = np.array(sparse_nonnegative_alm(X, lam, weight))
    rival, target = trace[np.argmax(trace[:, 1] <= trace[:, 1].min() * (1 + 1e-4))]

    def solve(steps: int | None) -> tuple[jaxlrr.Solution, float]:
        penalty = jaxlrr.penalties.sparse(weight, nonnegative=True)
        return timed(jaxlrr.solve, X.astype(np.float32), lam, penalty=penalty, max_iter=steps)

    seconds = next(x for sol, x in map(solve, range(2, 200, 2)) if sol.objective <= target)
    sol, certified = solve(None)
    assert sol.converged
    return [target, rival, seconds, rival / seconds, float(sol.objective), certified]


def penalty() -> None:
    """Sparse non-negative LRR in float32."""
    motion, faces = (
        labelled("hopkins155/1R2RC/1R2RC_truth.mat")[0],
        labelled("faces/ORL_32x32.mat")[0],
    )
    rows = [
        ["1R2RC, lam=4", *race_with_penalty(motion, 4, 0.1)],
        ["ORL, lam=2", *race_with_penalty(faces / np.linalg.norm(faces, axis=0), 2, 0.1)],
    ]
    header = (
        "ALM's objective",
        "ALM, s",
        "ours, s",
        "faster",
        "optimum",
        "certified, s",
    )
    table("weight 0.1", ["", *header], rows)


if __name__ == "__main__":
    run_parts(plain, overheads, entrywise, penalty)
