"""What a user waits for: first calls, each in a new process, with JAX at its defaults."""

import time
from pathlib import Path

import numpy as np
from tqdm import tqdm

from experiments import suite
from experiments.common import (
    classes,
    data_folder,
    error,
    motion_sequences,
    run_parts,
    table,
    timed,
)
from experiments.processes import SCRATCH, call, python
from experiments.rivals import algorithm_1
from experiments.suite import subspaces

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


def one_round(cache: Path) -> dict[str, float]:
    """Each job once, and the command three times, with its imports."""
    file = data_folder() / SEQUENCE
    jobs = "jit(solve)", "jit(grad)", "solve", "cluster(X, k)"
    found = {job: call(first_call, job, file)[0] for job in jobs}
    for run in ("the command, empty cache", "its second run"):
        arguments = "-m", "jaxlrr", "cluster", file, "-k", 3
        found[run] = timed(python, *arguments, XDG_CACHE_HOME=str(cache))[1]
    arguments = "-m", "jaxlrr", "cluster", data_folder() / ANOTHER, "-k", 2
    found["then on another file"] = timed(python, *arguments, XDG_CACHE_HOME=str(cache))[1]
    return found


def first_calls() -> None:
    """Small jobs and the command: medians of three."""
    runs = [one_round(SCRATCH / f"cache{repeat}") for repeat in range(3)]
    rows = [[job, np.median([run[job] for run in runs])] for job in runs[0]]
    table("Median seconds", ["", "jaxlrr"], rows)


def in_turn(method: str, ks: list[int], calls: int, lam: float | None) -> list:
    """The seconds and the labels of equal calls on each saved set. Imports are not timed."""
    if method == "jaxlrr":
        import jaxlrr
    else:
        from sklearn.cluster import KMeans, SpectralClustering

    def labels(X: np.ndarray, k: int) -> np.ndarray:
        if method == "jaxlrr":
            return np.asarray(jaxlrr.cluster(X, k, lam).labels)
        if method == "KMeans":
            return KMeans(k, random_state=0).fit_predict(X.T)
        return SpectralClustering(k, affinity="nearest_neighbors", random_state=0).fit_predict(X.T)

    results = []
    for i, k in enumerate(ks):
        X = np.load(f"{i}.npy")
        for _ in range(calls):
            start, found = time.perf_counter(), labels(X, k)
            results.append((time.perf_counter() - start, found.tolist()))
    return results


def sets() -> None:
    """cluster(X, k) twice on each set of the suite, all in one process."""
    ks, rows = [], []
    for i, name in enumerate(suite.FILES):
        X, truth = suite.shuffled(name, 0)
        np.save(SCRATCH / f"{i}.npy", X)
        ks.append(classes(truth))
    for method in ("jaxlrr", "KMeans", "SpectralClustering"):
        seconds = [x for x, _ in call(in_turn, method, ks, 2, None)[0]]
        rows.append([method, *np.reshape(seconds, (-1, 2)).sum(0)])
    table("Seconds for the twelve sets", ["", "first calls", "second calls"], rows)


def one_large_set(title: str, X: np.ndarray, truth: np.ndarray, lam: float | None) -> None:
    np.save(SCRATCH / "0.npy", X)
    rows = []
    for method in ("jaxlrr", "KMeans"):
        [(seconds, labels)], peak = call(in_turn, method, [classes(truth)], 1, lam)
        rows.append([method, seconds, error(truth, labels), peak])
    table(title, ["", "seconds", "error (%)", "peak GB"], rows)


def million() -> None:
    """A million samples of 64 features, with lam given."""
    one_large_set("64 x 1,000,000, lam=40/n", *subspaces(1_000_000), 40e-6)


def fashion() -> None:
    """Fashion-MNIST, with only k given."""
    one_large_set("Fashion-MNIST", *suite.shuffled("fashion", 0), None)


LOOP = """
import sys, jaxlrr
for X, truth in jaxlrr.datasets.hopkins155(sys.argv[1]).values():
    jaxlrr.cluster(X, truth.max(), 4.0).labels.block_until_ready()
"""


def loop() -> None:
    """A plain loop of cluster over Hopkins155, with imports and compiling."""
    rival = sum(timed(algorithm_1, X, 4.0)[1] for X, _ in tqdm(motion_sequences().values()))
    rows = [["Algorithm 1 in NumPy, solving only", rival, 1.0]]
    for name, x64 in (("float64", "1"), ("float32", "0")):
        seconds = timed(python, "-c", LOOP, data_folder() / "hopkins155", JAX_ENABLE_X64=x64)[1]
        rows.append([f"cluster, {name}", seconds, seconds / rival])
    table("All 156 sequences", ["", "seconds", "ratio"], rows)


if __name__ == "__main__":
    run_parts(first_calls, sets, million, fashion, loop)
