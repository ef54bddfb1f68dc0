"""Entrywise errors at the default settings, in float32, beside pyrpca and the release."""

import time

import numpy as np
from pyrpca import rpca_pcp_ialm
from sklearn.datasets import load_sample_image

import jaxlrr
from experiments.common import compiled_time, data_folder, table, timed
from experiments.processes import ROOT, SCRATCH, call, release


def robust_pca(d: int, n: int, rank: int, noise: float) -> list[object]:
    """Low rank, with spikes in 5% of the entries."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(d, rank)) @ rng.normal(size=(rank, n)) + noise * rng.normal(size=(d, n))
    X += (rng.random((d, n)) < 0.05) * rng.uniform(-10, 10, (d, n))
    lam = max(d, n) ** -0.5
    (D, _), rival = timed(rpca_pcp_ialm, X, lam, verbose=False)
    sol, seconds, compiling = compiled_time(
        jaxlrr.models.rpca, X.astype(np.float32), lam, repeats=3
    )
    assert sol.converged
    excess = float(sol.objective) / (np.linalg.norm(D, "nuc") + lam * np.abs(X - D).sum()) - 1
    ratios = rival / seconds, rival / (seconds + compiling)
    return [f"{d} x {n}, noise {noise}", rival, seconds, *ratios, f"{excess:.0e}"]


def motions(folder: str, stride: int) -> list:
    """Compiled seconds, steps and success for each sequence."""
    import jaxlrr

    results = []
    for X, _ in list(jaxlrr.datasets.hopkins155(folder).values())[::stride]:
        jaxlrr.solve(X, 0.6, error="l1", max_iter=1).gap.block_until_ready()
        start = time.perf_counter()
        steps = int((sol := jaxlrr.solve(X, 0.6, error="l1")).iterations)
        results.append((time.perf_counter() - start, steps, bool(sol.converged)))
    return results


def photograph() -> list:
    """Seconds with compiling, steps and gap."""
    import jaxlrr

    start = time.perf_counter()
    steps = int(
        (sol := jaxlrr.models.latent_lrr(np.load("X.npy"), 0.8, tol=1e-3, max_iter=3000)).iterations
    )
    return [time.perf_counter() - start, steps, f"{sol.gap:.1e}"]


def main() -> None:
    rows = [
        robust_pca(*size, noise)
        for size in ((500, 500, 20), (10_000, 100, 3))
        for noise in (0.01, 0)
    ]
    table("rpca", ["", "pyrpca, s", "ours, s", "faster", "first call", "objective above"], rows)

    # The release takes a minute on each sequence that it fails, so it gets every twelfth.
    ours = np.array(call(ROOT, motions, data_folder() / "hopkins155", 1)[0])
    old = np.array(call(release(), motions, data_folder() / "hopkins155", 12)[0])
    both = old[:, 2] == 1
    parts = {"all": ours, "every twelfth": ours[::12], "release": old}
    parts |= {"where the release converges": ours[::12][both], "release, there": old[both]}
    rows = [[name, *x.mean(0)[:2], f"{x[:, 2].sum():.0f} of {len(x)}"] for name, x in parts.items()]
    table("l1 LRR on Hopkins155, lam=0.6", ["", "mean seconds", "steps", "converged"], rows)

    np.save(SCRATCH / "X.npy", load_sample_image("china.jpg").mean(2)[::2, ::2] / 255)
    rows = [[name, *call(x, photograph)[0]] for name, x in (("ours", ROOT), ("release", release()))]
    table("latent_lrr on china.jpg, lam=0.8", ["", "seconds", "steps", "gap"], rows)


if __name__ == "__main__":
    main()
