"""What compiling costs: first calls, each in a new process, beside those of the last release."""

import argparse
import time
from pathlib import Path

import numpy as np

from experiments.common import data_folder, table, timed
from experiments.processes import ROOT, SCRATCH, call, python, release

SEQUENCE = "hopkins155/1R2RC/1R2RC_truth.mat"
ANOTHER = "hopkins155/cars1/cars1_truth.mat"


def first_call(job: str, file: str) -> float:
    """The seconds of one job, without imports."""
    import jax

    import jaxlrr

    small, motions = np.random.default_rng(0).normal(size=(10, 24)), jaxlrr.io.load(file).X
    gradient = jax.grad(lambda X: (jaxlrr.solve(X, 0.5).E ** 2).sum())
    jobs = {
        "jit(solve)": lambda: jax.jit(jaxlrr.solve)(small, 0.5),
        "jit(grad)": lambda: jax.jit(gradient)(small),
        "solve": lambda: jaxlrr.solve(small, 0.5),
        "cluster(X, k)": lambda: jaxlrr.cluster(motions, 3),
    }
    jax.device_put(0)  # Start the backend.
    start = time.perf_counter()
    jax.block_until_ready(jobs[job]())
    return time.perf_counter() - start


def seconds(code: Path, cache: Path) -> dict[str, float]:
    """Each job once, and the command three times, with its imports."""
    file = data_folder() / SEQUENCE
    jobs = "jit(solve)", "jit(grad)", "solve", "cluster(X, k)"
    found = {job: call(code, first_call, job, file)[0] for job in jobs}
    for run in ("the command, empty cache", "its second run"):
        arguments = "-m", "jaxlrr", "cluster", file, "-k", 3
        found[run] = timed(python, code, *arguments, XDG_CACHE_HOME=str(cache))[1]
    arguments = "-m", "jaxlrr", "cluster", data_folder() / ANOTHER, "-k", 2
    found["then on another file"] = timed(python, code, *arguments, XDG_CACHE_HOME=str(cache))[1]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    runs = [
        [seconds(code, SCRATCH / f"{code.name}{repeat}") for code in (ROOT, release())]
        for repeat in range(parser.parse_args().repeats)
    ]
    now, before = np.median([[list(x.values()) for x in pair] for pair in runs], 0)
    rows = zip(runs[0][0], now, before, now / before, strict=True)
    table("Median seconds", ["", "jaxlrr", "release", "ratio"], rows)


if __name__ == "__main__":
    main()
