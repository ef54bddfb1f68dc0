"""Check jaxlrr on JAX's default device, against float64 on the host, and time it.

It needs no data, and takes under five minutes. It exits with an error if a check fails.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrr
from experiments.benchmarks import gradients, soak
from experiments.common import compiled_time, table

#: What was checked, what was found, and whether that is right. A timing is neither.
Row = tuple[str, str, bool | None]


def certificates() -> list[Row]:
    """Slices of the soak, for each route and each norm."""
    norms = [{"error": error} for error in ("l21", "l1", "frobenius")]
    slices = {
        "24 x 32, each norm": ([(24, 32)], norms, 45),
        "256 x 320": ([(256, 320)], norms[:1], 6),
        "12 x 9,000, in passes": (soak.LONG[:1], norms[:1], 6),
        "600 x 900, in few directions": (soak.LARGE[:1], norms[:1], 3),
    }
    rows: list[Row] = []
    for name, (shapes, settings, count) in slices.items():
        problems = (soak.generate(seed, shapes, settings) for seed in range(count))
        found = soak.tally(problems, "xla")["all"]
        text = (
            f"{found['false']} of {count} false; {found['converged inside']} of "
            f"{found['inside']} converged inside lam_range"
        )
        is_right = found["false"] == 0 and found["converged inside"] >= found["inside"] / 2
        rows.append((f"certificates, {name}", text, is_right))
    return rows


def derivatives() -> list[Row]:
    """Float32 gradients at the default ``tol``."""
    errors = gradients.deviations("l21", range(20))[:, 0]
    text = f"median error {np.median(errors):.0e}, worst {errors.max():.0e}"
    return [("20 gradients", text, bool(errors.max() <= 0.1))]


def clusters() -> list[Row]:
    """The search runs on the host: in a plain call, beside placed data, and as a callback."""
    X, truth, *_ = jaxlrr.datasets.union_of_subspaces(noise=0.05)
    found = (
        jaxlrr.cluster(np.asarray(X)),
        jaxlrr.cluster(jax.device_put(X, jax.devices()[0])),
        jax.jit(jaxlrr.cluster)(X),
    )
    errors = [100 * float(jaxlrr.metrics.segmentation_error(truth, x.labels)) for x in found]
    text = ", ".join(f"{error:.1f}%" for error in errors)
    return [("cluster: NumPy data, placed data, under jit", f"errors of {text}", not any(errors))]


def timings() -> list[Row]:
    """A solve and a grid, compiled."""
    lams = jnp.geomspace(0.1, 0.3, 16)
    solve, grid = jax.jit(jaxlrr.solve), jax.jit(jax.vmap(jaxlrr.solve, (None, 0)))
    rows: list[Row] = []
    for d, each in (64, 80), (400, 400):
        X = jaxlrr.datasets.union_of_subspaces(
            k=5, ambient_dim=d, samples_per_subspace=each, noise=0.3
        ).X
        for name, function, lam in ("a solve", solve, lams[8]), ("16 values of lam", grid, lams):
            sol, seconds, compiling = compiled_time(function, X, lam, repeats=3)
            text = f"{1000 * seconds:.1f} ms, after {compiling:.1f} s to compile"
            rows.append((f"{name}, {d} x {5 * each:,}", text, sol.converged.all() and None))
    return rows


def main() -> None:
    rows = [*certificates(), *derivatives()]
    with jax.enable_x64(False):
        rows += clusters() + timings()
    verdicts = ["" if x is None else "right" if x else "WRONG" for *_, x in rows]
    title = f"jaxlrr {jaxlrr.__version__}, JAX {jax.__version__}, {jax.devices()[0].device_kind}"
    cells = [[*row[:2], verdict] for row, verdict in zip(rows, verdicts, strict=True)]
    table(title, ["in float32", "found", ""], cells)
    sys.exit("WRONG" in verdicts)


if __name__ == "__main__":
    main()
