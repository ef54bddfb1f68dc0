"""Ten noisy subspaces in 64 dimensions, in float32: the solve's passes, and data in blocks."""

import argparse
import re
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments.benchmarks.scale import subspaces
from experiments.common import compiled_time, product_rate, table
from experiments.processes import ROOT, SCRATCH, call


def products() -> None:
    """A solve, in units of one product ``X X^T``."""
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
        main(
            ["cluster", path, "--labels-file", labels, "-k", "10", "--out", "out.csv", "--no-cache"]
        )
    return [time.perf_counter() - start, printed.getvalue(), max(peak) * 1024 / 1e9]


def in_blocks() -> None:
    rows = []
    for n in (1_000_000, 10_000_000):
        X, truth = subspaces(n)
        file = np.lib.format.open_memmap(SCRATCH / "X.npy", "w+", np.float32, X.T.shape)
        for start in range(0, n, 4000):
            file[start : start + 4000] = X[:, start : start + 4000].T
        np.save(SCRATCH / "y.npy", truth)
        del X, file
        (seconds, gap, _), peak = call(ROOT, fit_file, "X.npy", n)
        rows.append(["fit", f"{n:,}", seconds, f"{gap:.1e}", "", peak])
        (seconds, printed, peak), _ = call(ROOT, command, "X.npy", "y.npy")
        found = [re.findall(rf"{word} +(\S+)", printed)[0] for word in ("gap", "error")]
        rows.append(["jaxlrr cluster", f"{n:,}", seconds, *found, peak])
    table("In blocks", ["", "n", "seconds", "gap", "error", "peak GB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["products", "blocks"])
    {"products": products, "blocks": in_blocks}[parser.parse_args().part]()
