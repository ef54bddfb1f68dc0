"""Ten subspaces of dimension 4 in 64 dimensions with 10% noise, up to a million samples."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxlrr
from experiments.common import compiled_time, error, table


def make(n: int, noise: float) -> jaxlrr.datasets.Subspaces:
    """The data, in float32."""
    options: dict = {"k": 10, "ambient_dim": 64, "samples_per_subspace": n // 10}
    return jaxlrr.datasets.union_of_subspaces(None, noise=noise, dtype=np.float32, **options)


def run(n: int) -> tuple[float, float, float, float]:
    """The error, the seconds compiled and to compile, and the peak gigabytes of the process."""
    X, truth = make(n, 0.1)[:2]
    labels, seconds, compiling = compiled_time(
        lambda: jaxlrr.cluster(X, 10, 40 / n).labels, repeats=2
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # In KiB on Linux.
    return error(np.asarray(truth), labels), seconds, compiling, peak


def main() -> None:
    sizes = 100_000, 1_000_000
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        results = list(pool.map(run, sizes))
    rows = [
        [f"{n:,}", *x, f"{x[1] / results[0][1]:.1f}x"] for n, x in zip(sizes, results, strict=True)
    ]
    table(
        "cluster, lam=40/n",
        ["n", "error (%)", "seconds", "compile s", "peak GB", "time ratio"],
        rows,
    )

    rows = []
    for noise in (0.1, 0.5, 0.8):
        X, truth = map(np.asarray, make(5000, noise)[:2])
        fits = [
            jaxlrr.cluster(X, 10, 0.008, power=power, max_dense=limit)
            for power in (4, 2)
            for limit in (5000, 2048)
        ]
        rows.append([noise, *(error(truth, fit.labels) for fit in fits)])
    table(
        "Error (%) at n = 5,000",
        ["noise", "dense", "landmarks", "dense, power 2", "landmarks, power 2"],
        rows,
    )


if __name__ == "__main__":
    main()
