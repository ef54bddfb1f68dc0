"""What a user waits for: first calls, each in a new process, with JAX at its defaults."""

import time

import numpy as np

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
from experiments.suite import subspaces

SEQUENCE = "hopkins155/1R2RC/1R2RC_truth.mat"


def first_call(job: str, file: str) -> float:
    """The seconds of one job, without imports."""
    import jax

    import jaxlrr

    X = jaxlrr.io.load(file).X
    gradient = jax.grad(lambda X: (jaxlrr.solve(X, 4.0).E ** 2).sum())
    jobs = {
        "solve": lambda: jaxlrr.solve(X, 4.0),
        "cluster(X, k)": lambda: jaxlrr.cluster(X, 3),
        "cluster(X)": lambda: jaxlrr.cluster(X),
        "find_outliers": lambda: jaxlrr.find_outliers(X),
        "solve of a JAX array": lambda: jaxlrr.solve(jax.device_put(X), 4.0),
        "jit(solve)": lambda: jax.jit(jaxlrr.solve)(X, 4.0),
        "jit(grad)": lambda: jax.jit(gradient)(X),
    }
    jax.device_put(0)  # Start the backend.
    start = time.perf_counter()
    jax.block_until_ready(jobs[job]())
    return time.perf_counter() - start


def one_round() -> dict[str, float]:
    """Each job once, and the command, with its imports."""
    file = data_folder() / SEQUENCE
    plain = "solve", "cluster(X, k)", "cluster(X)", "find_outliers"
    jobs = *plain, "solve of a JAX array", "jit(solve)", "jit(grad)"
    found = {job: call(first_call, job, file)[0] for job in jobs}
    found["the command"] = timed(python, "-m", "jaxlrr", "cluster", file, "-k", 3)[1]
    found["import jaxlrr"] = timed(python, "-c", "import jaxlrr")[1]
    return found


def first_calls() -> None:
    """Jobs on a motion sequence: medians of three."""
    runs = [one_round() for _ in range(3)]
    rows = [[job, np.median([run[job] for run in runs])] for job in runs[0]]
    table("Median seconds", ["", "jaxlrr"], rows)


def in_turn(method: str, ks: list[int], lam: float | None) -> list:
    """The seconds and the labels of a call on each saved set. Imports are not timed."""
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
        start, found = time.perf_counter(), labels(X, k)
        results.append((time.perf_counter() - start, found.tolist()))
    return results


def sets() -> None:
    """cluster(X, k) on each set of the suite in one process, and then on the 155 motions."""
    motions = [
        (X.astype("f"), y) for name, (X, y) in motion_sequences().items() if name != "dancing"
    ]
    every: dict[str, list] = {
        "the suite": [suite.shuffled(name, 0) for name in suite.FILES],
        "the 155": motions,
    }
    methods, rows = ("jaxlrr", "KMeans", "SpectralClustering"), []
    for name, problems in every.items():
        for i, (X, _) in enumerate(problems):
            np.save(SCRATCH / f"{i}.npy", X)
        ks = [classes(truth) for _, truth in problems]
        rows.append([name, *(sum(x for x, _ in call(in_turn, m, ks, None)[0]) for m in methods)])
    table("Seconds", ["", *methods], rows)


def one_large_set(title: str, X: np.ndarray, truth: np.ndarray, lam: float | None) -> None:
    np.save(SCRATCH / "0.npy", X)
    rows = []
    for method in ("jaxlrr", "KMeans"):
        [(seconds, labels)], peak = call(in_turn, method, [classes(truth)], lam)
        rows.append([method, seconds, error(truth, labels), peak])
    table(title, ["", "seconds", "error (%)", "peak GB"], rows)


def million() -> None:
    """A million samples of 64 features, with lam given."""
    one_large_set("64 x 1,000,000, lam=40/n", *subspaces(1_000_000), 40e-6)


def fashion() -> None:
    """Fashion-MNIST, with only k given."""
    one_large_set("Fashion-MNIST", *suite.shuffled("fashion", 0), None)


def many_shapes(count: int) -> int:
    """The memory mappings of a process that has compiled a tiny model for this many shapes."""
    import jaxlrr
    from jaxlrr.penalties import frobenius, l1

    for n in range(2, 2 + count):
        y = np.arange(n, dtype=np.float32)
        jaxlrr.minimize(lambda x, y: frobenius(x - y) + l1(x), 0 * y, (y,))
    with open("/proc/self/maps") as mappings:
        return len(mappings.readlines())


def mappings() -> None:
    """The memory mappings after minimize on 150 shapes. Linux allows 65,530."""
    table("After 150 shapes", ["mappings", "peak GB"], [call(many_shapes, 150)])


if __name__ == "__main__":
    run_parts(first_calls, sets, million, fashion, mappings)
