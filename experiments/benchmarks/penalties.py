"""Sparse non-negative LRR in float32, beside an inexact ALM in NumPy."""

import numpy as np

import jaxlrr
from experiments.benchmarks.numpy_rivals import sparse_nonnegative_alm
from experiments.common import labelled, table, timed


def race(X: np.ndarray, lam: float, weight: float) -> list[object]:
    """The rival is timed until it is within 1e-4 of its own best, and we until we are as good."""
    trace = np.array(sparse_nonnegative_alm(X, lam, weight))
    rival, target = trace[np.argmax(trace[:, 1] <= trace[:, 1].min() * (1 + 1e-4))]

    def solve(steps: int | None) -> tuple[jaxlrr.Solution, float]:
        penalty = jaxlrr.penalties.sparse(weight, nonnegative=True)
        return timed(jaxlrr.solve, X.astype(np.float32), lam, penalty=penalty, max_iter=steps)

    compiling = solve(1)[1]
    seconds = next(x for sol, x in map(solve, range(2, 200, 2)) if sol.objective <= target)
    sol, certified = solve(None)
    assert sol.converged
    ratios = rival / seconds, rival / (seconds + compiling)
    return [target, rival, seconds, *ratios, float(sol.objective), certified]


def main() -> None:
    motion, faces = (
        labelled("hopkins155/1R2RC/1R2RC_truth.mat")[0],
        labelled("faces/ORL_32x32.mat")[0],
    )
    rows = [
        ["1R2RC, lam=4", *race(motion, 4, 0.1)],
        ["ORL, lam=2", *race(faces / np.linalg.norm(faces, axis=0), 2, 0.1)],
    ]
    header = (
        "ALM's objective",
        "ALM, s",
        "ours, s",
        "faster",
        "first call",
        "optimum",
        "certified, s",
    )
    table("weight 0.1", ["", *header], rows)


if __name__ == "__main__":
    main()
