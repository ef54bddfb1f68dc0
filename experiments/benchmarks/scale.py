"""Ten subspaces of dimension 4 in 64 dimensions with 10% noise, up to a million samples."""

import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments.common import compiled_time, error, table


def subspaces(n: int, noise: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    """The data in float32, and its labels. It is made in place, since it may fill the memory."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((64, n), np.float32)
    X *= noise / 4  # A clean sample is about 2 long, and this noise about 8.
    for part in np.split(X, 10, 1):
        part += np.linalg.qr(rng.normal(size=(64, 4)))[0] @ rng.normal(size=(4, n // 10))
    return X, np.repeat(np.arange(10), n // 10)


def run(n: int) -> tuple[float, float, float]:
    """The error, and the seconds compiled and to compile."""
    data, truth = subspaces(n)
    X = jnp.asarray(data)
    labels, *seconds = compiled_time(lambda: jaxlrr.cluster(X, 10, 40 / n).labels, repeats=2)
    return error(truth, labels), seconds[0], seconds[1]


def main() -> None:
    results = {n: run(n) for n in (100_000, 1_000_000)}
    rows = [[f"{n:,}", *x, f"{x[1] / results[100_000][1]:.1f}x"] for n, x in results.items()]
    table("cluster, lam=40/n", ["n", "error (%)", "seconds", "compile s", "time ratio"], rows)

    rows = []
    for noise in (0.1, 0.5, 0.8):
        X, truth = subspaces(5000, noise)
        fits = [
            jaxlrr.cluster(X, 10, 0.008, power=power, max_dense=limit)
            for power in (4, 2)
            for limit in (5000, 2048)
        ]
        rows.append([noise, *(error(truth, fit.labels) for fit in fits)])
    table(
        "Error (%) at n = 5,000",
        ["noise", "all", "2,048", "all, power 2", "2,048, power 2"],
        rows,
    )


if __name__ == "__main__":
    main()
