"""Data with many samples, or with many samples and many features, in float32."""

import re
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments import suite
from experiments.common import compiled_time, error, product_rate, run_parts, table
from experiments.processes import SCRATCH, call
from experiments.suite import subspaces
from jaxlrr._lrr.arguments import check_arguments
from jaxlrr._lrr.routes.driver import Route, solve_prepared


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


def large() -> None:
    """The solve in few directions, against that in all."""
    with jax.enable_x64(False):
        rows = [race(name) for name in ("coil20", "yaleb38", "tr45", "RELATHE")]
    table("Compiled", ["", "", "rank", "seconds", "in all", "ratio", "Gram products"], rows)


def long() -> None:
    """A solve of 500,000 samples, in units of one product ``X X^T``."""
    d, n = 64, 500_000
    X = jnp.asarray(subspaces(n)[0])
    with jax.enable_x64(False):
        rate = product_rate(np.float32)
        product = compiled_time(jax.jit(lambda X: X @ X.T), X)[1]
        sol, seconds, _ = compiled_time(lambda: jaxlrr.solve(X, 40 / n))
    assert sol.converged
    # A pass and the axes take two products each, and the results take four.
    work = 2 * d * d * n * (2 * int(sol.iterations) + 6)
    row = [int(sol.iterations), seconds, product, seconds / product, f"{work / seconds / rate:.0%}"]
    header = ["passes", "seconds", "X X^T, s", "products", f"share of {rate / 1e9:.0f} GFLOP/s"]
    table(f"solve on {d} x {n:,}", header, [row])


def fit_file(path: str, n: int) -> list:
    """Blocks are read with no memory map, so all of the process's memory counts."""
    import jaxlrr

    def blocks() -> "Iterator[np.ndarray]":
        for start in range(0, n, 50_000):
            numbers = np.fromfile(path, np.float32, 64 * 50_000, offset=128 + 256 * start)
            yield numbers.reshape(-1, 64)

    start = time.perf_counter()
    model = jaxlrr.fit(blocks, 40 / n, samples="rows")
    return [time.perf_counter() - start, float(model.gap), int(model.iterations)]


def command(path: str, labels: str) -> list:
    """The seconds, what it prints, and its peak gigabytes besides the mapped pages."""
    import contextlib
    import io
    import threading

    from jaxlrr._cli import main

    peak, printed, start = [0], io.StringIO(), time.perf_counter()

    def watch() -> None:
        while True:
            with open("/proc/self/status") as status:
                peak.append(int(re.findall(r"RssAnon:\s*(\d+)", status.read())[0]))
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    with contextlib.redirect_stdout(printed):
        main(["cluster", path, "--labels-file", labels, "-k", "10", "--out", "out.csv"])
    return [time.perf_counter() - start, printed.getvalue(), max(peak) * 1024 / 1e9]


def blocks() -> None:
    """fit and the command, on up to ten million samples in a file."""
    rows = []
    for n in (1_000_000, 10_000_000):
        X, truth = subspaces(n)
        file = np.lib.format.open_memmap(SCRATCH / "X.npy", "w+", np.float32, X.T.shape)
        for start in range(0, n, 4000):
            file[start : start + 4000] = X[:, start : start + 4000].T
        np.save(SCRATCH / "y.npy", truth)
        del X, file
        (seconds, gap, _), peak = call(fit_file, "X.npy", n)
        rows.append(["fit", f"{n:,}", seconds, f"{gap:.1e}", "", peak])
        (seconds, printed, peak), _ = call(command, "X.npy", "y.npy")
        found = [re.findall(rf"{word} +(\S+)", printed)[0] for word in ("gap", "error")]
        rows.append(["jaxlrr cluster", f"{n:,}", seconds, *found, peak])
    table("In blocks", ["", "n", "seconds", "gap", "error", "peak GB"], rows)


def nodes() -> None:
    """The error of a cut on 2,048 of the samples, beside that of a cut on them all."""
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
    run_parts(large, long, blocks, nodes)
